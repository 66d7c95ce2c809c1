"""A history laid out for the path-wise fit: by the sites of the array, or by free signatures."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from .._numerics import abs2, is_traced
from .._stages import frozen, stage
from ..estimation.history import History
from ..estimation.recording import sampled
from ..model.render import BLOCK, squint_terms
from .implicit import attached
from .measured import Measured
from .rounds import Effort
from .search import search
from .settings import Settings
from .signatures import projected
from .solution import Solution
from .state import Fit, empty_fit
from .task import Task
from .window import delay_basis

_MOST_SIGNATURES = 64  # delay and Doppler alone tell few paths apart, and each has many gains


class Observed(NamedTuple):
    task: Task
    history: History
    basis: Complex[Array, "bs part"] | None  # of the signatures

    @classmethod
    def of(cls, history: History, free: bool, tick_s: Array | None = None) -> "Observed":
        task, antennas, basis = _laid_out(history, tick_s, free=free)
        return cls(task, history._replace(response=history.response._replace(antennas=antennas)), basis)

    def start(self, settings: Settings) -> Fit:
        """A fit without paths."""
        rows, channels, slots, halves = self.task.measured.data.shape
        capacity = min(settings.max_paths, 1 + rows * slots * halves // 32)
        capacity = capacity if self.basis is None else min(capacity, _MOST_SIGNATURES)
        return empty_fit(self.task.sampling, capacity=-(-capacity // BLOCK) * BLOCK, channels=channels)

    def fit(self, settings: Settings, start: Fit | None = None, effort: Effort | None = None) -> Fit:
        """The result has no derivative until it is `solved`."""
        task, start = frozen((self.task, start or self.start(settings)))
        return search(task, settings, start, effort or Effort())

    def solved(self, fit: Fit, derivatives: bool = True) -> Solution:
        task, history = self.task, self.history
        noise = _unexplained(*frozen((self, fit)))
        if derivatives and is_traced(task):
            fit = attached(task.measured, task.sampling, fit, squint_terms(history.link.squint_rad))
        return Solution(fit, task.sampling, history.link, self.basis, history.response, noise)


@stage
def _laid_out(history: History, tick_s: Array | None, *, free: bool) -> tuple[Task, Array, Array | None]:
    """Also the response of the antennas. A geometric model would predict the weak ones at full strength."""
    data, seen, sampling, basis = projected(history, tick_s) if free else (*sampled(history, tick_s), None)
    task = Task(Measured.of(data, seen), sampling, history.link.band.lattice, delay_basis(lax.stop_gradient(sampling)))
    return task, jnp.where(history.weak & (not free), 0, history.response.antennas), basis


@stage
def _unexplained(observed: Observed, fit: Fit) -> Array:
    """Per entry of the history."""
    (measured, sampling, *_), history, basis = observed
    gain2 = jnp.sum(sampling.counts * abs2(fit.radio.over_time(sampling))) / sampling.entries
    noise = fit.beliefs.noise * gain2 * jnp.mean(abs2(fit.radio.antenna_gain))
    if basis is None:
        return noise
    dropped = jnp.sum(abs2(history.h)) - jnp.sum(measured.data**2) * basis.shape[0] / basis.shape[1]
    return noise + jnp.maximum(dropped, 0) / jnp.maximum(jnp.sum(history.seen, dtype=noise.dtype), 1)
