"""Fits a history twice from nothing, the second time without its last measured sample.

A first fit that is beyond doubt is not repeated. Where it shows rays that a very small array cannot resolve, it ends
early, and clusters replace the second. Outside `jit`, the second starts beside the first once it looks needed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._aside import Aside
from .._numerics import is_traced
from .._stages import frozen, light_stage, repeat
from ..model.sampling import Sampling
from .evidence import HOPELESS, beyond_doubt, simple, unresolved
from .observed import Observed
from .rounds import Effort
from .search import search
from .settings import Settings
from .state import Fit
from .task import Task

_SEVERAL = 12  # crowded paths from which the clusters are worth a try
_WORSE = 0.5  # nats per entry: far more than one sample fewer, or other paths at the same noise, can explain
_FEW_SITES = 16  # on a larger array, a full fit resolves enough of the rays to repay its time


class Fits(NamedTuple):
    earlier: Fit
    later: Fit
    done: Array
    crowded: Array  # the first fit has rays that it cannot resolve...
    alone: Array  # ...and so many that there is no second
    unsure: Array  # a second fit may find other paths


@light_stage
def _withheld(task: Task, fits: Fits, *, clusters: bool) -> tuple[Task, Effort]:
    """The task of the next fit. The second lacks the last sample that is not all outliers."""
    sampling = task.sampling
    dropped = (jnp.arange(len(sampling.slots)) == task.weighted(fits.later).last) & (fits.done > 0)
    shorter = task._replace(sampling=sampling.without(jnp.broadcast_to(dropped[:, None], sampling.counts.shape)))
    hasty = sampling.plain & (clusters and len(sampling.site_weight) <= _FEW_SITES)
    return shorter, Effort(brief=hasty & (fits.done == 0), shake=~hasty)


@light_stage
def _counted(task: Task, fits: Fits, fit: Fit, effort: Effort) -> Fits:
    may = task.sampling.plain & (fits.done == 0) & ~fit.radio.outliers.any()
    crowded, alone = (may & unresolved(fit, task.sampling, least) for least in (_SEVERAL, HOPELESS))
    alone &= effort.brief
    sure = (fits.done == 0) & beyond_doubt(fit, task.sampling, task.price(fit))
    earlier = jax.tree.map(partial(jnp.where, alone | sure), fit, fits.later)
    # A second fit that took the outliers for signal says nothing about the first.
    missed = jnp.any(earlier.radio.outliers & ~fit.radio.outliers)
    misled = (fits.done > 0) & missed & (task.score(fit) - task.score(earlier) > task.entries * _WORSE)
    later, done = jax.tree.map(partial(jnp.where, misled), earlier, fit), fits.done + jnp.where(alone | sure, 2, 1)
    return Fits(earlier, later, done, fits.crowded | crowded, alone, ~sure & ~misled)


@light_stage
def _wants_a_second(fit: Fit, sampling: Sampling, effort: Effort) -> Array:
    return ~simple(fit, sampling) & ~effort.brief


def both_fits(observed: Observed, settings: Settings, clusters: bool) -> Fits:
    whole, start, no = *frozen((observed.task, observed.start(settings))), jnp.zeros((), bool)
    none = Fits(start, start, jnp.zeros((), int), no, no, no)

    def one_more(fits: Fits) -> Fits:
        task, effort = _withheld(whole, fits, clusters=clusters)
        return _counted(task, fits, search(task, settings, start, effort), effort)

    if is_traced(whole):  # one loop serves both, so that a program holds the search once
        return repeat(lambda fits: fits.done < 2, one_more, none)

    def second(fits: Fits) -> tuple[list[float], Callable[[], Fit]]:
        """It owes the first fit nothing but the choice of its samples."""
        task, effort = _withheld(whole, fits, clusters=clusters)
        return task.sampling.slot_weight.tolist(), partial(search, task, settings, start, effort)

    def watch(fit: Fit) -> None:
        if aside.free and _wants_a_second(fit, task.sampling, effort):
            aside.begin(*second(none._replace(later=fit, done=jnp.asarray(np.ones_like(none.done)))))

    task, effort = _withheld(whole, none, clusters=clusters)
    with Aside[Fit]() as aside:
        fits = _counted(task, none, search(task, settings, start, effort, watch), effort)
        return fits if int(fits.done) == 2 else _counted(task, fits, aside.result(*second(fits)), effort)
