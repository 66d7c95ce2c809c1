"""The iteration of the fit. Each pass has these steps, of which its `Phase` may skip some. A pass that gets to the last
one counts as a *round*.

1. `residual`: sum the paths, take a step of the radio, flag outliers, and estimate the noise.
2. `model_selection`: test each effect. If one is switched, the pass ends here, and the next refits the paths.
3. `detection` and `model_order`: add paths from the residual, and split known ones.
4. `blocks`: refine and prune the paths, a block at a time.
5. `priors`: learn the priors, and mark the paths that they move.

It ends when nothing is marked, or when the objective has stopped falling. A crowded fit is reheated once before that.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._stages import choose, either, possible, stage, when
from . import gauge
from .blocks import Sweep, swept
from .config import CONFIG, OF_PATHS, OF_RADIO
from .detection import Candidates, candidates
from .model_order import ADMITTED, QUIET, RADIO_LEFTOVER, grown, unresolved
from .model_selection import selected
from .priors import learned, off_their_priors
from .problem import Data, Problem, combined
from .residual import residual_of
from .state import Fit, Table
from .statistics import mostly_unresolved, poorly_resolved
from .status import Status
from .subspace import DelaySubspace
from .trends import Trends

_LONGEST_STRIDE = 1.8  # holes shorten the steps of a sweep; stretched by less than 2, those still converge
_NEARLY_DONE, _SETTLED = 0.05, 0.01  # shares by which the noise estimate has fallen in a round
_PATIENCE = 5  # rounds without a gain
_FINISHING = 6, 2  # iterations, with a nonstationary path and without


class Phase(enum.IntEnum):
    SEARCH = 0  # all steps
    REFIT = 1  # an effect has been switched: steps 1, 4 and 5
    CLEAR = 2  # the paths were found through a radio that has since shown an impairment: step 1, then drop them all
    FINISH = 3  # as `REFIT`, after the search and in double precision only, until the fit is smooth in the data
    DONE = 4


class Effort(NamedTuple):
    """How hard to search."""

    tracking: Array | np.bool_ = np.False_  # stop after one iteration, unless the start fits worse than it used to
    detect: Array | np.bool_ = np.True_  # if false, such an iteration looks for paths only if the noise has risen
    brief: Array | np.bool_ = np.False_  # stop near the noise floor if most paths are unresolved


class Tests(NamedTuple):
    """Which effects a run may switch on, besides the radio's lasting ones."""

    of_paths: Bool[Array, ""]
    of_samples: Bool[Array, ""]


class Iterate(NamedTuple):
    fit: Fit
    phase: Int[Array, ""]
    done: Int[Array, ""]  # sweeps
    objective: Float[Array, ""]  # the lowest before any search, so that a cycle counts as no gain
    idle: Int[Array, ""]  # searches in a row that gained nothing; in `FINISH`, the iterations that are left
    before_effect: Float[Array, ""]  # the objective before an effect of paths was switched; infinite after a search
    in_vain: Float[Array, ""]  # the objective at the last search, if that found nothing; else infinite
    status: Int[Array, ""]
    clutter: Float[Array, ""]  # of the last search
    heat: Float[Array, ""]  # the least clutter that is assumed; zero until the fit is reheated

    @classmethod
    def first(cls, fit: Fit, phase: Phase = Phase.SEARCH) -> "Iterate":
        zero, endless = jnp.zeros((), int), jnp.full_like(fit.hyper.noise, jnp.inf)
        cold, status = jnp.zeros_like(endless), zero + int(Status.CONVERGED)
        return cls(fit, zero + int(phase), zero, endless, zero, endless, endless, status, cold, cold)


class _Plan(NamedTuple):
    """What a pass is to do, once it has its residual."""

    objective: Float[Array, ""]
    once: Bool[Array, ""]  # a tracker has met no surprise
    detect: Bool[Array, ""]
    anneal: Bool[Array, ""]
    test: Bool[Array, ""]
    tests: Tests
    then: Int[Array, ""]  # 0 to sweep, 1 to end the pass, and 2 to drop the paths


@stage
def _planned(problem: Problem, state: Iterate, fit: Fit, effort: Effort, tests: Tests) -> tuple[_Plan, Candidates]:
    """Also what stands for no candidates."""
    growth, known, search = (
        fit.hyper.noise / state.fit.hyper.noise,
        fit.table.active.any(),
        state.phase == int(Phase.SEARCH),
    )
    once = effort.tracking & search & known & (state.done == 0) & (growth < 1.1)
    detect, objective = search & (effort.detect | ~once | (growth > 1.02)), problem.objective(fit)
    detect &= jnp.abs(objective - state.in_vain) > _SETTLED * problem.entries  # it would show nothing again
    # An effect that did not lower the objective was switched off again by its evidence. It would be found anew for
    # ever, so this pass looks for paths instead.
    paid = objective < state.before_effect - CONFIG.evidence_margin
    then = jnp.where(state.phase == int(Phase.CLEAR), 2, 0).astype(int)
    tests = tests._replace(of_paths=tests.of_paths & paid)
    test = detect & known & (state.heat <= 1)
    # If the noise has fallen so far since the paths were refined, each of them seems unresolved.
    anneal = ~once & (growth > 2 * CONFIG.unresolved)
    return _Plan(objective, once, detect, anneal, test, tests, then), Candidates.none(problem, fit)


