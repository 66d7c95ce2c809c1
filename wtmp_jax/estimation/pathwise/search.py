"""The rounds of the path-wise fit: propose, polish, prune, and learn the priors."""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._numerics import eps, times
from ...channel import Link
from ..polar import PolarGrid, PolarSearch
from .detection import propose
from .groups import Window
from .model import RATE, Sampling, render, split, squint_terms
from .priors import isolation, learn, off_their_pins
from .state import Beliefs, Fit, Table, fresh_rows
from .visit import Terms, visit_all

_NEW = 64  # paths a round, at most
_WEAKEST = 0.02  # of a round's strongest proposal: weaker ones wait, as they may be its side lobes
_CALM = 10.0  # prices: twins wait until the pursuit finds nothing stronger, or they would grow out of the history
_TANGLED = 0.008  # the isolation below which a path may sit in a local minimum


class Recipe(NamedTuple):
    """The ingredients that an ablation can leave out."""

    refinement: bool
    pencil: bool
    twins: bool
    annealing: bool
    gain_prior: bool
    delay_drift: bool
    doppler_rate: bool
    squint: bool


class Effort(NamedTuple):
    """How hard to search. A tracker that meets no surprise gets by with one round, often without pursuit."""

    rounds: Array | int
    routine: Array | bool = False  # stop after one round, unless the start fits worse than it used to
    pursue: Array | bool = True


class _Round(NamedTuple):
    fit: Fit
    done: Array
    score: Array  # the negative log posterior before the last round
    idle: Array  # rounds in a row that gained nothing
    going: Array


def _insert(table: Table, beliefs: Beliefs, paths: Array, energy: Array, least: Array | float) -> Table:
    """Append the strongest proposals to a compacted table."""
    energy, order = lax.top_k(energy, min(_NEW, len(energy)))
    wanted = energy > least
    gains = jnp.zeros_like(table.gains, shape=(len(order), table.gains.shape[1]))
    place = jnp.where(wanted, table.size + jnp.arange(len(order)), len(table.active))
    return table.put(place, fresh_rows(paths[order], wanted, beliefs, gains))


def _weigh_squint(fit: Fit, sampling: Sampling, residual: Array) -> tuple[Fit, Array]:
    """Keep beam squint in the model if its first-order term explains more than noise would."""
    table, beliefs = fit
    first = render(sampling, table.paths, table.gains, table.size, 1, 2)
    size = jnp.sum(first**2)
    present = jnp.sum(first * residual) + jnp.where(beliefs.squints, size, 0)
    squints = 2 * present - size > 4 * beliefs.noise
    residual -= (squints.astype(size.dtype) - beliefs.squints.astype(size.dtype)) * first
    table = table._replace(restless=table.restless | (table.active & (squints != beliefs.squints)))
    return Fit(table, beliefs._replace(squints=squints)), residual


def search(
    data: Array, sampling: Sampling, link: Link, grid: PolarGrid, recipe: Recipe, start: Fit, effort: Effort
) -> Fit:
    """Improve a compacted fit to data[site, channel, slot, tone], of unit power, until rounds gain nothing."""
    sizes = sampling.site_weight, start.table.gains[0], sampling.slots, sampling.tones
    chex.assert_shape(data, tuple(map(len, sizes)))
    data = split(times(data, sampling.slot_weight[None, None, :, None]))
    polar, window = PolarSearch(grid, sampling.aperture), Window.around_zero(sampling)
    channels, real, row = data.shape[1], data.dtype, jnp.arange(len(start.table.active))
    entries = sampling.entries * channels
    surprise = math.log(4 * data.size / channels) + 6  # the strongest noise atom stays below this tail of its gamma law
    threshold = channels - 1 + math.sqrt(2 * (channels - 1) * surprise) + surprise

    def tangled(table: Table, beliefs: Beliefs) -> Array:
        return table.active & (isolation(table, beliefs, sampling) < _TANGLED) & recipe.annealing

    def one_round(state: _Round) -> _Round:
        table, beliefs = state.fit
        count, orders = table.size.astype(real), jnp.where(beliefs.squints, squint_terms(link), 1)
        residual = data - render(sampling, table.paths, table.gains, table.size, 0, orders)
        freedom = jnp.maximum(entries - count * (channels + 3), entries / 4)
        noise = jnp.maximum(jnp.sum(residual**2) / freedom, eps(data) ** 1.25)
        price = jnp.maximum(threshold * noise, 0.1 * eps(data) * entries)
        routine = effort.routine & (state.done == 0) & (noise < 1.1 * beliefs.noise)
        pursue = effort.pursue | ~routine | (noise > 1.02 * beliefs.noise)
        beliefs = beliefs._replace(noise=noise)
        if recipe.squint:
            (table, beliefs), residual = _weigh_squint(Fit(table, beliefs), sampling, residual)

        pursuit = jax.jit(
            lambda: propose(residual, sampling, link._band.lattice, polar, noise, recipe.refinement, recipe.pencil)
        )
        nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), pursuit.eval_shape())
        paths, energy = lax.cond(pursue, pursuit, lambda: nothing)
        least = jnp.maximum(1.2 * price, _WEAKEST * jnp.max(energy))
        twin_energy = jnp.where(
            table.active & (jnp.max(energy) < _CALM * price) & recipe.twins, 1.5 * table.twin_energy, 0
        )
        twins, energy = table.paths + table.twin, jnp.concatenate([energy, twin_energy])
        # Half of the tangled paths get a twin that they did not ask for: another half each round.
        chosen = (row.astype(real) * 0.618034 + state.done.astype(real) * 0.414214) % 1 < 0.5
        shaken = tangled(table, beliefs) & chosen & (jnp.max(energy) < 3 * _CALM * price) & ~routine
        table = _insert(
            table, beliefs, jnp.concatenate([paths.at[:, RATE].set(beliefs.mean[RATE]), twins]), energy, least
        )
        forced = row >= table.size
        table = _insert(table, beliefs, twins, shaken.astype(real), 0.5)

        finest = price / threshold
        terms = Terms(noise, price, jnp.maximum(finest, _WEAKEST * jnp.max(energy)), forced)
        table = table._replace(twin_energy=jnp.zeros_like(twin_energy))
        table = visit_all(table, residual, sampling, window, terms, recipe.gain_prior)
        table = table._replace(restless=table.restless | (table.active & (terms.tolerance > 1.5 * finest)))
        table, beliefs = learn(table.compacted(), beliefs, sampling, recipe.delay_drift, recipe.doppler_rate)

        score = entries * jnp.log(noise) + threshold * count
        idle = jnp.where(state.score - score < threshold * (0.5 + 0.002 * count), state.idle + 1, 0)
        going = (table.restless.any() & (idle < 2)) | (
            jnp.any(tangled(table, beliefs) | off_their_pins(table)) & (idle < 3)
        )
        return _Round(
            Fit(table, beliefs), state.done + 1, score, idle, going & ~routine & (state.done + 1 < effort.rounds)
        )

    zero = jnp.zeros((), int)
    begin = _Round(start, zero, jnp.full((), jnp.inf, real), zero, jnp.ones((), bool))
    return lax.while_loop(lambda state: state.going, one_round, begin).fit
