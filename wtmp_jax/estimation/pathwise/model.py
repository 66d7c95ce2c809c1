"""The signal model of the path-wise fit: each path is a factor in space times one in time and frequency.

A path is a row of parameters: the source in the aperture's coordinates, then the four below. With t
in slots from the middle of the history and x in tone spacings from the middle of the band, its phase is

    -excess(p) - delay·x + doppler·t + drift·t·x·(spacing / carrier) + rate·t²/2     cycles.

`drift` is the Doppler that would explain how the delay moves. It is not aliased, but far less exact.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._numerics import TWO_PI, phasor, times
from ...channel import Link
from ...channel.aperture import Aperture
from ...channel.link import aperture_of
from ...channel.wavefront import atoms, excess, slopes

DELAY, DOPPLER, DRIFT, RATE = -4, -3, -2, -1
BLOCK = 32  # paths synthesised at a time, so that the cost follows the number in use


class Sampling(NamedTuple):
    """Where the data were taken. The weights are 1 where there is a sample and 0 where there is none."""

    aperture: Aperture
    slots: Array
    tones: Array
    relative_spacing: Array
    resolution: Array  # the RMS phase over the history, in radians, of a unit change in each parameter
    site_weight: Array
    slot_weight: Array
    tone_weight: Array

    @classmethod
    def of(
        cls, link: Link, samples: int, site_weight: Array | None = None, tone_weight: Array | None = None
    ) -> "Sampling":
        aperture, tones = aperture_of(link), link._band.offset
        slots = jnp.arange(samples, dtype=tones.dtype) - (samples - 1) / 2
        relative = link._band.spacing_hz / link.carrier_hz
        points, delay, doppler = aperture.points, tones.std(), slots.std()
        space = jnp.concatenate([points, jnp.sum(points**2, 1, keepdims=True) / 2], 1).std(0)
        time = jnp.stack([delay, doppler, delay * doppler * relative, jnp.std(slots**2 / 2)])
        return cls(
            aperture,
            slots,
            tones,
            relative,
            TWO_PI * jnp.concatenate([space, time]),
            jnp.ones_like(points[:, 0]) if site_weight is None else site_weight,
            jnp.ones_like(slots),
            jnp.ones_like(tones) if tone_weight is None else tone_weight,
        )

    def at(self, slots: Array) -> "Sampling":
        """Every site and tone at other times."""
        ones = jnp.ones_like
        return self._replace(
            slots=slots, site_weight=ones(self.site_weight), slot_weight=ones(slots), tone_weight=ones(self.tones)
        )

    def ahead(self, horizon: int) -> "Sampling":
        return self.at(self.slots[-1] + jnp.arange(1, horizon + 1, dtype=self.slots.dtype))

    @property
    def entries(self) -> Array:
        """The number of samples of one channel, which is also the energy of an atom."""
        return jnp.maximum(self.site_weight.sum() * self.slot_weight.sum() * self.tone_weight.sum(), 1)

    def space(self, paths: Array) -> Array:
        """[site, path]."""
        return times(atoms(self.aperture.points, paths[:, :DELAY]), self.site_weight[:, None])

    def space_slopes(self, paths: Array) -> Array:
        """[site, source parameter, path], in radians."""
        return TWO_PI * slopes(self.aperture.points, paths[:, :DELAY])

    def time(self, paths: Array, tones_first: bool = False) -> Array:
        """[path, slot, tone], or the reverse. Making either order directly is much faster than transposing."""
        path_axis, tone_axis = ((0, 1), (1, 2)) if tones_first else ((1, 2), (0, 1))
        delay, doppler, drift, rate = (jnp.expand_dims(paths[:, k], path_axis) for k in range(DELAY, 0))
        x, live = (jnp.expand_dims(values, tone_axis) for values in (self.tones, self.tone_weight))
        t = self.slots[None, :, None]
        turn = doppler * t + rate * t * t / 2
        cycles = turn - jnp.round(turn) + x * (drift * t * self.relative_spacing - delay)
        return times(phasor(cycles), self.slot_weight[None, :, None] * live)

    def time_slopes(self) -> Array:
        """[slot, tone, time parameter], in radians."""
        t, x = jnp.meshgrid(self.slots, self.tones, indexing="ij")
        return TWO_PI * jnp.stack([-x, t, t * x * self.relative_spacing, t * t / 2], -1)


def squint_terms(link: Link) -> int:
    """How many terms of the series in f/fc hold the link's beam squint to -80 dB."""
    return next((n for n in range(2, 32) if link._squint_rad**n / math.factorial(n) < 4e-4), 32)