@stage
def _at_sites(problem: Problem, residual: Data) -> Data:
    return combined(residual, problem.sampling, adjoint=True)


@stage
def _tested(problem: Problem, state: Iterate, plan: _Plan, at_sites: Data, trends: Trends) -> tuple[Iterate, _Plan]:
    fit, of_paths = selected(problem, state.fit, at_sites, trends, *plan.tests)
    of_radio = fit.radio.fitted != state.fit.radio.fitted
    switched = of_paths | of_radio.any()
    phase = jnp.where(of_radio[1:].any(), int(Phase.CLEAR), jnp.where(switched, int(Phase.REFIT), state.phase))
    state = state._replace(fit=fit, phase=phase, before_effect=jnp.where(of_paths, plan.objective, jnp.inf))
    return state, plan._replace(then=switched.astype(int))


@stage
def _cleared(problem: Problem, fit: Fit) -> Iterate:
    empty = Fit.empty(problem.sampling, problem.band, fit.table.capacity, problem.channels)
    return Iterate.first(empty._replace(radio=gauge.steadied(fit, problem.sampling)))


@stage
def _with_new_paths(
    problem: Problem, state: Iterate, plan: _Plan, found: Candidates, residual: Data
) -> tuple[tuple[Table, Array, Array, Data, Sweep], Array]:
    """The arguments of `swept`, and the energy of the strongest new path in detection thresholds."""
    fit, sampling, least = state.fit, problem.inliers(state.fit), problem.least_energy(state.fit)
    search = state.phase == int(Phase.SEARCH)
    clutter = jnp.where(state.phase == int(Phase.REFIT), state.clutter, jnp.maximum(found.clutter / least, state.heat))
    anneal = plan.anneal & (clutter <= 1)
    table, perturbed, strongest = grown(problem, fit, found, search, anneal, state.done)
    # While strong paths are missing, precision is wasted. Among few paths, though, a step costs far less than a pass.
    slack = strongest * CONFIG.weakest_candidate * jnp.where(table.size < CONFIG.few_paths, 1e-3, 1)
    tolerance, filled = jnp.maximum(least / problem.threshold, slack), sampling.pattern.filled
    sweep = Sweep(
        sampling,
        DelaySubspace.of(problem.delay_basis, sampling),
        fit.hyper.physics,
        fit.hyper.noise / filled * (1 + CONFIG.tempering * jnp.maximum(clutter - 1, 0)),
        least / filled * jnp.maximum(CONFIG.clutter_share * clutter, 1),
        clutter,
        tolerance / filled,
        perturbed,
        jnp.full_like(least, problem.uses("gain_prior")),
    )
    residual *= jnp.minimum(1 / filled, _LONGEST_STRIDE)
    return (table, table.pending, table.pending.any(), residual, sweep), strongest / least


