"""One pass over the restless paths, a group at a time: polish, prune, and anneal where a twin was forced in."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._numerics import abs2, eps
from .appraisal import appraise, redundant
from .groups import Window, gather
from .model import DELAY, Sampling
from .polish import Problem, combine, polish, time_features
from .state import Table

_SMALL, _USUAL, _LARGE = 8, 32, 64  # paths polished together: lone ones, a cluster, and clusters that overlap
_ITERATIONS, _PRUNINGS = 5, 2
_RIDGE = 4.0  # a gain's prior power is its group's mean over this
_HEAT, _COOLING = 2000.0, 2  # annealing starts from this many times the ridge, and undoes that in so many steps


class Terms(NamedTuple):
    """What holds throughout a pass. All but `forced` are energies."""

    noise: Array  # of one entry
    price: Array  # what a path must explain
    tolerance: Array  # a smaller gain is not worth an iteration
    forced: Array  # [path]: twins that were put in only to shake a tangle out of a local minimum


def _settle(problem: Problem, terms: Terms, anneal: Array) -> tuple[Table, Array]:
    """Polish and prune by turns. Returns the rows and the residual."""

    def turn(state: tuple[Table, Array, Array, Array]) -> tuple[Table, Array, Array, Array]:
        group, _, _, turns = state
        heat = _HEAT ** (jnp.maximum(-turns, 0).astype(group.ridge.dtype) / _COOLING)
        posed = problem._replace(group=group._replace(ridge=problem.group.ridge * heat))
        point, normal, converged = polish(posed, terms.tolerance, _ITERATIONS)
        rows, worth = appraise(posed, point, normal)
        drop = redundant(point, rows.active, worth, terms.price) & (turns >= 0) & (turns < _PRUNINGS)
        rows = rows._replace(active=rows.active & ~drop, restless=rows.active & ~drop & ~converged)
        return rows, point.residual, drop.any() | (turns < 0), turns + 1

    start = problem.group, problem.data, jnp.ones((), bool), jnp.where(anneal, -_COOLING, 0)
    return lax.while_loop(lambda state: state[2], turn, start)[:2]


def _improve(
    group: Table, before: Array, sampling: Sampling, window: Window, terms: Terms, anneal: Array, gain_prior: bool
) -> tuple[Table, Array]:
    """The group's new rows, and what the residual `before` in its window becomes."""
    active, noise = group.active, terms.noise
    gains = jnp.where(active[:, None], group.gains, 0)
    own = combine(sampling.space(group.paths), time_features(sampling, window, group.paths)[:, 0], gains)
    data = before + own

    # A prior on the gains stops near-twins from taking huge ones that cancel over the history and not beyond.
    count = jnp.sum(active, dtype=noise.dtype)
    signal = jnp.maximum(jnp.sum(data**2) - noise * data.size / 2, jnp.sum(own**2)) + terms.price * count
    share = _RIDGE * noise * count * gains.shape[1] / signal if gain_prior else 0
    ridge = sampling.entries * jnp.maximum(share, 8 * eps(noise))
    paths = group.paths.at[:, :DELAY].set(sampling.aperture.unwrap(group.paths[:, :DELAY]))
    paths = jnp.where(group.stiffness >= 1e5 * (group.information + sampling.resolution[None] ** 2), group.mean, paths)
    start = group._replace(paths=paths, gains=gains, ridge=jnp.full_like(group.ridge, ridge))
    rows, after = _settle(Problem(sampling, window, data, start, noise), terms, anneal)

    def cost(table: Table, residual: Array) -> Array:
        prior = noise / 2 * jnp.sum(table.stiffness * (table.paths - table.mean) ** 2, 1)
        each = ridge * jnp.sum(abs2(table.gains), 1) + prior + terms.price
        return jnp.sum(residual**2) + jnp.sum(jnp.where(table.active, each, 0))

    old = group._replace(active=active & jnp.any(gains != 0, 1), restless=jnp.zeros_like(active))
    undo = (anneal & ~(cost(rows, after) < cost(old, before))) | ~jnp.isfinite(jnp.sum(after))
    rows, after = jax.tree.map(partial(jnp.where, undo), (old, before), (rows, after))
    changed = jnp.sum((after - before) ** 2) > 100 * terms.tolerance  # the neighbours will answer that
    return rows._replace(restless=rows.active & (rows.restless | changed)), after


def visit_all(
    table: Table, residual: Array, sampling: Sampling, window: Window, terms: Terms, gain_prior: bool
) -> Table:
    def visit(state: tuple[Table, Array, Array]) -> tuple[Table, Array, Array]:
        table, waiting, residual = state
        members, moved = gather(table, waiting, sampling, window, _USUAL, _LARGE)
        group = table.rows(members)
        group = group._replace(active=group.active & (members < len(waiting)))
        anneal = jnp.any(group.active & (terms.forced & waiting)[members])
        before = moved.project(residual)

        def improve(size: int) -> tuple[Table, Array]:
            rows, after = _improve(group.rows(slice(size)), before, sampling, moved, terms, anneal, gain_prior)
            return group.put(slice(size), rows), after

        fitting = jnp.sum(group.size > jnp.asarray([_SMALL, _USUAL]))
        rows, after = lax.switch(fitting, [partial(improve, size) for size in (_SMALL, _USUAL, _LARGE)])
        residual += moved.expand(after - before, residual.shape)
        return table.put(members, rows), waiting.at[members].set(False, mode="drop"), residual

    return lax.while_loop(lambda state: state[1].any(), visit, (table, table.restless, residual))[0]
