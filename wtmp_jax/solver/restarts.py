"""Runs the iteration to its end, and again from other hypotheses if the result is in doubt.

Rays that beat within a cluster can pass for one that moves, and the reverse. Either mistake leaves much of the power in
unresolved paths. Clusters can also pass for random phase offsets, which then come out smooth or fading, stall the
fit, or smear each ray into several. Rays that are still missing can pass for small offsets. Several paths in one place
can stand in for one whose amplitude changes, and leave nothing for the test of that effect to see. The run with the
lower objective wins.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._numerics import abs2, gram, outranked, times
from .._stages import either, repeat, stage
from ..model.paths import MOST_NONSTATIONARY
from ..model.radio import passing
from ..model.sampling import Sampling
from .config import CONFIG, OF_PATHS, OVER_TIME
from .loop import Effort, Iterate, Phase, Tests, iterated
from .problem import Problem
from .state import Fit, RadioState, Table
from .statistics import mostly_unresolved, separation
from .synchronisation import initial_radio
from .trends import Trends

_MUCH = 0.3  # of the power
_FADING = 0.3  # nepers RMS: samples whose gains differ by more may be those of a fading cluster
_CLEARLY = 0.1  # nats an entry: a fit that is so much better does more than imitate the other
_SAME_RAD = 0.2  # paths so near in angle and delay, or within three standard errors, are in one place
_STAND_INS = 5  # stationary paths for each of the first run, past which a stationary run has lost


class Hypothesis(enum.IntEnum):
    OPEN = 0  # the data decide everything
    STATIONARY = 1  # no effect of the paths is tested
    MOVING = 2  # new paths start as moving sources
    IN_STEP = 3  # without the blind guess at the samples' offsets
    GUESS_REFUTED = 4  # the same, in place of the first run
    STEADY = 5  # the samples' offsets are not tested either
    MERGED = 6  # from the best fit, with one path in each place
    NONE_LEFT = 7


class Search(NamedTuple):
    fit: Fit  # the best so far
    status: Int[Array, ""]
    objective: Float[Array, ""]
    next: Int[Array, ""]  # a `Hypothesis`
    merged: Table  # its paths, with one in each place

    def tries(self, hypothesis: Hypothesis) -> Bool[Array, ""]:
        return self.next == int(hypothesis)


def _smooth_offsets(radio: RadioState, sampling: Sampling) -> Bool[Array, ""]:
    """Whether the second differences of the samples' phases are so small that the paths could have them instead."""
    x = times(passing(radio.sample_gain, radio.sample_delay, sampling.tones), sampling.slot_weight[:, None])
    bends = x[2:] * x[:-2] * x[1:-1].conj() ** 2
    return jnp.sum(bends.real) > 0.95 * jnp.sum(jnp.abs(bends))


def _share_cells(table: Table, chosen: Bool[Array, " path"], sampling: Sampling) -> Bool[Array, ""]:
    """Whether much of the power lies where three or more of these paths share a resolution cell."""
    power, index = lax.top_k(jnp.where(chosen, table.power, 0), min(MOST_NONSTATIONARY, len(chosen)))
    terms = table.rows(index).terms
    near = (jnp.sum(separation(terms, terms, sampling).values ** 2, 2) < CONFIG.resolution_rad**2) & (power > 0)[None]
    return jnp.sum(power, where=jnp.sum(near, 1) >= 3) > _MUCH * jnp.sum(table.power)


def _merged(table: Table, sampling: Sampling) -> Table:
    """Without the paths that differ from a stronger one only in Doppler. Among many, real rays would be as near."""
    rows = table.rows(slice(2 * CONFIG.few_paths))
    gap, power = separation(rows.terms, rows.terms, sampling), rows.power
    alike = abs2(gram(rows.gains.T)) * jnp.exp(gap.doppler**2 - jnp.sum(gap.values**2, 2))
    blur = rows.variance.values @ jnp.where(rows.terms.among("cosines", "delay"), sampling.resolution.values**2, 0)
    reach2 = jnp.minimum(_SAME_RAD**2 + 9 * blur, CONFIG.split_rad**2 / 2)
    copies = (alike > (jnp.exp(-reach2) * power)[:, None] * power[None]) & outranked(power)
    copies &= rows.active[:, None] & (table.size <= rows.capacity)
    dropped, hosts = jnp.pad(jnp.stack([copies.any(1), copies.any(0)]), [(0, 0), (0, table.capacity - rows.capacity)])
    return table.but(active=table.active & ~dropped, pending=table.active & ~dropped, merged=hosts).compacted()


@stage
def _untried(problem: Problem, start: Fit) -> tuple[Search, Trends, Bool[Array, ""]]:
    """Also whether the start has no paths."""
    zero = jnp.zeros((), int)
    search = Search(start, zero, jnp.full_like(start.hyper.noise, jnp.inf), zero + int(Hypothesis.OPEN), start.table)
    return search, Trends.of(problem.sampling), ~start.table.active.any()


@stage
def _begun(problem: Problem, start: Fit, search: Search) -> tuple[Iterate, Tests]:
    moving, hyper = search.tries(Hypothesis.MOVING), start.hyper
    radio = either(search.next >= int(Hypothesis.IN_STEP), start.radio, search.fit.radio)
    physics = hyper.physics._replace(spreads=hyper.physics.spreads | (moving & problem.uses("spreading")))
    physics = physics._replace(squints=physics.squints | search.fit.hyper.physics.squints)
    fit = Fit(start.table, hyper._replace(moves=hyper.moves | moving, physics=physics), radio)
    state = Iterate.first(fit)
    if problem.uses(*OVER_TIME):
        merged = Iterate.first(search.fit._replace(table=search.merged), Phase.REFIT)
        state = either(search.tries(Hypothesis.MERGED), merged, state)
    return state, Tests(~search.tries(Hypothesis.STATIONARY), ~search.tries(Hypothesis.STEADY))


