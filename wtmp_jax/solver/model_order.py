"""Adds paths to the table: candidates from the residual, and halves split from known paths.

They enter without a gain. The sweep then keeps each only if it explains more than the detection threshold.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..model.paths import MOST_NONSTATIONARY, PathSet
from .config import CONFIG
from .detection import Candidates
from .priors import with_tails, with_wide_priors
from .problem import Problem
from .state import Fit, Table
from .statistics import isolation

RADIO_LEFTOVER = (
    0.3  # of the energy of the radio's last step: a weaker candidate may be no more than what that step has left
)
ADMITTED = 1.2  # thresholds: a weaker candidate does not join the table
QUIET = 10.0  # thresholds: splits wait until no candidate is stronger, or they would fit what those explain


def unresolved(problem: Problem, fit: Fit) -> Bool[Array, " path"]:
    """The paths that annealing may move out of a local minimum."""
    coupled = isolation(fit, problem.sampling) < CONFIG.unresolved
    return fit.table.active & ~fit.table.paths.nonstationary & coupled & problem.uses("annealing")


def grown(
    problem: Problem, fit: Fit, found: Candidates, split: Bool[Array, ""], anneal: Bool[Array, ""], done: Int[Array, ""]
) -> tuple[Table, Bool[Array, " path"], Float[Array, ""]]:
    """The table with its new paths, which of those only perturb their block, and the strongest one's energy.

    The table must be compacted, after so many iterations `done`.
    """
    (table, hyper, _), least, row = fit, problem.least_energy(fit), jnp.arange(fit.table.capacity)
    strongest, leftover = jnp.max(found.energy), RADIO_LEFTOVER * hyper.radio_step
    floor = jnp.maximum(jnp.maximum(ADMITTED * least, CONFIG.weakest_candidate * strongest), leftover)
    quiet = table.active & split & (strongest < QUIET * least) & problem.uses("twins")
    energy = jnp.concatenate([found.energy, jnp.where(quiet, 1.5 * table.split_energy, 0)])
    energy, best = lax.top_k(energy, min(CONFIG.new_paths, len(energy)))

    # Half of the unresolved paths are split whatever that would explain: another half in each iteration.
    half = (row.astype(least.dtype) * 0.618034 + done.astype(least.dtype) * 0.414214) % 1 < 0.5
    perturb = unresolved(problem, fit) & half & split & anneal & (energy[0] < 3 * QUIET * least) & (leftover < least)
    perturb, hosts = lax.top_k(perturb.astype(least.dtype), min(CONFIG.new_paths, len(row)))

    index, wanted = jnp.concatenate([best, len(found.energy) + hosts]), jnp.concatenate([energy > floor, perturb > 0])
    fresh, parents = index < len(found.energy), table.rows(jnp.maximum(index - len(found.energy), 0))
    terms = jnp.where(fresh[:, None], found.terms.values[index], parents.terms.values + parents.split.values)
    paths = PathSet(
        table.terms.like(terms),
        parents.gains,
        jnp.where(fresh, found.moves, parents.moves),
        jnp.where(fresh[:, None], -1, parents.effect_axis),
    )
    room = jnp.cumsum(paths.nonstationary & wanted) <= MOST_NONSTATIONARY - jnp.sum(table.paths.nonstationary)
    paths = paths._replace(moves=paths.moves & room, effect_axis=jnp.where(room[:, None], paths.effect_axis, -1))
    rows = Table.new(paths, wanted, hyper)
    # A candidate is known to about a radian, and a half as well as the path that it is split from.
    known = jnp.where(fresh[:, None], problem.sampling.resolution.values[None] ** 2, parents.information.values)
    width = with_tails(rows.terms, rows.terms.like(known), rows.mean, rows.terms.like(rows.precision.values**-0.5))
    promised = jnp.where(table.size == 0, jnp.pad(energy, (0, len(hosts))), 0)
    rows = with_wide_priors(problem, rows.but(precision=width.values**-2, split_energy=promised), paths.moves)
    place = jnp.where(wanted, table.size + jnp.cumsum(wanted) - 1, table.capacity)
    return table.but(split_energy=0).put(place, rows), row >= table.size + jnp.sum(energy > floor), energy[0]
