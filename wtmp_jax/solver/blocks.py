"""One sweep of block-coordinate descent over the pending paths.

Paths couple only if they are near each other, so each block is refined and pruned by itself, in its delay subspace and
against the residual that all others leave. Its result is kept only if its part of the objective has not risen.
"""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._numerics import eps, split
from .._stages import choose, repeat, stage, when
from ..model.fisher import by_span, by_user, for_users, from_spans, weighted
from ..model.paths import Physics
from ..model.sampling import Sampling
from .config import CONFIG
from .posterior import posterior, redundant
from .problem import Data
from .state import Table
from .statistics import separation
from .subspace import DelaySubspace, Projected
from .varpro import Block, InSpans, minimise

_PRUNINGS = _COOLINGS = 2  # refinements that may end with dropping paths, and that come before them in annealing


class Sweep(NamedTuple):
    """What holds throughout a sweep."""

    sampling: Sampling
    subspace: DelaySubspace
    physics: Physics
    noise: Float[Array, ""]
    least_energy: Float[Array, ""]  # that a path must explain
    clutter: Float[Array, ""]  # in detection thresholds. Above 1, it has raised both.
    tolerance: Float[Array, ""]  # a smaller fall in cost is not worth a step
    perturbed: Bool[Array, " path"]  # split only to move their block out of a local minimum
    gain_prior: Float[Array, ""]  # 1, or 0 for none


class _Taken(NamedTuple):
    """A block that has been taken out of the table."""

    members: Int[Array, " member"]  # past the table's capacity where unused
    rows: Table
    subspace: DelaySubspace
    residual: Projected
    anneal: Bool[Array, ""]


def _members(table: Table, waiting: Array, free: Array, seed: Array, sampling: Sampling) -> Int[Array, " member"]:
    """Grow a block from the `seed`, always along the tightest coupling, so that its border cuts only weak ones."""
    terms, (_, usual, size) = table.terms, CONFIG.blocks
    handicap = jnp.where(waiting, 0, 2).astype(terms.values.dtype)  # in the units of `distance`

    def grow(state: tuple) -> tuple:
        count, members, newest, distance = state
        gap = separation(terms, terms.like(terms.values[newest][None]), sampling).values[:, 0]
        taken = jnp.isinf(distance) | (jnp.arange(table.capacity) == newest)
        distance = jnp.where(taken, jnp.inf, jnp.minimum(distance, jnp.log(jnp.prod(1 + gap**2, 1)) + handicap))
        return count + 1, members.at[count].set(newest), jnp.argmin(distance), distance

    def growing(state: tuple) -> Array:
        count, _, newest, distance = state
        tight = distance[newest] - handicap[newest] < math.log(1 + CONFIG.tight_rad**2)
        return (count == 0) | ((count < size) & jnp.isfinite(distance[newest]) & ((count != usual) | tight))

    unreached = jnp.where(free, 1 / eps(handicap), jnp.inf).astype(handicap.dtype)
    start = jnp.zeros((), int), jnp.full(size, table.capacity, int), seed, unreached
    return lax.while_loop(growing, grow, start)[1]  # type: ignore[no-any-return]


def _refined_and_pruned(block: Block, sweep: Sweep, anneal: Array) -> tuple[Table, InSpans, Float[Array, ""]]:
    """The rows, their residual, and their cost."""

    def turn(state: tuple) -> tuple:
        rows, *_, turns = state
        tighter = CONFIG.annealing ** (jnp.maximum(-turns, 0).astype(block.ridge.dtype) / _COOLINGS)
        posed = dataclasses.replace(block, rows=rows, ridge=block.ridge * tighter)
        steps = CONFIG.steps * (2 if block.nonstationary else jnp.where(anneal & (turns >= 0), 4, 1))
        point, normal, converged = minimise(posed, sweep.tolerance, steps)
        rows, significance = posterior(posed, point, normal)
        drop = redundant(point, rows.active, significance, sweep.least_energy) & (turns >= 0) & (turns < _PRUNINGS)
        rows = rows.but(active=rows.active & ~drop, pending=rows.active & ~drop & ~converged)
        return rows, point.residual, point.cost, drop.any() | (turns < 0), turns + 1

    start = block.rows, block.data, block.noise, jnp.ones((), bool), jnp.where(anneal, -_COOLINGS, 0)
    return lax.while_loop(lambda state: state[3] & (state[4] <= _PRUNINGS), turn, start)[:3]  # type: ignore[no-any-return]