def _clearly_better(problem: Problem, objective: Array, search: Search) -> Bool[Array, ""]:
    return objective <= search.objective - _CLEARLY * problem.entries


@stage
def _going(problem: Problem, state: Iterate, search: Search) -> Bool[Array, ""]:
    """A second run is given up once it needs too many paths, or has lost its own hypothesis."""
    stationary, moving, size = (
        search.tries(Hypothesis.STATIONARY),
        search.tries(Hypothesis.MOVING),
        state.fit.table.size,
    )
    lost = (stationary | moving) & (size > jnp.where(stationary, _STAND_INS, 1) * search.fit.table.size)
    imitates = (size > 2 * search.fit.table.size) & ~_clearly_better(problem, state.objective, search)
    lost |= search.tries(Hypothesis.STEADY) & imitates
    regrown = (size >= search.fit.table.size) & jnp.all(state.fit.table.effect_axis < 0)  # to the best fit again
    lost |= search.tries(Hypothesis.MERGED) & (state.done >= 2) & regrown
    return (state.phase != int(Phase.DONE)) & ~lost & (state.fit.hyper.moves | ~moving)


@stage
def _judged(problem: Problem, state: Iterate, search: Search, unguessed: RadioState, fresh: Array) -> Search:
    fit, sampling = state.fit, problem.sampling
    first = search.tries(Hypothesis.OPEN) | search.tries(Hypothesis.GUESS_REFUTED)
    objective, steady = problem.objective(fit), search.tries(Hypothesis.STEADY)
    # A few paths for each true one come near to standing in for any offsets.
    mimics = fit.table.size > len(sampling.slots) // 4 * search.fit.table.size
    mimics &= search.tries(Hypothesis.IN_STEP) | steady
    mimics &= ~_clearly_better(problem, objective, search)
    wins = first | ((objective < search.objective) & ~mimics & (state.phase == int(Phase.DONE)))
    best = either(wins, search._replace(fit=fit, status=state.status, objective=objective), search)

    following = jnp.full_like(search.next, int(Hypothesis.NONE_LEFT))
    table, nonstationary = best.fit.table, best.fit.table.paths.nonstationary
    untried, crowded = (first | steady) & fresh, mostly_unresolved(best.fit, sampling)
    doubt = untried & _share_cells(table, nonstationary | ~best.fit.hyper.moves, sampling)
    if problem.uses(*OF_PATHS):
        moving = doubt & (table.size < 4 * CONFIG.few_paths) & problem.uses("motion")
        stationary = doubt & (jnp.sum(table.power, where=nonstationary) > _MUCH * jnp.sum(table.power))
        stationary |= untried & table.moves.any() & crowded
        following = jnp.where(
            stationary, int(Hypothesis.STATIONARY), jnp.where(moving, int(Hypothesis.MOVING), following)
        )
    if problem.uses("sample_offsets"):
        guessed = search.tries(Hypothesis.OPEN) & search.fit.radio.fits_samples & ~unguessed.fits_samples
        fades = jnp.var(jnp.log(jnp.abs(fit.radio.sample_gain)), where=sampling.slot_weight > 0) > _FADING**2
        refuted = guessed & _smooth_offsets(fit.radio, sampling)
        stalled = guessed & ((fit.hyper.noise > 0.5) | fades | (crowded & (table.size > CONFIG.few_paths)))
        following = jnp.where(
            refuted, int(Hypothesis.GUESS_REFUTED), jnp.where(stalled, int(Hypothesis.IN_STEP), following)
        )
        tested = search.tries(Hypothesis.OPEN) & fit.radio.fits_samples & ~search.fit.radio.fits_samples
        following = jnp.where(tested & doubt, int(Hypothesis.STEADY), following)
    if problem.uses(*OVER_TIME):
        best = best._replace(merged=_merged(best.fit.table, sampling))
        last = (following == int(Hypothesis.NONE_LEFT)) & fresh & ~search.tries(Hypothesis.MERGED)
        last &= ~mostly_unresolved(best.fit._replace(table=best.merged), sampling)  # as the rays of clusters are
        following = jnp.where(last & (best.merged.size < best.fit.table.size), int(Hypothesis.MERGED), following)
    return best._replace(next=following)


@stage
def _any_left(search: Search) -> Bool[Array, ""]:
    return ~search.tries(Hypothesis.NONE_LEFT)


def solve(problem: Problem, start: Fit, effort: Effort) -> tuple[Fit, Int[Array, ""]]:
    """Improve a compacted fit until the objective stops falling. Also returns its `Status`."""
    search, trends, fresh = _untried(problem, start)
    filtered, synchronised = initial_radio(problem, start.radio, fresh)
    start, search = start._replace(radio=filtered), search._replace(fit=start._replace(radio=synchronised))

    def run(search: Search) -> Search:
        state, tests = _begun(problem, start, search)
        state = repeat(
            lambda x: _going(problem, x, search), lambda x: iterated(problem, x, effort, trends, tests), state
        )
        return _judged(problem, state, search, start.radio, fresh)

    return repeat(_any_left, run, search)[:2]
