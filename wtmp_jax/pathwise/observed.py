"""A history laid out for the path-wise fit: by the sites of the array, or by free signatures."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from .._numerics import abs2
from ..estimation.history import History
from ..estimation.recording import sampled
from ..model.render import BLOCK, squint_terms
from ..model.sampling import Sampling
from .implicit import attached
from .measured import Measured
from .rounds import Effort
from .search import search
from .settings import Settings
from .signatures import projected
from .solution import Solution
from .state import Fit, empty_fit

_MOST_SIGNATURES = 64  # delay and Doppler alone tell few paths apart, and each has many gains


class Observed(NamedTuple):
    measured: Measured
    sampling: Sampling
    history: History
    basis: Complex[Array, "bs part"] | None  # of the signatures

    @classmethod
    def of(cls, history: History, free: bool, tick_s: Array | None = None) -> "Observed":
        data, seen, sampling, basis = projected(history, tick_s) if free else (*sampled(history, tick_s), None)
        return cls(Measured.of(data, seen), sampling, history if free else history.strong_only(), basis)

    def start(self, settings: Settings) -> Fit:
        """A fit without paths."""
        rows, channels, slots, halves = self.measured.data.shape
        capacity = min(settings.max_paths, 1 + rows * slots * halves // 32)
        capacity = capacity if self.basis is None else min(capacity, _MOST_SIGNATURES)
        return empty_fit(self.sampling, -(-capacity // BLOCK) * BLOCK, channels)

    def fit(self, settings: Settings, start: Fit | None = None, effort: Effort | None = None) -> Fit:
        """The result has no derivative until it is `solved`."""
        measured, sampling, start = lax.stop_gradient((self.measured, self.sampling, start or self.start(settings)))
        return search(measured, sampling, self.history.link.band.lattice, settings, start, effort or Effort())

    def solved(self, fit: Fit, derivatives: bool = True) -> Solution:
        history, counts = self.history, lax.stop_gradient(self.sampling.counts)
        gain2 = jnp.sum(counts * abs2(fit.radio.over_time(self.sampling))) / jnp.maximum(jnp.sum(counts), 1)
        noise = lax.stop_gradient(fit.beliefs.noise * gain2 * jnp.mean(abs2(fit.radio.antenna_gain)))
        if derivatives:
            fit = attached(self.measured, self.sampling, fit, squint_terms(history.link.squint_rad))
        if self.basis is not None:  # what the projection dropped is unexplained too
            kept = jnp.sum(self.measured.data**2) * self.basis.shape[0] / self.basis.shape[1]
            dropped = (jnp.sum(abs2(history.h)) - kept) / jnp.maximum(jnp.sum(history.seen, dtype=noise.dtype), 1)
            noise += lax.stop_gradient(jnp.maximum(dropped, 0))
        return Solution(fit, self.sampling, history.link, self.basis, history.response, noise)