def split(x: Array) -> Array:
    """Real parts, then imaginary parts, along the last axis. Large arrays are kept so, for real products."""
    return jnp.concatenate([x.real, x.imag], -1)


def join(x: Array) -> Array:
    return lax.complex(*jnp.split(x, 2, -1))


def as_real(matrix: Array) -> Array:
    """The real matrix M for which split(x) @ M = split(x @ matrix)."""
    return jnp.concatenate([split(matrix), split(1j * matrix)])


def _squint(sampling: Sampling, paths: Array) -> tuple[Array, Array]:
    """Beam squint is exp(j·lag[site, path]·tone[tone]); the split keeps the powers of both in range."""
    reach = jnp.max(jnp.abs(sampling.tones)) + 1
    lag = excess(sampling.aperture.points, paths[:, : DELAY - 1], paths[:, DELAY - 1])
    return -TWO_PI * sampling.relative_spacing * reach * lag, sampling.tones / reach


def _outer(space: Array, time: Array, gains: Array) -> Array:
    """Σ space·gain·time over the paths, split: [site, channel, slot, 2·tone]."""
    quarter_turns = jnp.asarray([[1, -1j], [1j, 1]], gains.dtype)
    turned = quarter_turns[:, None, None, None, :, None] * gains[None, :, :, None, None, None]
    right = (turned * time[None, :, None, :, None]).real.reshape(2 * len(gains), -1)
    return (split(space) @ right).reshape(len(space), gains.shape[1], time.shape[1], -1)


def render(
    sampling: Sampling, paths: Array, gains: Array, count: Array, first: Array | int, last: Array | int
) -> Array:
    """The channel of the leading `count` paths, split, at a cost in proportion to their number.

    It is a series in beam squint, of which this sums the terms from `first` up to `last`. Term 0 has none.
    """
    terms = jnp.asarray(last - first)

    def add(step: Array, total: Array) -> Array:
        block, weights = (lax.dynamic_slice_in_dim(x, step // terms * BLOCK, BLOCK) for x in (paths, gains))
        lag, tones = _squint(sampling, block)
        space, time = lax.fori_loop(
            0,
            first + step % terms,
            lambda n, pair: _next_term(pair[0], pair[1], lag / (n + 1).astype(lag.dtype), tones),
            (sampling.space(block), sampling.time(block)),
        )
        return total + _outer(space, time, weights)

    shape = (len(sampling.site_weight), gains.shape[1], len(sampling.slots), 2 * len(sampling.tones))
    return lax.fori_loop(0, (count + BLOCK - 1) // BLOCK * terms, add, jnp.zeros(shape, paths.dtype))


def _next_term(space: Array, time: Array, lag: Array, tones: Array) -> tuple[Array, Array]:
    return times(1j * space, lag), times(time, tones[None, None])


def render_smoothly(sampling: Sampling, paths: Array, gains: Array, squints: Array, terms: int) -> Array:
    """As `render` for all paths, but of fixed cost, so that it can be differentiated in reverse."""
    lag, tones = _squint(sampling, paths)
    space, time = sampling.space(paths), sampling.time(paths)
    total = _outer(space, time, gains)
    for order in range(1, terms):
        space, time = _next_term(space, time, jnp.where(squints, lag, 0) / order, tones)
        total += _outer(space, time, gains)
    return total