@stage
def _improved(taken: _Taken, sweep: Sweep, *, size: int, nonstationary: bool) -> tuple[Table, Projected, Array, Array]:
    """The block's new rows, residual and cost, and the ridge of its gains."""
    sampling, noise, rows = sweep.sampling, sweep.noise, taken.rows.rows(slice(size))
    (_, channels, slots, _), pattern = taken.residual.shape, sampling.pattern
    space, time = taken.subspace.factors(sampling, rows.paths, sweep.physics, nonstationary)
    heard, gains = split(pattern.through(space)), by_user(rows.gains, len(time))
    own = for_users(lambda t, g: heard @ weighted(t[:, :, 0], g), time, gains)
    data = by_span(taken.residual, nonstationary, len(time)) + own

    # Each gain has the block's mean power as its prior. Close paths would else take huge gains that cancel over the
    # history and not beyond. At first all of the power counts as noise, so the paths bring their own energy.
    count = jnp.sum(taken.rows.active, dtype=noise.dtype)
    entries = taken.residual.size / 2 * jnp.mean(pattern.rows) * jnp.mean(pattern.cells)
    known = jnp.sum(own**2) + jnp.sum(rows.split_energy, where=rows.active)
    signal = jnp.maximum(jnp.sum(data**2) - noise * entries, known) + sweep.least_energy * count
    ridge = sampling.entries * jnp.maximum(sweep.gain_prior * noise * count * channels / signal, 8 * eps(noise))
    terms = rows.terms.with_source(sampling.aperture.unwrap(rows.terms.source))
    pinned = rows.precision.values >= 1e5 * (rows.information.values + sampling.resolution.values[None] ** 2)
    rows = rows.but(terms=jnp.where(pinned, rows.mean.values, terms.values))
    block = Block(sampling, taken.subspace, sweep.physics, data, rows, ridge, noise, nonstationary)
    rows, residual, cost = _refined_and_pruned(block, sweep, taken.anneal)
    rows = rows.like(jnp.concatenate([rows.values, taken.rows.values[size:]]))
    return rows, from_spans(residual, channels, slots), cost, ridge


class _Progress(NamedTuple):
    table: Table
    waiting: Bool[Array, " path"]
    residual: Data
    going: Bool[Array, ""]


@stage
def _next_block(progress: _Progress, sweep: Sweep, *, by_sample: bool) -> tuple[_Taken, Int[Array, ""]]:
    """The block of the strongest waiting path, and its kind: the index of its size, or one past the last."""
    (table, waiting, residual, _), sampling = progress, sweep.sampling
    seed, delays = jnp.argmax(jnp.where(waiting, table.power, -1)), table.terms.delay
    subspace = sweep.subspace.around(delays[seed], sampling)
    members = _members(table, waiting, table.active & subspace.holds(delays, sampling), seed, sampling)
    rows, used = table.rows(members), members < table.capacity
    # The first members are the most tightly coupled. A nonstationary one among them makes the block of that last kind.
    varying, leading = rows.paths.nonstationary & used, np.arange(len(members)) < CONFIG.nonstationary_block
    nonstationary = (jnp.any(varying & leading) | sampling.pattern.per_sample) & by_sample
    used &= jnp.where(nonstationary, leading, ~varying)
    anneal = jnp.any(used & (sweep.perturbed & waiting)[members])
    rows = rows.but(active=used, gains=jnp.where(used[:, None], rows.gains, 0))
    taken = _Taken(jnp.where(used, members, table.capacity), rows, subspace, subspace.project(residual), anneal)
    size = jnp.max(jnp.where(used, np.searchsorted(CONFIG.blocks, np.arange(len(used)), side="right"), 0))
    return taken, jnp.where(nonstationary, len(CONFIG.blocks), size)


@stage
def _put_back(
    progress: _Progress, taken: _Taken, rows: Table, residual: Projected, cost: Array, ridge: Array, sweep: Sweep
) -> _Progress:
    old = taken.rows.but(active=taken.rows.power > 0, pending=0)  # without the paths that were only candidates
    prior = sweep.noise / 2 * jnp.sum(old.prior_weight.values * (old.terms.values - old.mean.values) ** 2, 1)
    least = sweep.least_energy * old.noise_ratio
    before = jnp.sum(taken.residual**2) + jnp.sum(ridge * old.power + prior + least, where=old.active)
    after = cost + jnp.sum(least, where=rows.active)
    # The sums have rounding errors, and priors that have just moved can cost a little.
    kept = after < before + jnp.where(taken.anneal, 0, sweep.least_energy + 100 * eps(cost) * before)
    change = jnp.where(kept, residual - taken.residual, 0)
    large = jnp.sum(change**2) > 100 * sweep.tolerance  # the neighbours will answer that
    rows = rows.like(jnp.where(kept, rows.marked(large).but(ridge=ridge).values, old.values))
    waiting = progress.waiting & jnp.all(jnp.arange(len(progress.waiting))[:, None] != taken.members[None], 1)
    whole = progress.residual  # which nothing reads after the last block
    residual = when(waiting.any(), lambda: whole + taken.subspace.expand(change, sweep.sampling), whole)
    return _Progress(progress.table.put(taken.members, rows), waiting, residual, waiting.any())


def swept(table: Table, waiting: Array, going: Array, residual: Data, sweep: Sweep, by_sample: bool) -> Table:
    """Refine every `waiting` path once. `going` says whether there is any."""

    def step(progress: _Progress) -> _Progress:
        taken, kind = _next_block(progress, sweep, by_sample=by_sample)
        kinds = [(size, False) for size in CONFIG.blocks] * (sweep.sampling.pattern.combiner is None)
        kinds += [(CONFIG.nonstationary_block, True)] * by_sample
        ways = [partial(_improved, taken, sweep, size=size, nonstationary=varying) for size, varying in kinds]
        return _put_back(progress, taken, *(choose(kind, ways) if len(ways) > 1 else ways[0]()), sweep)

    return repeat(lambda progress: progress.going, step, _Progress(table, waiting, residual, going)).table
