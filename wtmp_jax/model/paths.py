"""The layer of the paths. Within one sample, each is a factor over the array times a factor over the tones.

A *plain* path has a fixed source that the whole array sees, so one space factor serves every sample. A *rich*
path moves or is shaded. Arrays here have a leading axis of *spans*: one for plain paths, one a sample for rich ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from .._numerics import phasor, stored, times
from .motion import later_phase, source_at
from .sampling import Sampling
from .terms import Terms
from .visibility import LIMITS, shade, shade_slopes
from .wavefront import excess, nearness, slopes

_DRIFT_SLOPE = 2  # its place in `time_slopes`
MOST_RICH = 64  # paths; they stand first in a set
_MOST_NEARNESS = 3.0  # twice what a real source can reach within the aperture's limits


class PathSet(NamedTuple):
    """A channel is one user antenna with one polarisation of the array."""

    terms: Terms
    gains: Complex[Array, "path channel"]  # at the centre of the array, in the middle of the history and the band
    moves: Bool[Array, " path"]
    shade_axis: Int[Array, " path"]  # the axis along which the path fades, or -1

    @classmethod
    def plain(cls, terms: Terms, gains: Array) -> "PathSet":
        return cls(terms, gains, jnp.zeros(len(gains), bool), jnp.full(len(gains), -1, jnp.int32))

    @property
    def rich(self) -> Bool[Array, " path"]:
        return self.moves | (self.shade_axis >= 0)

    def rows(self, index: Array | slice) -> "PathSet":
        return jax.tree.map(lambda column: column[index], self)

    def only(self, chosen: Array) -> "PathSet":
        """The others lose their gain."""
        return self._replace(gains=jnp.where(chosen[:, None], self.gains, 0))


class Physics(NamedTuple):
    """What holds for all paths alike. Simulators often leave these out, so the data decide."""

    spreads: Bool[Array, ""]  # the amplitude falls as 1/distance
    squints: Bool[Array, ""]  # the phase over the array scales with the frequency

    @classmethod
    def plain(cls) -> "Physics":
        return cls(jnp.zeros((), bool), jnp.zeros((), bool))


class Wave(NamedTuple):
    """A path at the array."""

    length: Float[Array, "span site path"]  # in wavelengths, past that to the centre
    amplitude: Float[Array, "span site path"]

    @classmethod
    def of(cls, sampling: Sampling, paths: PathSet, physics: Physics, rich: bool) -> "Wave":
        aperture, terms = sampling.aperture, paths.terms
        cosines, curvature, ratio = terms.cosines[None], terms.curvature[None], jnp.ones_like(terms.curvature[None])
        if rich:
            cosines, curvature, ratio, _ = source_at(terms, paths.moves, sampling.slots)
        normal = jnp.sqrt(jnp.maximum(1 - jnp.sum(lax.stop_gradient(cosines) ** 2, -1), 0))
        curvature, ratio, normal, *along = stored(curvature, ratio, normal, *jnp.moveaxis(cosines, 2, 0))
        length = jax.vmap(excess, (None, 0, 0))(aperture.points, jnp.stack(along, 2), curvature)
        near = nearness(curvature[:, None], length)
        if aperture.dims < 3:  # the source is taken to be in front, as `Aperture.sources` does
            length -= aperture.aside[None, :, -1:] * normal[:, None] * near
        weight = sampling.site_weight[:, None] * (shade(aperture.points, terms, paths.shade_axis) if rich else 1)
        gain = near / ratio[:, None]
        if rich:  # a stray source may head into the array; past the model's limits, it grows no louder
            least = jnp.abs(terms.curvature)[None] / aperture.limits[1]
            gain = jnp.clip(near, 0, _MOST_NEARNESS) / jnp.maximum(ratio, least)[:, None]
        return cls(length, jnp.where(physics.spreads, gain, 1) * weight[None])

    def factor(self, scale: Array | float = 1.0) -> Complex[Array, "span site path"]:
        """The space factor at `scale` times the frequency."""
        return times(phasor(-scale * self.length), self.amplitude)


def confined(terms: Terms, sampling: Sampling) -> Terms:
    """Kept to where the model is defined."""
    cosine, curvature = sampling.aperture.limits
    limits = LIMITS | {"cosines": (-cosine, cosine), "curvature": (-curvature, curvature)}
    low, high = (
        sum(np.where(terms.among(name), span[side], 0) for name, span in limits.items())
        + np.where(terms.among(*limits), 0, endless)
        for side, endless in enumerate((-np.inf, np.inf))
    )
    return terms.like(jnp.clip(terms.values, *(x[None].astype(terms.values.dtype) for x in (low, high))))


def space_slopes(sampling: Sampling, paths: PathSet, shades: bool) -> Float[Array, "site slope path"]:
    """In the order of `Terms`. They are those of the middle of the history, which is right to about κ·v·t."""
    points = sampling.aperture.points
    phase = slopes(points, paths.terms.source)
    return jnp.concatenate([phase, shade_slopes(points, paths.terms, paths.shade_axis)], 1) if shades else phase


def time_factor(sampling: Sampling, paths: PathSet, rich: bool, tones_first: bool = False) -> Array:
    """[path, slot, tone], or the reverse. Making either order directly is much faster than transposing."""
    terms, t = paths.terms, sampling.slots[:, None]
    turn = terms.doppler[None] * t + terms.rate[None] * t * t / 2
    if sampling.timed:  # off the grid of the times, it is the true Doppler that counts
        turn += (terms.drift - terms.doppler)[None] * sampling.pattern.stray[:, None]
    turn = turn - jnp.round(turn) + (later_phase(terms, paths.moves, sampling.slots) if rich else 0)
    tilt = terms.drift[None] * t * sampling.relative_spacing - terms.delay[None]
    turn, tilt = (x[None] if tones_first else x.T[:, :, None] for x in stored(turn, tilt))
    x, live = (jnp.expand_dims(x, (1, 2) if tones_first else (0, 1)) for x in (sampling.tones, sampling.tone_weight))
    return times(phasor(turn + x * tilt), sampling.slot_weight[None, :, None] * live)


def time_slopes(sampling: Sampling) -> tuple[Float[Array, "slot slope"], tuple[int, ...]]:
    """In the order of `Terms`: each slope is a profile over the slots, times the tone to the power 0 or 1."""
    t = sampling.slots
    return jnp.stack([-jnp.ones_like(t), t, t * sampling.relative_spacing, t * t / 2], 1), (1, 0, 1, 0)


def time_features(
    sampling: Sampling, plain: Array, sloped: Array, rich: bool
) -> Complex[Array, "span row feature path"]:
    """The time factor, then it times each slope, from it and it times the tone, both [tone, slot, path].

    The tones may have been projected onto fewer dimensions.
    """
    profiles, powers = time_slopes(sampling)
    features = [times((plain, sloped)[power], profiles[None, :, k, None]) for k, power in enumerate(powers)]
    if sampling.timed:
        features[_DRIFT_SLOPE] += times(plain, sampling.pattern.stray[None, :, None])
    stacked = jnp.stack([plain, *features], 2).transpose(1, 0, 2, 3)
    return stacked.reshape(len(profiles) if rich else 1, -1, *stacked.shape[2:])