@stage
def _concluded(
    problem: Problem,
    state: Iterate,
    plan: _Plan,
    effort: Effort,
    table: Table,
    sweep: Sweep,
    strongest: Array,
    *,
    nonstationary: bool,
    with_offsets: bool,
) -> Iterate:
    """The state after a sweep that left this table."""
    (before, hyper, radio), sampling, threshold = state.fit, problem.sampling, problem.threshold
    rough = (sweep.tolerance > 1.5 * sweep.least_energy / threshold) | (sweep.clutter > 1)
    fit = Fit(table.marked(rough).compacted(), hyper, radio)
    if nonstationary and with_offsets:
        fit = gauge.with_common_rate(fit, sampling)
    fit = learned(problem, fit, before, nonstationary, with_offsets)

    table, refit, fall = fit.table, state.phase == int(Phase.REFIT), state.objective - plan.objective
    gained = fall >= threshold * (0.5 + 0.002 * before.size.astype(fall.dtype))
    idle = jnp.where(refit | gained | (fit.hyper.has_rates != hyper.has_rates), 0, state.idle + 1)
    going = table.pending.any() & (idle < 2)
    going |= jnp.any(unresolved(problem, fit) | off_their_priors(table)) & (idle < 3)
    going |= (strongest > QUIET) & (idle < _PATIENCE)  # that path is there, though the sweeps have yet to place it
    going |= refit | (RADIO_LEFTOVER * hyper.radio_step > problem.least_energy(state.fit))
    given_up = effort.brief & (fall < _NEARLY_DONE * problem.entries) & has_many_unresolved(problem, fit)
    given_up &= ~radio.outliers.any() & ~refit & (strongest <= QUIET)
    early, last = plan.once | given_up, state.done + 1 >= problem.max_rounds
    # Unresolved paths go on gaining a little for ever. What counts is whether the noise estimate still falls.
    unfinished = going & ~early & last & (fall > _SETTLED * problem.entries)
    full = (before.size >= table.capacity - 1) & (strongest > 2)
    status = jnp.where(full, int(Status.OUT_OF_PATHS), jnp.where(unfinished, int(Status.OUT_OF_ROUNDS), 0)).astype(int)
    phase = jnp.where(going & ~early & ~last, int(Phase.SEARCH), int(Phase.DONE)).astype(int)
    if fall.dtype == jnp.float64:
        finishing, ended = state.phase == int(Phase.FINISH), (phase == int(Phase.DONE)) & ~early
        left = jnp.where(finishing, state.idle - 1, jnp.where(table.paths.nonstationary.any(), *_FINISHING))
        phase = jnp.where(finishing | ended, jnp.where(left > 0, int(Phase.FINISH), int(Phase.DONE)), phase)
        idle, status = jnp.where(finishing | ended, left, idle), jnp.where(finishing, state.status, status)
        fit = fit._replace(table=table.marked(phase == int(Phase.FINISH)))
    objective, before_effect = (
        jnp.where(refit, state.objective, jnp.minimum(state.objective, plan.objective)),
        jnp.where(refit, state.before_effect, jnp.inf),
    )
    searched = jnp.where(plan.detect, plan.objective, state.in_vain)
    in_vain = jnp.where(refit | (strongest > ADMITTED), jnp.inf, searched)
    after = Iterate(
        fit, phase, state.done + 1, objective, idle, before_effect, in_vain, status, sweep.clutter, state.heat
    )
    return _reheated(problem, state, after, effort)


def _reheated(problem: Problem, before: Iterate, after: Iterate, effort: Effort) -> Iterate:
    """Tempers once more when the last rays are found, if they are crowded. Those sweeps count as no rounds.

    Such rays leave weak stand-ins that hold each other in place. Tempering prunes them, and frees the others to move.
    """
    crowded = jnp.sum(poorly_resolved(after.fit, problem.sampling)) > 2 * CONFIG.blocks[-1]
    allowed = ~effort.brief & ~effort.tracking & (after.done < problem.max_rounds) & problem.uses("annealing")
    starts = (before.heat == 0) & (after.clutter <= 1) & crowded & allowed
    hot = starts | (before.heat > 1)
    fresh = Iterate.first(after.fit._replace(table=after.fit.table.marked(hot)))._replace(done=before.done)
    after = either(hot, fresh._replace(clutter=after.clutter), after)
    return after._replace(heat=jnp.where(starts, CONFIG.reheating, CONFIG.cooling * before.heat))


def has_many_unresolved(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    """Whether so many paths are unresolved that further iterations on a small array will hardly part them."""
    return (fit.table.size > CONFIG.few_paths + 3) & mostly_unresolved(fit, problem.sampling)


@stage
def _may_be_nonstationary(table: Table, fit: Fit) -> Bool[Array, ""]:
    return table.paths.nonstationary.any() | fit.hyper.moves


def iterated(problem: Problem, state: Iterate, effort: Effort, trends: Trends, tests: Tests) -> Iterate:
    """After one pass."""
    fit, residual = residual_of(problem, state.fit, trends)
    plan, nothing = _planned(problem, state, fit, effort, tests)
    state = state._replace(fit=fit)
    at_sites = residual if problem.sampling.pattern.combiner is None else _at_sites(problem, residual)
    if problem.uses(*OF_PATHS, *OF_RADIO, "spreading", "squint"):
        state, plan = when(plan.test, lambda: _tested(problem, state, plan, at_sites, trends), (state, plan))

    def improved() -> Iterate:
        found = when(plan.detect, lambda: candidates(problem, state.fit, at_sites), nothing)
        arguments, strongest = _with_new_paths(problem, state, plan, found, residual)
        table = swept(*arguments, problem.by_sample)
        nonstationary = problem.uses(*OF_PATHS) and possible(_may_be_nonstationary(table, state.fit))
        with_offsets = problem.uses("sample_offsets") and possible(state.fit.radio.fitted)
        return _concluded(
            problem,
            state,
            plan,
            effort,
            table,
            arguments[-1],
            strongest,
            nonstationary=nonstationary,
            with_offsets=with_offsets,
        )

    clear = [lambda: _cleared(problem, state.fit)] * problem.uses("filter", "sample_offsets")
    return choose(plan.then, [improved, lambda: state, *clear])
