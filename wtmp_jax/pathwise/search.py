"""Runs the rounds to their end, and once more from another belief about motion if the result is in doubt.

Rays that beat within a cluster can pass for one that moves, and the reverse. Either mistake leaves much of the
power in a crowd of paths that can hardly be told apart. The two searches then compete by their posteriors.
Clusters can also pass for a free clock. The offsets that are then fitted are smooth, and the search starts again.
If instead the fit stalls on that guess, a search without it competes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import times
from .._stages import light_stage, repeat, when
from ..model.paths import MOST_RICH
from ..model.radio import passing
from ..model.sampling import Sampling
from .causes import shows_motion
from .groups import separation
from .rounds import Effort, Round, one_round
from .settings import Settings, recipe_of
from .state import Fit, Hardware, Table
from .subbands import with_subbands
from .synchrony import synchronised
from .task import Task

_CROWD_RAD, _CROWD_SHARE = 3.0, 0.3  # three paths this near are a crowd; crowds with this much of the power are a doubt
_RIVAL_ROWS = 5  # plain paths for each of the first search, past which a plain search has lost
_RICH_PRICE = 0.25  # of that of a path: it has a few more unknowns, under tight priors
_OCCAM = 3.0  # nats for each factor e in the energy of a path: about half its real unknowns
_LEAST_TO_SYNCHRONISE = 4  # samples
_LEAST_FOR_SUBBANDS = 12  # tones
_SMOOTH = 0.95  # the mean cosine of the second differences of a phase
_STALLED = 0.5  # of the power, left unexplained
_MIMICRY = 0.25  # paths for each true one and each sample: so many come near to standing in for any clock
_MANY = 96  # plain paths: so many come from clusters, and not from a few sources that move


class _Attempt(NamedTuple):
    best: Fit
    score: Array
    plain: Array  # the next search looks for no cause...
    moving: Array  # ...or starts from the belief that sources move...
    unguessed: Array  # ...or without the guess at a free clock
    going: Array

    @property
    def rival(self) -> Array:
        return self.plain | self.moving | self.unguessed


def _in_step(radio: Hardware, sampling: Sampling) -> Array:
    """Whether the samples' offsets are so smooth that the paths could have them instead."""
    x = times(passing(radio.sample_gain, radio.sample_delay, sampling.tones), sampling.slot_weight[:, None])
    bends = x[2:] * x[:-2] * x[1:-1].conj() ** 2
    return jnp.sum(bends.real) > _SMOOTH * jnp.sum(jnp.abs(bends))


def _crowded(table: Table, chosen: Array, sampling: Sampling) -> Array:
    power, index = lax.top_k(jnp.where(chosen, table.power, 0), min(MOST_RICH, len(chosen)))
    terms = table.rows(index).terms
    near = (jnp.sum(separation(terms, terms, sampling).values ** 2, 2) < _CROWD_RAD**2) & (power > 0)[None]
    return jnp.sum(power, where=jnp.sum(near, 1) >= 3) > _CROWD_SHARE * jnp.sum(table.power)


def _rival_score(task: Task, fit: Fit) -> Array:
    """`Task.score` prices every path as one at the threshold. A stronger one pins its unknowns more, and costs more.

    That decides between one moving source and the crowd of strong, fixed ones that fits its history as well.
    """
    table, score = fit.table, task.score(fit)
    strength = jnp.log(jnp.maximum(table.power * task.sampling.entries / task.price(fit), 1))
    rich = jnp.sum(table.paths.rich, dtype=score.dtype)
    return score + _RICH_PRICE * task.threshold * rich + _OCCAM * jnp.sum(strength)


@light_stage
def _untried(start: Fit) -> tuple[_Attempt, Array]:
    """Also whether the start has no paths."""
    no = jnp.zeros((), bool)
    return _Attempt(start, start.beliefs.noise, no, no, no, ~no), ~start.table.active.any()


@light_stage
def _begun(start: Fit, last: _Attempt, *, spreading: bool) -> Round:
    beliefs, radio = start.beliefs, jax.tree.map(partial(jnp.where, last.unguessed), start.radio, last.best.radio)
    physics = beliefs.physics._replace(spreads=beliefs.physics.spreads | (last.moving & spreading))
    return Round.first(
        Fit(start.table, beliefs._replace(moves=beliefs.moves | last.moving, physics=physics), radio), last.plain
    )


@light_stage
def _hopeful(state: Round, last: _Attempt) -> Array:
    most = jnp.where(last.plain, _RIVAL_ROWS, 1) * last.best.table.size
    lost = (last.plain | last.moving) & (state.fit.table.size > most)
    return state.going & ~lost & (state.fit.beliefs.moves | ~last.moving)


@light_stage
def _judged(task: Task, fit: Fit, last: _Attempt, unguessed: Hardware, fresh: Array, *, motion: bool) -> _Attempt:
    table, rich, again = fit.table, fit.table.paths.rich, last.rival
    score = _rival_score(task, fit)
    doubt = ~again & fresh & _crowded(table, rich | ~fit.beliefs.moves, task.sampling)
    plain = doubt & (jnp.sum(table.power, where=rich) > _CROWD_SHARE * jnp.sum(table.power))
    moving = doubt & ~plain & (table.size < _MANY) & (motion and shows_motion(task.sampling))
    mimics = last.unguessed & (table.size > int(_MIMICRY * len(task.sampling.slots)) * last.best.table.size)
    best = jax.tree.map(partial(jnp.where, (again & ~(score < last.score)) | mimics), last.best, fit)
    guessed = ~again & last.best.radio.effects.samples & ~unguessed.effects.samples
    misled = guessed & _in_step(fit.radio, task.sampling)
    best = best._replace(radio=jax.tree.map(partial(jnp.where, misled), unguessed, best.radio))
    stalled = guessed & ~misled & (fit.beliefs.noise > _STALLED)
    sound = ~misled & ~stalled
    return _Attempt(best, score, plain & sound, moving & sound, stalled, plain | moving | ~sound)


def search(
    task: Task, settings: Settings, start: Fit, effort: Effort, watch: Callable[[Fit], None] = lambda _: None
) -> Fit:
    """Improve a compacted fit to data of unit power, until rounds gain nothing. `watch` sees it before each round."""
    sampling, recipe = task.sampling, recipe_of(settings, task.sampling)
    sizes = (
        sampling.pattern.rows.shape[1],
        start.table.paths.gains.shape[1],
        len(sampling.slots),
        2 * len(sampling.tones),
    )
    chex.assert_shape(task.measured.data, sizes)
    first, fresh = _untried(start)
    if recipe.filter and task.band.regular and task.band.size >= _LEAST_FOR_SUBBANDS:
        stepped = partial(with_subbands, task.measured.data, sampling, task.band, start.radio)
        start = start._replace(radio=when(fresh, stepped, start.radio, usual=True))
        first = first._replace(best=start)
    if recipe.sample_offsets and sampling.pattern.combiner is None and len(sampling.slots) >= _LEAST_TO_SYNCHRONISE:
        guess = partial(synchronised, task.measured.data, sampling, task.band, start.radio)
        radio = when(fresh, guess, start.radio, usual=True)
        first = first._replace(best=start._replace(radio=radio))

    def step(state: Round) -> Round:
        watch(state.fit)
        return one_round(task, state, settings, effort)

    def attempt(last: _Attempt) -> _Attempt:
        state = repeat(lambda state: _hopeful(state, last), step, _begun(start, last, spreading=recipe.spreading))
        return _judged(task, state.fit, last, start.radio, fresh, motion=recipe.motion)

    return repeat(lambda last: last.going, attempt, first).best
