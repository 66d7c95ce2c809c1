"""Fits a history twice from nothing, the second time without its last measured sample.

The posterior covariance is blind to a wrong set of paths, which such a hold-out fit reveals. A first fit that is
beyond doubt is not repeated. Where they show rays that a small array cannot resolve, both end early, as the
statistics of clusters will then serve.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from .._stages import either, repeat, stage
from ..solver.config import CONFIG
from ..solver.loop import Effort, has_many_unresolved
from ..solver.problem import Problem
from ..solver.restarts import solve
from ..solver.state import Fit
from ..solver.statistics import isolation, poorly_resolved


class Fits(NamedTuple):
    whole: Fit
    shorter: Fit  # the whole one again, unless `refitted`
    status: Int[Array, ""]  # of the whole one
    refitted: Bool[Array, ""]
    unresolved: Bool[Array, ""]  # the whole one has rays that it cannot resolve
    left: Int[Array, ""]  # fits still to be made


def _beyond_doubt(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    """Whether these are a few strong, stationary paths well apart, under an ideal radio. Any search would find them."""
    (table, _, radio), sampling = fit, problem.sampling
    ideal = sampling.complete & ~sampling.pattern.irregular & ~radio.fitted.any() & ~radio.outliers.any()
    enough = (sampling.slot_weight.sum() >= 8) & (len(sampling.site_weight) > 1)
    clear = (isolation(fit, sampling) > 0.3) & (table.power * sampling.entries > 10 * problem.least_energy(fit))
    settled = ~table.pending | (jnp.sum(table.displacement(), 1) < 4)  # within two standard errors of its best place
    sound = jnp.all(clear & settled & ~table.paths.nonstationary, where=table.active)
    return (table.size > 0) & (table.size <= CONFIG.few_paths) & ideal & enough & sound


@stage
def _none_yet(empty: Fit) -> Fits:
    no, zero = jnp.zeros((), bool), jnp.zeros((), int)
    return Fits(empty, empty, zero, no, no, zero + 2)


@stage
def _next(problem: Problem, fits: Fits, *, clusters: bool) -> tuple[Problem, Effort]:
    """The second fit lacks the first one's outliers, and the last sample that is left."""
    sampling, first = problem.sampling, fits.left == 2
    dropped = (jnp.arange(len(sampling.slots)) == problem.inliers(fits.whole).last) & ~first
    effort = Effort(brief=sampling.complete & clusters)
    return problem.without(dropped[:, None] | fits.whole.radio.outliers), effort


@stage
def _with(problem: Problem, fits: Fits, fit: Fit, status: Array, *, clusters: bool) -> Fits:
    first, whole = fits.left == 2, fits.whole
    unresolved = jnp.zeros((), bool)
    if clusters:
        table, sampling = fit.table, problem.sampling
        coupled = jnp.sum(table.power, where=poorly_resolved(fit, sampling)) > CONFIG.misfit_share * jnp.sum(
            table.power
        )
        unresolved = (coupled & ~table.paths.nonstationary.any()) | has_many_unresolved(problem, fit)
        unresolved &= first & sampling.complete & ~fit.radio.outliers.any()
    # Two samples are all that a sparse channel needs, if they hold most of the band. One of them alone has no Doppler.
    pair = (problem.sampling.slot_weight.sum() == 2) & (problem.sampling.tone_weight.mean() > 0.5)
    return Fits(
        either(first, fit, whole),
        fit,
        jnp.where(first, status, fits.status),
        ~first,
        fits.unresolved | unresolved,
        (first & ~_beyond_doubt(problem, fit) & ~pair).astype(int),
    )


@stage
def _any_left(fits: Fits) -> Bool[Array, ""]:
    return fits.left > 0


def both_fits(problem: Problem, empty: Fit, clusters: bool) -> Fits:
    def one_more(fits: Fits) -> Fits:
        own, effort = _next(problem, fits, clusters=clusters)
        return _with(own, fits, *solve(own, empty, effort), clusters=clusters)

    return repeat(_any_left, one_more, _none_yet(empty))
