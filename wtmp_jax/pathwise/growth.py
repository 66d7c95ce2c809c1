"""Adds paths to a table: those that the pursuit proposes, twins, and twins that only shake a tangle."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._stages import stage
from ..estimation.polar import PolarGrid, PolarSearch
from ..model.paths import MOST_RICH, PathSet
from ..model.sampling import Sampling
from .detection import most_proposals, propose
from .evidence import isolation
from .settings import Recipe, is_tiny
from .state import Fit, Table, fresh_rows
from .task import Task
from .ties import FEW, loosened
from .visit import Pass

UNSETTLED = 0.3  # of the energy of the radio's last step: a weaker proposal may be no more than its wake
_NEW = 64  # paths a round, at most
_WEAKEST = 0.02  # of a round's strongest proposal: weaker ones wait, as they may be its side lobes
_SLACK = 1e-3  # the same, for the polish of few paths: an iteration costs them far less than another round
_CALM = 10.0  # prices: twins wait until the pursuit finds nothing stronger, or they would grow out of the history
_TANGLED = 0.02  # the isolation below which a path may sit in a local minimum
_RIDGE = 1.0


class Proposals(NamedTuple):
    paths: PathSet
    energy: Array  # that each would explain

    @classmethod
    def none(cls, task: Task, fit: Fit, recipe: Recipe) -> "Proposals":
        count = most_proposals(task.sampling, task.band, recipe)
        paths = fit.table.paths.rows(jnp.zeros(count, int))
        return cls(paths, jnp.zeros_like(paths.terms.delay))


@stage
def proposals(task: Task, fit: Fit, at_sites: Array, *, grid: PolarGrid, recipe: Recipe, irregular: bool) -> Proposals:
    (table, beliefs, _), sampling = fit, task.weighted(fit)
    wary, search = table.size < jnp.where(table.paths.rich.any(), 2 * FEW, FEW), PolarSearch(grid, sampling.aperture)
    if is_tiny(sampling.aperture):  # every path is a neighbour there, and only the lobes of a pattern make false ones
        wary &= sampling.pattern.irregular
    terms, energy = propose(at_sites, sampling, task.band, search, fit, wary, recipe, irregular)
    paths = PathSet.plain(terms, jnp.zeros_like(table.paths.gains, shape=(len(energy), task.channels)))
    return Proposals(paths._replace(moves=paths.moves | (beliefs.moves & wary)), energy)


def tangled(fit: Fit, sampling: Sampling, recipe: Recipe) -> Array:
    table = fit.table
    return table.active & ~table.paths.rich & (isolation(table, fit.beliefs, sampling) < _TANGLED) & recipe.annealing


def _inserted(fit: Fit, paths: PathSet, wanted: Array, sampling: Sampling, recipe: Recipe) -> Table:
    """Append the wanted paths to a table whose active rows come first."""
    table = fit.table
    room = jnp.cumsum(paths.rich & wanted) <= MOST_RICH - jnp.sum(table.paths.rich)
    paths = paths.only(jnp.zeros_like(wanted))
    paths = paths._replace(moves=paths.moves & room, shade_axis=jnp.where(room, paths.shade_axis, -1))
    place = jnp.where(wanted, table.size + jnp.cumsum(wanted) - 1, len(table.active))
    return table.put(place, loosened(fresh_rows(paths, wanted, fit.beliefs), paths.moves, sampling, recipe))


def grown(
    task: Task, fit: Fit, found: Proposals, open_: Array, shaking: Array, turn: Array, recipe: Recipe
) -> tuple[Table, Pass]:
    """The table with the new paths of this `turn`, and the rules for polishing it. Twins need it to be `open_`."""
    (table, beliefs, _), sampling, price = fit, task.weighted(fit), task.price(fit)
    strongest, row = jnp.max(found.energy), jnp.arange(len(table.active))
    least = jnp.maximum(jnp.maximum(1.2 * price, _WEAKEST * strongest), UNSETTLED * beliefs.unsettled)
    calm = table.active & open_ & (strongest < _CALM * price) & recipe.twins
    twins = table.with_terms(table.terms.like(table.terms.values + table.twin.values)).paths
    energy = jnp.concatenate([found.energy, jnp.where(calm, 1.5 * table.twin_energy, 0)])
    energy, best = lax.top_k(energy, min(_NEW, len(energy)))
    strongest = energy[0]

    # Half of the tangled paths get a twin that they did not ask for: another half each round.
    chosen = (row.astype(price.dtype) * 0.618034 + turn.astype(price.dtype) * 0.414214) % 1 < 0.5
    shaken = tangled(fit, task.sampling, recipe) & chosen & (strongest < 3 * _CALM * price) & open_ & shaking
    shaken, hosts = lax.top_k(
        (shaken & (UNSETTLED * beliefs.unsettled < price)).astype(price.dtype), min(_NEW, len(row))
    )

    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), found.paths, twins)
    index, wanted = jnp.concatenate([best, len(found.energy) + hosts]), jnp.concatenate([energy > least, shaken > 0])
    forced = row >= table.size + jnp.sum(energy > least)
    table = _inserted(fit, both.rows(index), wanted, sampling, recipe)
    slack = jnp.where(table.size < FEW, _SLACK * strongest, _WEAKEST * strongest)
    tolerance = jnp.maximum(price / task.threshold, slack)
    noise, price, tolerance = (x / sampling.pattern.filled for x in (beliefs.noise, price, tolerance))
    rules = Pass(
        sampling, beliefs.physics, noise, price, tolerance, forced, jnp.full_like(noise, _RIDGE * recipe.gain_prior)
    )
    return table._replace(twin_energy=jnp.zeros_like(table.twin_energy)), rules
