"""A forecast with its expected error. It is fitted twice from nothing, once without the last measured sample."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics import abs2
from .._stages import frozen, light_stage, repeat, stage, when
from ..estimation.found import FoundPaths
from ..estimation.history import History
from ..model import Link, Radio
from ..model.radio import aligned
from .blindness import unheard
from .observed import Observed
from .outlook import Outlook
from .settings import Settings
from .solution import Solution
from .state import Fit
from .task import Task


class Checked(NamedTuple):
    h: Array  # at unit power
    paths: FoundPaths
    radio: Radio
    outlook: Outlook


class _Fits(NamedTuple):
    earlier: Fit
    later: Fit
    count: Array


@light_stage
def _withheld(task: Task, fits: _Fits) -> tuple[Task, Array]:
    """The task of the next fit, and the count after it. The second lacks the last sample that is not all outliers."""
    sampling = task.sampling
    dropped = (jnp.arange(len(sampling.slots)) == task.weighted(fits.later).last) & (fits.count > 0)
    return task._replace(
        sampling=sampling.without(jnp.broadcast_to(dropped[:, None], sampling.counts.shape))
    ), fits.count + 1


def _both_fits(observed: Observed, settings: Settings) -> tuple[Fit, Fit]:
    """One loop serves both, so that a program holds the search once."""
    whole, start = frozen((observed.task, observed.start(settings)))

    def one_more(fits: _Fits) -> _Fits:
        task, count = _withheld(whole, fits)
        return _Fits(fits.later, observed._replace(task=task).fit(settings, start), count)

    return repeat(lambda fits: fits.count < 2, one_more, _Fits(start, start, jnp.zeros((), int)))[:2]


@light_stage
def _last_sample(solution: Solution, history: History, rival: Fit) -> tuple[Array, Array, Array, Array, Array]:
    """The withheld sample's time, its index, its values, and where those count; and whether to align to them."""
    sampling, radio = solution.sampling, solution.fit.radio
    last = sampling.without(radio.outliers).last
    seen = history.seen[last] & ~radio.outliers[last][history.link.band.place][None, None]
    seen = seen & history.wanted[None] if history.combiner is None else seen
    then_s = (sampling.slots[last] - sampling.slots[-1]) * sampling.tick_s
    return then_s[None], last, history.h[last][None], seen[None], radio.unsynchronised | rival.radio.unsynchronised


@stage
def _aligned(estimate: Array, truth: Array, seen: Array, link: Link) -> Array:
    return aligned(estimate, truth, link.band.tones, jnp.broadcast_to(seen, truth.shape))


@stage
def _gap(estimate: Array, truth: Array, seen: Array) -> Array:
    seen = jnp.broadcast_to(seen, truth.shape)
    return jnp.sum(abs2(estimate - truth), (1, 2, 3), where=seen) / jnp.maximum(
        seen.sum((1, 2, 3), truth.real.dtype), 1
    )


def crosschecked(observed: Observed, settings: Settings, ahead_s: Array, tones: Array | None, noise: Array) -> Checked:
    """`noise` is an estimate that owes nothing to the paths. See `Solution.channel` for the `tones`."""
    fit, early = _both_fits(observed, settings)
    solution = observed.solved(fit)
    future, found = solution.channel(ahead_s, tones), solution.found()

    observed, solution, ahead_s, ours, tones = frozen((observed, solution, ahead_s, future, tones))
    history, rival = observed.history, observed.solved(early, derivatives=False)
    then_s, last, sample, seen, unsynchronised = _last_sample(solution, history, early)

    def gap(estimate: Array, truth: Array, seen: Array) -> Array:
        return _gap(when(unsynchronised, lambda: _aligned(estimate, truth, seen, history.link), estimate), truth, seen)

    then = rival.channel(then_s)
    if history.combiner is not None:
        then = history.combiner[last][None, None] @ then
    apart, missed = gap(rival.channel(ahead_s, tones), ours, history.wanted), gap(then, sample, seen)
    outlook = Outlook.of(
        solution, early, ahead_s, tones, apart, missed, noise, unheard(solution, history, settings.grid)
    )
    return Checked(future, *found, outlook)
