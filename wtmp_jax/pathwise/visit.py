"""One pass over the restless paths, a group at a time: polish, prune, and anneal where a twin was forced in."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import eps, split
from .._stages import choose, heavy_stage, possible, repeat, stage
from ..model.fisher import by_span, by_user, for_users, from_spans, weighted
from ..model.paths import Physics
from ..model.sampling import Sampling
from .appraisal import appraise, redundant
from .groups import gather
from .polish import Problem, polish
from .state import Table
from .window import Window

_SMALL, _USUAL, _LARGE = 8, 32, 64  # plain paths polished together: lone ones, a cluster, and clusters that overlap
_RICH = 16  # paths polished together if one of them is rich
_ITERATIONS, _RICH_ITERATIONS, _PRUNINGS = 5, 10, 2
_TANGLE_ITERATIONS = 20  # an annealed group is undone unless it wins, and its way down is a long, curved valley
_HEAT, _COOLING = 2000.0, 2  # annealing starts from this many times the ridge, and undoes that in so many steps


class Pass(NamedTuple):
    """What holds throughout a pass."""

    sampling: Sampling
    physics: Physics
    noise: Array  # the energy of one entry
    price: Array  # the energy that a path must explain
    tolerance: Array  # a smaller gain in energy is not worth an iteration
    forced: Array  # [path]: twins that were put in only to shake a tangle out of a local minimum
    ridge: Array  # a gain's prior power is its group's mean over this; 0 is no prior


def _settle(problem: Problem, rules: Pass, anneal: Array) -> tuple[Table, Array]:
    """Polish and prune by turns. Returns the rows and the residual."""

    def turn(state: tuple[Table, Array, Array, Array]) -> tuple[Table, Array, Array, Array]:
        group, _, _, turns = state
        heat = _HEAT ** (jnp.maximum(-turns, 0).astype(group.ridge.dtype) / _COOLING)
        posed = dataclasses.replace(problem, group=group._replace(ridge=problem.group.ridge * heat))
        most = _RICH_ITERATIONS if problem.rich else jnp.where(anneal & (turns >= 0), _TANGLE_ITERATIONS, _ITERATIONS)
        point, normal, converged = polish(posed, rules.tolerance, most)
        rows, worth = appraise(posed, point, normal)
        drop = redundant(point, rows.active, worth, rules.price) & (turns >= 0) & (turns < _PRUNINGS)
        rows = rows._replace(active=rows.active & ~drop, restless=rows.active & ~drop & ~converged)
        return rows, point.residual, drop.any() | (turns < 0), turns + 1

    start = problem.group, problem.data, jnp.ones((), bool), jnp.where(anneal, -_COOLING, 0)
    return lax.while_loop(lambda state: state[2] & (state[3] <= _PRUNINGS), turn, start)[:2]


def _improve(
    group: Table, before: Array, window: Window, rules: Pass, anneal: Array, rich: bool
) -> tuple[Table, Array]:
    """The group's new rows, and what the residual `before` in its window becomes."""
    sampling, noise, active, paths = rules.sampling, rules.noise, group.active, group.paths.only(group.active)
    (_, channels, slots, _), (space, time) = before.shape, window.factors(sampling, paths, rules.physics, rich)
    before, heard = by_span(before, rich, len(time)), split(sampling.pattern.through(space))
    own = for_users(lambda t, gains: heard @ weighted(t[:, :, 0], gains), time, by_user(paths.gains, len(time)))
    data = before + own

    # A prior on the gains stops near-twins from taking huge ones that cancel over the history and not beyond.
    count = jnp.sum(active, dtype=noise.dtype)
    size = data.size / 2 * jnp.mean(sampling.pattern.rows) * jnp.mean(sampling.pattern.cells)
    signal = jnp.maximum(jnp.sum(data**2) - noise * size, jnp.sum(own**2)) + rules.price * count
    share = rules.ridge * noise * count * channels / signal
    ridge = sampling.entries * jnp.maximum(share, 8 * eps(noise))
    terms = paths.terms.with_source(sampling.aperture.unwrap(paths.terms.source))
    pinned = group.stiffness.values >= 1e5 * (group.information.values + sampling.resolution.values[None] ** 2)
    paths = paths._replace(terms=terms.like(jnp.where(pinned, group.mean.values, terms.values)))
    start = group._replace(paths=paths, ridge=jnp.full_like(group.ridge, ridge))
    rows, after = _settle(Problem(sampling, window, rules.physics, data, start, noise, rich), rules, anneal)

    def cost(table: Table, residual: Array) -> Array:
        prior = noise / 2 * jnp.sum(table.stiffness.values * (table.terms.values - table.mean.values) ** 2, 1)
        return jnp.sum(residual**2) + jnp.sum(jnp.where(table.active, ridge * table.power + prior + rules.price, 0))

    old = group._replace(active=active & jnp.any(paths.gains != 0, 1), restless=jnp.zeros_like(active))
    undo = (anneal & ~(cost(rows, after) < cost(old, before))) | ~jnp.isfinite(jnp.sum(after))
    rows, after = jax.tree.map(partial(jnp.where, undo), (old, before), (rows, after))
    changed = jnp.sum((after - before) ** 2) > 100 * rules.tolerance  # the neighbours will answer that
    return rows._replace(restless=rows.active & (rows.restless | changed)), from_spans(after, channels, slots)


