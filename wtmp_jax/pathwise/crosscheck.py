"""A forecast with its expected error. It is fitted twice from nothing, once without the last measured sample.

A first fit that is beyond doubt is not repeated. Where it shows rays that a very small array cannot resolve, it ends
early, and clusters replace the second.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import abs2
from .._stages import frozen, light_stage, repeat, stage, when
from ..estimation.found import FoundPaths
from ..estimation.history import History
from ..model import Link, Radio
from ..model.radio import aligned
from .blindness import unheard
from .clusters import Diffuse, diffuse
from .evidence import HOPELESS, beyond_doubt, unresolved
from .observed import Observed
from .outlook import Outlook
from .rounds import Effort
from .settings import Settings
from .solution import Solution
from .state import Fit
from .task import Task

_SEVERAL = 12  # crowded paths from which the clusters are worth a try
_FEW_SITES = 16  # on a larger array, a full fit resolves enough of the rays to repay its time


class Checked(NamedTuple):
    h: Array  # at unit power
    paths: FoundPaths
    radio: Radio
    outlook: Outlook
    clusters: Diffuse | None  # with an infinite variance if the paths are resolved


class _Fits(NamedTuple):
    earlier: Fit
    later: Fit
    done: Array
    crowded: Array  # the first fit has rays that it cannot resolve...
    alone: Array  # ...and so many that there is no second
    unsure: Array  # a second fit may find other paths


@light_stage
def _withheld(task: Task, fits: _Fits, *, clusters: bool) -> tuple[Task, Effort]:
    """The task of the next fit. The second lacks the last sample that is not all outliers."""
    sampling = task.sampling
    dropped = (jnp.arange(len(sampling.slots)) == task.weighted(fits.later).last) & (fits.done > 0)
    shorter = task._replace(sampling=sampling.without(jnp.broadcast_to(dropped[:, None], sampling.counts.shape)))
    hasty = sampling.plain & (clusters and len(sampling.site_weight) <= _FEW_SITES)
    return shorter, Effort(brief=hasty & (fits.done == 0), shake=~hasty)


@light_stage
def _counted(task: Task, fits: _Fits, fit: Fit, effort: Effort) -> _Fits:
    may = task.sampling.plain & (fits.done == 0) & ~fit.radio.outliers.any()
    crowded, alone = (may & unresolved(fit, task.sampling, least) for least in (_SEVERAL, HOPELESS))
    alone &= effort.brief
    sure = (fits.done == 0) & beyond_doubt(fit, task.sampling, task.price(fit)) & (len(task.sampling.site_weight) > 1)
    earlier = jax.tree.map(partial(jnp.where, alone | sure), fit, fits.later)
    return _Fits(earlier, fit, fits.done + jnp.where(alone | sure, 2, 1), fits.crowded | crowded, alone, ~sure)


def _both_fits(observed: Observed, settings: Settings, clusters: bool) -> _Fits:
    """One loop serves both, so that a program holds the search once."""
    whole, start = frozen((observed.task, observed.start(settings)))

    def one_more(fits: _Fits) -> _Fits:
        task, effort = _withheld(whole, fits, clusters=clusters)
        return _counted(task, fits, observed._replace(task=task).fit(settings, start, effort), effort)

    no = jnp.zeros((), bool)
    return repeat(lambda fits: fits.done < 2, one_more, _Fits(start, start, jnp.zeros((), int), no, no, no))


@light_stage
def _no_clusters(future: Array) -> Diffuse:
    return Diffuse(jnp.zeros_like(future), jnp.full(len(future), jnp.inf, future.real.dtype))


@light_stage
def _zeros(like: Array) -> Array:
    return jnp.zeros_like(like)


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


def crosschecked(
    observed: Observed, settings: Settings, ahead_s: Array, tones: Array | None, noise: Array, clusters: bool = False
) -> Checked:
    """`noise` is an estimate that owes nothing to the paths. See `Solution.channel` for the `tones`."""
    geometric = clusters and observed.basis is None
    fit, early, _, crowded, alone, unsure = _both_fits(observed, settings, geometric)
    solution = observed.solved(fit)
    future, found = solution.channel(ahead_s, tones), solution.found()
    spread = _no_clusters(future) if clusters else None
    if geometric:
        spread = when(crowded, lambda: diffuse(observed.task, solution, ahead_s, tones), spread)

    observed, solution, ahead_s, ours, tones = frozen((observed, solution, ahead_s, future, tones))
    history, rival = observed.history, observed.solved(early, derivatives=False)
    then_s, last, sample, seen, unsynchronised = _last_sample(solution, history, early)

    def gap(estimate: Array, truth: Array, seen: Array) -> Array:
        return _gap(when(unsynchronised, lambda: _aligned(estimate, truth, seen, history.link), estimate), truth, seen)

    then = rival.channel(then_s)
    if history.combiner is not None:
        then = history.combiner[last][None, None] @ then
    missed = gap(then, sample, seen)
    apart = when(unsure, lambda: gap(rival.channel(ahead_s, tones), ours, history.wanted), _zeros(ahead_s))
    if geometric:  # a fit that is its own rival has passed no test
        missed = when(alone, lambda: missed + np.inf, missed)
    outlook = Outlook.of(
        solution, early, ahead_s, tones, unsure, apart, missed, noise, unheard(solution, history, settings.grid)
    )
    return Checked(future, *found, outlook, spread)
