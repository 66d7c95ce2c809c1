"""The power of the noise over delay and Doppler, for estimates that were filtered and for diffuse multipath.

Noise of any colour fills all beams alike, and rays fill only a few. So the level of a cell is its mean power, but
not much more than its quietest beams hold. A path is then tested and weighed against the level of its own cell, which
is Whittle's approximation to a whitened fit.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._numerics import abs2, hann, join, times, tiny
from ..model.lattice import Lattice
from ..model.terms import Terms

BEAMS = 64  # are enough to know a level to an eighth; fewer cannot prove that a cell is free of rays
_QUIET = 5.0  # the floor is about the power that one beam in so many lies below
_CHANCE = 4.5  # standard errors by which a level must exceed the mean


class NoiseSpectrum(NamedTuple):
    """Relative to the mean power of the residual, in the order of a DFT."""

    by_delay: Float[Array, " delay"]
    ratio: Float[Array, "doppler delay"]  # at least 1, and just that for white noise

    @classmethod
    def white(cls, slots: Array, band: Lattice) -> "NoiseSpectrum":
        return cls(jnp.ones(band.size, slots.dtype), jnp.ones((len(slots), band.size), slots.dtype))

    @classmethod
    def of(
        cls, residual: Float[Array, "site channel slot split_tone"], band: Lattice, threshold: float
    ) -> "NoiseSpectrum":
        """One site stands for unstructured signatures. A path then fills all beams too, so only delays have a level."""
        x = join(residual[:BEAMS, : max(BEAMS // len(residual), 1)])
        (sites, channels, slots, _), real = x.shape, residual.dtype
        x = times(band.fill(x), np.outer(_taper(slots), _taper(band.size)).astype(real)[None, None])
        x = jnp.fft.fft2(x)
        beams = abs2(jnp.fft.fft(times(x, _taper(sites).astype(real)[:, None, None, None]), axis=0)) / sites
        power, count = jnp.mean(abs2(x), (0, 1)), sites * channels
        mean = jnp.mean(power) + tiny(power)
        by_cell = _level(beams, power, (0, 1), count, threshold) / mean if sites > 1 else 0 * power
        by_delay = _level(beams, power.mean(0), (0, 1, 2), count * slots, threshold) / mean
        # The taper over time leaves half of the Dopplers independent.
        raised = [
            jnp.where(level > (1 + _CHANCE / 3 / math.sqrt(cells)) ** 3, level, 1)
            for level, cells in ((by_cell, count), (by_delay[None], count * (slots + 1) / 2))
        ]
        return cls(by_delay, jnp.maximum(*raised))

    def at(self, terms: Terms) -> Float[Array, " path"]:
        """The ratio in the cell of each path."""
        cells = np.array(self.ratio.shape, self.ratio.dtype).reshape(2, *[1] * terms.delay.ndim)
        place = jnp.stack([terms.doppler, -terms.delay]) + 0.5 / cells
        row, column = jnp.floor((place - jnp.floor(place)) * cells)
        return jnp.take(self.ratio.ravel(), (row * self.ratio.shape[1] + column).astype(int), mode="clip")


def _taper(size: int) -> np.ndarray:
    return hann(size) / np.sqrt(np.mean(hann(size) ** 2))


def _level(beams: Array, mean: Array, over: tuple[int, ...], count: int, threshold: float) -> Array:
    """If powers p are exponential with the mean s, then exp(-k·p/s) has the mean 1/(1 + k). Rays hardly add to it."""

    def lowered(_: int, floor: Array) -> Array:
        quiet = jnp.mean(jnp.exp(-beams * jnp.expand_dims(_QUIET / (floor + tiny(floor)), over)), over)
        return floor * jnp.clip((1 / (quiet + tiny(floor)) - 1) / _QUIET, 0, 2)

    # A few rays can fill a few beams. So a path that explains half as much as all of them hold is always detected.
    return jnp.minimum(mean, lax.fori_loop(0, 3, lowered, mean) * min(1 + 8 / math.sqrt(count), count / threshold / 2))