def _kinds(rules: Pass) -> list[tuple[int, bool]]:
    """The sizes of the groups that are compiled, and whether each is fitted sample by sample."""
    pattern, one_site = rules.sampling.pattern, len(rules.sampling.site_weight) == 1
    plain = [] if pattern.combiner is not None else [_SMALL, _USUAL] if one_site else [_SMALL, _USUAL, _LARGE]
    return [(size, False) for size in plain] + [(_RICH, True)] * (not one_site or len(pattern.cells) > 1 or not plain)


class _Visit(NamedTuple):
    """A group that has been taken out of the table."""

    members: Array
    group: Table
    window: Window
    before: Array  # the residual in that window
    anneal: Array


class _Progress(NamedTuple):
    table: Table
    waiting: Array
    residual: Array
    going: Array


@stage
def _next_group(progress: _Progress, window: Window, rules: Pass) -> tuple[_Visit, Array, Array]:
    """Also its index among the `_kinds`, and whether it is more than small."""
    (table, waiting, residual, _), kinds = progress, _kinds(rules)
    capacity, largest = len(waiting), max(size for size, _ in kinds)
    members, moved = gather(table, waiting, rules.sampling, window, _USUAL, largest)
    # The first members are the most tightly coupled. A rich one among them makes the group rich.
    special, leading = table.paths.rich[members] & (members < capacity), jnp.arange(largest) < _RICH
    rich = (jnp.any(special & leading) | rules.sampling.pattern.per_sample) & kinds[-1][1]
    members = jnp.where(jnp.where(rich, leading, ~special), members, capacity)
    group = table.rows(members)
    group = group._replace(active=group.active & (members < capacity))
    anneal = jnp.any(group.active & (rules.forced & waiting)[members])
    size = group.active[_SMALL:].any().astype(int) + group.active[_USUAL:].any().astype(int)
    last = len(kinds) - 1
    kind = jnp.where(rich, last, jnp.minimum(size, last))
    return _Visit(members, group, moved, moved.project(residual), anneal), kind, size > 0


def _improved(visit: _Visit, rules: Pass, *, size: int, rich: bool) -> tuple[Table, Array]:
    rows, after = _improve(visit.group.rows(slice(size)), visit.before, visit.window, rules, visit.anneal, rich)
    return jax.tree.map(lambda column, new: column.at[:size].set(new), visit.group, rows), after


_improved_few, _improved_many = stage(_improved), heavy_stage(_improved)


@stage
def _returned(progress: _Progress, visit: _Visit, rows: Table, after: Array, sampling: Sampling) -> _Progress:
    waiting = progress.waiting.at[visit.members].set(False, mode="drop")
    residual = progress.residual + visit.window.expand(after - visit.before, sampling)
    return _Progress(progress.table.put(visit.members, rows), waiting, residual, waiting.any())


def visit_all(table: Table, residual: Array, window: Window, rules: Pass) -> Table:
    def step(progress: _Progress) -> _Progress:
        visit, kind, many = _next_group(progress, window, rules)

        def improved(size: int, rich: bool) -> tuple[Table, Array]:
            size = size if possible(many) else _SMALL  # one program holds no second size of rich groups
            return (_improved_many if rich or size > _SMALL else _improved_few)(visit, rules, size=size, rich=rich)

        ways = [partial(improved, *each) for each in _kinds(rules)]
        return _returned(progress, visit, *choose(kind, ways), rules.sampling)

    return repeat(
        lambda progress: progress.going, step, _Progress(table, table.restless, residual, table.restless.any())
    ).table
