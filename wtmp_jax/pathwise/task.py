"""What all steps of a fit share: the data, where they were taken, and the price of a path."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics import abs2, eps
from ..model.lattice import Lattice
from ..model.sampling import Sampling
from .measured import Measured
from .state import Fit

_FAINTEST = 1e-7  # of the strongest path; ray tracers compute in single precision, whatever they save
_UNEVEN_NOISE = 2.5  # signatures also keep the directions of the most noise, which makes its tail heavier


class Task(NamedTuple):
    measured: Measured
    sampling: Sampling
    band: Lattice
    basis: Array  # see `delay_basis`

    @property
    def channels(self) -> int:
        return self.measured.data.shape[1]

    @property
    def entries(self) -> Array:
        return self.sampling.entries * self.channels

    @property
    def threshold(self) -> float:
        """In noise powers. The strongest atom of pure noise stays below this tail of its gamma law."""
        sites, channels = len(self.sampling.site_weight), self.channels
        surprise = math.log(8 * sites * len(self.sampling.slots) * len(self.sampling.tones)) + 6
        surprise *= _UNEVEN_NOISE if sites == 1 and channels >= 8 else 1
        return channels - 1 + math.sqrt(2 * (channels - 1) * surprise) + surprise

    def weighted(self, fit: Fit) -> Sampling:
        return self.sampling.without(fit.radio.outliers)

    def score(self, fit: Fit) -> Array:
        """The negative log posterior. The noise is that of data with the radio's gains divided out."""
        radio, sampling = fit.radio, self.sampling
        by_time = jnp.sum(sampling.counts * jnp.log(abs2(radio.over_time(sampling)))) * self.channels
        level = jnp.log(fit.beliefs.noise) + jnp.mean(jnp.log(abs2(radio.antenna_gain)))
        return self.entries * level + by_time + self.threshold * fit.table.size.astype(level.dtype)

    def price(self, fit: Fit) -> Array:
        """The energy that a path must explain.

        Without noise that is set by rounding: the least ridge on the gains pays a strong path for splitting in two.
        """
        rounding = max(8 * eps(self.entries), _FAINTEST) * self.sampling.entries * jnp.max(fit.table.power)
        return jnp.maximum(self.threshold * fit.beliefs.noise, rounding + 0.1 * eps(self.entries) * self.entries)
