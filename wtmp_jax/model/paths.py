"""The layer of the paths. Within one sample, each is a factor over the array times a factor over the tones.

A *stationary* path has a fixed source and none of the `effects`, so one space factor serves every sample. Any other
path is *nonstationary*. Arrays here have a leading axis of *spans*: one if stationary, and else one a sample.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from .._numerics import TWO_PI, phasor, stored, times
from .effects import EFFECTS, Effect, summed
from .motion import later_phase, source_at
from .sampling import Sampling
from .terms import Terms
from .wavefront import excess, nearness, slopes

_DRIFT_SLOPE = 2  # its place in `time_slopes`
MOST_NONSTATIONARY = 64  # paths; they stand first in a set
_MOST_GROWTH = 1.0  # nepers after the last sample
_MOST_NEARNESS = 3.0  # more than a real source can reach within the aperture's limits


class PathSet(NamedTuple):
    """A channel is one user antenna with one polarisation of the array."""

    terms: Terms
    gains: Complex[Array, "path channel"]  # at the centre of the array, in the middle of the history and the band
    moves: Bool[Array, " path"]
    effect_axis: Int[Array, "path effect"]  # the array's axis that each effect acts along (0 over time), or -1 if off

    @classmethod
    def stationary(cls, terms: Terms, gains: Array) -> "PathSet":
        return cls(terms, gains, jnp.zeros(len(gains), bool), jnp.full((len(gains), len(EFFECTS)), -1, jnp.int32))

    @property
    def nonstationary(self) -> Bool[Array, " path"]:
        return self.moves | jnp.any(self.effect_axis >= 0, 1)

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
    def ideal(cls) -> "Physics":
        return cls(jnp.zeros((), bool), jnp.zeros((), bool))


def _exponent(k: int, sampling: Sampling, paths: PathSet, values: Array) -> Float[Array, "point path"]:
    effect, axis = EFFECTS[k], paths.effect_axis[None, :, k]
    x = (sampling.slots - sampling.first)[:, None]
    if effect.over == "array":
        x = sampling.places[:, :1]
        for other in range(1, sampling.aperture.dims):
            x = jnp.where(axis == other, sampling.places[:, other, None], x)
    return jnp.where(axis >= 0, effect.exponent(x, *values[:, None]), 0)


def effect_values(effect: Effect, terms: Terms) -> Float[Array, "parameter path"]:
    first, *_ = np.flatnonzero(terms.among(*effect.parameters)).tolist()
    return lax.slice_in_dim(terms.values, first, first + len(effect.parameters), axis=1).T


def exponent(k: int, sampling: Sampling, paths: PathSet) -> Float[Array, "point path"]:
    """Of effect `k`, at the sites or at the slots. It is zero for a path without the effect."""
    return _exponent(k, sampling, paths, effect_values(EFFECTS[k], paths.terms))


def _by_name(over: str, phase: bool, sampling: Sampling, paths: PathSet) -> dict[str, Array]:
    return {x.name: exponent(k, sampling, paths) for k, x in enumerate(EFFECTS) if (x.over, x.phase) == (over, phase)}


def _exponents(over: str, phase: bool, sampling: Sampling, paths: PathSet) -> Array | float:
    return summed(_by_name(over, phase, sampling, paths))


def array_profile(sampling: Sampling, paths: PathSet) -> Float[Array, "site path"]:
    """The nepers that the effects over the array add."""
    return jnp.asarray(_exponents("array", False, sampling, paths))


def time_profile(sampling: Sampling, paths: PathSet) -> tuple[Array, Array | float]:
    """[slot, path]: the nepers and the cycles that the effects over time add. No path grows for ever."""
    level = _exponents("time", False, sampling._replace(slots=jnp.append(sampling.slots, -sampling.first)), paths)
    most = jnp.where((sampling.slots > -sampling.first)[:, None], level[-1:] + _MOST_GROWTH, jnp.inf)  # type: ignore[index]
    return jnp.minimum(level[:-1], most), _exponents("time", True, sampling, paths)  # type: ignore[index]


def profile_variance(sampling: Sampling, paths: PathSet, variance: Terms) -> Array | float:
    """[slot, path]: the mean square of the error in their exponents, in nepers and radians."""
    effects = [effect for effect in EFFECTS if effect.over == "time"]
    return sum(
        (TWO_PI**2 if effect.phase else 1) * jnp.sum(slopes**2 * effect_values(effect, variance)[None], 1)
        for effect, slopes in zip(effects, _effect_slopes("time", sampling, paths), strict=True)
    )


def _effect_slopes(over: str, sampling: Sampling, paths: PathSet) -> list[Float[Array, "point slope path"]]:
    crossed = any(effect.crosses for effect in EFFECTS if effect.over == over)
    shares = jax.grad(lambda x: jnp.sum(summed(x)))(_by_name(over, False, sampling, paths)) if crossed else {}

    def of(k: int) -> Array:
        values = effect_values(EFFECTS[k], paths.terms)
        steps = jnp.broadcast_to(np.eye(len(values), dtype=values.dtype)[..., None], (len(values), *values.shape))
        function = partial(_exponent, k, sampling, paths)
        share = shares.get(EFFECTS[k].name, 1)
        return jax.vmap(lambda step: share * jax.jvp(function, (values,), (step,))[1], out_axes=1)(steps)  # type: ignore[no-any-return]

    return [of(k) for k, effect in enumerate(EFFECTS) if effect.over == over]


class Wave(NamedTuple):
    """A path at the array."""

    length: Float[Array, "span site path"]  # in wavelengths, past that to the centre
    amplitude: Float[Array, "span site path"]

    @classmethod
    def of(cls, sampling: Sampling, paths: PathSet, physics: Physics, nonstationary: bool) -> "Wave":
        aperture, terms = sampling.aperture, paths.terms
        cosines, curvature, ratio = terms.cosines[None], terms.curvature[None], jnp.ones_like(terms.curvature[None])
        if nonstationary:
            cosines, curvature, ratio, _ = source_at(terms, paths.moves, sampling.slots)
        normal = jnp.sqrt(jnp.maximum(1 - jnp.sum(lax.stop_gradient(cosines) ** 2, -1), 0))
        curvature, ratio, normal, *along = stored(curvature, ratio, normal, *jnp.moveaxis(cosines, 2, 0))
        length = jax.vmap(excess, (None, 0, 0))(aperture.points, jnp.stack(along, 2), curvature)
        near = nearness(curvature[:, None], length)
        if aperture.dims < 3:  # the source is taken to be in front, as `Aperture.sources` does
            length -= aperture.aside[None, :, -1:] * normal[:, None] * near
        weight, gain = sampling.site_weight[:, None], near / ratio[:, None]
        if nonstationary:
            weight *= jnp.exp(array_profile(sampling, paths))
            length -= jnp.broadcast_to(_exponents("array", True, sampling, paths), length.shape)
            # A stray source may head into the array. Past the model's limits, it grows no louder.
            least = jnp.abs(terms.curvature)[None] / aperture.limits[1]
            gain = jnp.clip(near, 0, _MOST_NEARNESS) / jnp.maximum(ratio, least)[:, None]
        return cls(length, jnp.where(physics.spreads, gain, 1) * weight[None])

    def factor(self, scale: Array | float = 1.0) -> Complex[Array, "span site path"]:
        """The space factor at `scale` times the frequency."""
        return times(phasor(-scale * self.length), self.amplitude)


def confined(terms: Terms, sampling: Sampling) -> Terms:
    """Kept to where the model is defined."""
    cosine, curvature = sampling.aperture.limits
    limits = {name: (each.low, each.high) for effect in EFFECTS for name, each in effect.parameters.items()}
    limits |= {"cosines": (-cosine, cosine), "curvature": (-curvature, curvature)}
    low, high = (
        sum(np.where(terms.among(name), span[side], 0) for name, span in limits.items())
        + np.where(terms.among(*limits), 0, endless)
        for side, endless in enumerate((-np.inf, np.inf))
    )
    return terms.like(jnp.clip(terms.values, *(x[None].astype(terms.values.dtype) for x in (low, high))))


def space_slopes(sampling: Sampling, paths: PathSet, effects: bool) -> Float[Array, "site slope path"]:
    """In the order of `Terms`. They are those of the middle of the history, which is right to about κ·v·t."""
    phase = slopes(sampling.aperture.points, paths.terms.source)
    return jnp.concatenate([phase, *_effect_slopes("array", sampling, paths)], 1) if effects else phase


def time_factor(sampling: Sampling, paths: PathSet, nonstationary: bool, tones_first: bool = False) -> Array:
    """[path, slot, tone], or the reverse. Making either order directly is much faster than transposing."""
    terms, t = paths.terms, sampling.slots[:, None]
    cycles = terms.doppler[None] * t + terms.rate[None] * t * t / 2
    if sampling.timed:  # off the grid of the times, it is the true Doppler that counts
        cycles += (terms.drift - terms.doppler)[None] * sampling.pattern.stray[:, None]
    cycles, weight = cycles - jnp.round(cycles), sampling.slot_weight[:, None]
    if nonstationary:
        level, phase = time_profile(sampling, paths)
        cycles, weight = cycles + later_phase(terms, paths.moves, sampling.slots) + phase, weight * jnp.exp(level)
    tilt = terms.drift[None] * t * sampling.relative_spacing - terms.delay[None]
    cycles, tilt, weight = (x[None] if tones_first else x.T[:, :, None] for x in (*stored(cycles, tilt), weight))
    x, live = (jnp.expand_dims(x, (1, 2) if tones_first else (0, 1)) for x in (sampling.tones, sampling.tone_weight))
    return times(phasor(cycles + x * tilt), weight * live)


def time_slopes(sampling: Sampling) -> tuple[Float[Array, "slot slope"], tuple[int, ...]]:
    """In the order of `Terms`: each slope is a profile over the slots, times the tone to the power 0 or 1."""
    t = sampling.slots
    return jnp.stack([-jnp.ones_like(t), t, t * sampling.relative_spacing, t * t / 2], 1), (1, 0, 1, 0)


def time_features(
    sampling: Sampling, paths: PathSet, factor: Array, sloped: Array, nonstationary: bool
) -> Complex[Array, "span row feature path"]:
    """The time factor, then it times each slope, from it and it times the tone, both [tone, slot, path].

    The tones may have been projected onto fewer dimensions.
    """
    profiles, powers = time_slopes(sampling)
    features = [times((factor, sloped)[power], profiles[None, :, k, None]) for k, power in enumerate(powers)]
    if sampling.timed:
        features[_DRIFT_SLOPE] += times(factor, sampling.pattern.stray[None, :, None])
    stacked = jnp.stack([factor, *features], 2)
    if nonstationary:
        slopes = jnp.concatenate(_effect_slopes("time", sampling, paths), 1)
        stacked = jnp.concatenate([stacked, times(factor[:, :, None], slopes[None])], 2)
    stacked = stacked.transpose(1, 0, 2, 3)
    return stacked.reshape(len(profiles) if nonstationary else 1, -1, *stacked.shape[2:])
