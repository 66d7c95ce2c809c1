"""Runs the rounds to their end, and once more from another belief about motion if the result is in doubt.

Rays that beat within a cluster can pass for one that moves, and the reverse. Either mistake leaves much of the
power in a crowd of paths that can hardly be told apart. The two searches then compete by their posteriors.
"""

from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import join
from ..model.lattice import Lattice
from ..model.paths import MOST_RICH
from ..model.sampling import Sampling
from .causes import shows_motion
from .groups import separation
from .measured import Measured, kept
from .rounds import Effort, Round, Rounds
from .settings import Settings
from .state import Fit, Table
from .synchrony import synchronised

_CROWD_RAD, _CROWD_SHARE = 3.0, 0.3  # three paths this near are a crowd; crowds with this much of the power are a doubt
_RIVAL_ROWS = 5  # plain paths for each of the first search, past which a plain search has lost
_RICH_PRICE = 0.25  # of that of a path: it has a few more unknowns, under tight priors
_LEAST_TO_SYNCHRONISE = 4  # samples
_MANY = 96  # plain paths: so many come from clusters, and not from a few sources that move


class _Attempt(NamedTuple):
    best: Fit
    score: Array
    plain: Array  # the next search looks for no cause...
    moving: Array  # ...or starts from the belief that sources move
    going: Array


def _crowded(table: Table, chosen: Array, sampling: Sampling) -> Array:
    power, index = lax.top_k(jnp.where(chosen, table.power, 0), min(MOST_RICH, len(chosen)))
    terms = table.rows(index).terms
    near = (jnp.sum(separation(terms, terms, sampling).values ** 2, 2) < _CROWD_RAD**2) & (power > 0)[None]
    return jnp.sum(power, where=jnp.sum(near, 1) >= 3) > _CROWD_SHARE * jnp.sum(table.power)


def search(
    measured: Measured,
    sampling: Sampling,
    band: Lattice,
    settings: Settings,
    start: Fit,
    effort: Effort,
) -> Fit:
    """Improve a compacted fit to data of unit power, until rounds gain nothing."""
    sizes = sampling.pattern.rows[0], start.table.paths.gains[0], sampling.slots
    chex.assert_shape(measured.data, (*map(len, sizes), 2 * len(sampling.tones)))
    rounds, no = Rounds(measured, sampling, band, settings, effort), jnp.zeros((), bool)
    recipe = rounds.recipe
    if recipe.sample_offsets and sampling.pattern.combiner is None and len(sampling.slots) >= _LEAST_TO_SYNCHRONISE:
        data, radio = join(kept(measured.data, sampling)), start.radio
        radio = lax.cond(start.table.active.any(), lambda: radio, lambda: synchronised(data, sampling, band, radio))
        start = start._replace(radio=radio)

    def attempt(last: _Attempt) -> _Attempt:
        beliefs, again = start.beliefs, last.plain | last.moving
        physics = beliefs.physics._replace(spreads=beliefs.physics.spreads | (last.moving & recipe.spreading))
        begin = Fit(start.table, beliefs._replace(moves=beliefs.moves | last.moving, physics=physics), last.best.radio)
        most = jnp.where(again, jnp.where(last.plain, _RIVAL_ROWS, 1) * last.best.table.size, len(start.table.active))

        def hopeful(state: Round) -> Array:
            return state.going & (state.fit.table.size <= most) & (state.fit.beliefs.moves | ~last.moving)

        fit = lax.while_loop(hopeful, rounds.one_round, Round.first(begin, last.plain)).fit
        table, rich = fit.table, fit.table.paths.rich
        score = rounds.score(fit) + _RICH_PRICE * rounds.threshold * jnp.sum(rich, dtype=last.score.dtype)
        doubt = ~again & ~start.table.active.any() & _crowded(table, rich | ~fit.beliefs.moves, sampling)
        plain = doubt & (jnp.sum(table.power, where=rich) > _CROWD_SHARE * jnp.sum(table.power))
        moving = doubt & ~plain & (table.size < _MANY) & (recipe.motion and shows_motion(sampling))
        best = jax.tree.map(partial(jnp.where, again & ~(score < last.score)), last.best, fit)
        return _Attempt(best, score, plain, moving, plain | moving)

    return lax.while_loop(lambda last: last.going, attempt, _Attempt(start, start.beliefs.noise, no, no, ~no)).best
