"""The rounds of the path-wise fit: weigh the simple causes, propose, polish, prune, and learn the priors."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import eps, split, times, zeros_like_result
from ..estimation.polar import PolarSearch
from ..model.lattice import Lattice
from ..model.paths import MOST_RICH, PathSet
from ..model.render import needed_terms, render
from ..model.sampling import Sampling
from .causes import Probe, weigh
from .detection import propose
from .evidence import isolation
from .groups import Window
from .priors import learn, off_their_pins
from .settings import Recipe, Settings, recipe_of
from .state import Fit, Table, fresh_rows
from .ties import FEW, loosened
from .visit import Pass, visit_all

_NEW = 64  # paths a round, at most
_WEAKEST = 0.02  # of a round's strongest proposal: weaker ones wait, as they may be its side lobes
_CALM = 10.0  # prices: twins wait until the pursuit finds nothing stronger, or they would grow out of the history
_TANGLED = 0.008  # the isolation below which a path may sit in a local minimum
_FINISHING = 6  # rounds that only polish rich paths in double precision, until their derivatives are smooth


class Effort(NamedTuple):
    """How hard to search. A tracker that meets no surprise gets by with one round, often without pursuit."""

    routine: Array | bool = False  # stop after one round, unless the start fits worse than it used to
    pursue: Array | bool = True


class Round(NamedTuple):
    fit: Fit
    done: Array
    score: Array  # the negative log posterior before the last round
    idle: Array  # rounds in a row that gained nothing
    hushed: Array  # a cause has just been found, and gets a polish before any path is added
    finishing: Array  # rounds of polish that are left after the search
    going: Array
    plain: Array  # no cause is looked for

    @classmethod
    def first(cls, fit: Fit, plain: Array) -> "Round":
        zero, no = jnp.zeros((), int), jnp.zeros((), bool)
        return cls(fit, zero, jnp.full_like(fit.beliefs.noise, jnp.inf), zero, no, zero, ~no, plain)


def _insert(fit: Fit, paths: PathSet, energy: Array, least: Array | float, sampling: Sampling, recipe: Recipe) -> Table:
    """Append the strongest proposals to a table whose active rows come first."""
    table, (energy, order) = fit.table, lax.top_k(energy, min(_NEW, len(energy)))
    paths, wanted = paths.rows(order), energy > least
    room = jnp.cumsum(paths.rich) <= MOST_RICH - jnp.sum(table.paths.rich)
    paths = paths.only(jnp.zeros_like(wanted))
    paths = paths._replace(moves=paths.moves & room, shade_axis=jnp.where(room, paths.shade_axis, -1))
    place = jnp.where(wanted, table.size + jnp.arange(len(order)), len(table.active))
    return table.put(place, loosened(fresh_rows(paths, wanted, fit.beliefs), paths.moves, sampling, recipe))


def _weigh_squint(fit: Fit, residual: Array, first: Array) -> tuple[Fit, Array]:
    """Keep beam squint in the model if its `first` term explains more than noise would."""
    table, beliefs = fit
    size, before = jnp.sum(first**2), beliefs.physics.squints
    squints = 2 * (jnp.sum(first * residual) + jnp.where(before, size, 0)) - size > 4 * beliefs.noise
    residual -= (squints.astype(size.dtype) - before.astype(size.dtype)) * first
    table = table._replace(restless=table.restless | (table.active & (squints != before)))
    return Fit(table, beliefs._replace(physics=beliefs.physics._replace(squints=squints))), residual


class Rounds:
    """The steps of a round, and what they share."""

    def __init__(self, data: Array, sampling: Sampling, band: Lattice, settings: Settings, effort: Effort) -> None:
        self.data = split(times(data, sampling.slot_weight[None, None, :, None]))
        self.sampling, self.band, self.effort = sampling, band, effort
        self.recipe, self.rounds = recipe_of(settings), settings.max_rounds
        self.polar, self.window = PolarSearch(settings.grid, sampling.aperture), Window.around_zero(sampling)
        self.probe = Probe.of(sampling)
        self.channels, self.entries = data.shape[1], sampling.entries * data.shape[1]
        # The strongest atom of pure noise stays below this tail of its gamma law.
        surprise = math.log(8 * data.size / self.channels) + 6
        self.threshold = self.channels - 1 + math.sqrt(2 * (self.channels - 1) * surprise) + surprise

    def residual(self, fit: Fit) -> tuple[Fit, Array]:
        """What the paths leave, with the noise and the squint brought up to date."""
        sampling, paths, physics = self.sampling, fit.table.paths, fit.beliefs.physics
        terms = needed_terms(sampling, physics)
        orders = jnp.stack([jnp.stack([0 * terms, terms]), 0 * terms + jnp.arange(1, 3)])[: 1 + self.recipe.squint]
        parts = lax.map(lambda span: render(sampling, paths, physics, span[0], span[1]), orders)
        residual, count = self.data - parts[0], fit.table.size.astype(self.data.dtype)
        freedom = jnp.maximum(self.entries - count * (self.channels + 3), self.entries / 4)
        noise = jnp.maximum(jnp.sum(residual**2) / freedom, eps(residual) ** 1.25)
        fit = Fit(fit.table, fit.beliefs._replace(noise=noise))
        return _weigh_squint(fit, residual, parts[1]) if self.recipe.squint else (fit, residual)

    def score(self, fit: Fit) -> Array:
        """The negative log posterior."""
        return self.entries * jnp.log(fit.beliefs.noise) + self.threshold * fit.table.size.astype(self.data.dtype)

    def price(self, fit: Fit) -> Array:
        return jnp.maximum(self.threshold * fit.beliefs.noise, 0.1 * eps(self.data) * self.entries)

    def tangled(self, fit: Fit) -> Array:
        table = fit.table
        return table.active & ~table.paths.rich & (isolation(*fit, self.sampling) < _TANGLED) & self.recipe.annealing

    def proposals(self, fit: Fit, residual: Array, pursue: Array) -> tuple[PathSet, Array]:
        table, beliefs = fit
        wary = table.size < jnp.where(table.paths.rich.any(), 2 * FEW, FEW)
        pursuit = jax.jit(lambda: propose(residual, self.sampling, self.band, self.polar, beliefs, wary, self.recipe))
        nothing = zeros_like_result(pursuit)
        terms, energy = lax.cond(pursue, pursuit, lambda: nothing)
        paths = PathSet.plain(terms, jnp.zeros_like(table.paths.gains, shape=(len(energy), self.channels)))
        return paths._replace(moves=paths.moves | (beliefs.moves & wary)), energy

    def grown(self, fit: Fit, residual: Array, pursue: Array, state: Round, routine: Array) -> tuple[Table, Pass]:
        """The table with the new paths of this round, and the rules for polishing it."""
        (table, beliefs), sampling, recipe, price = fit, self.sampling, self.recipe, self.price(fit)
        found, energy = self.proposals(fit, residual, pursue)
        least, row = jnp.maximum(1.2 * price, _WEAKEST * jnp.max(energy)), jnp.arange(len(table.active))
        open_ = ~state.hushed & (state.finishing == 0)
        calm = table.active & open_ & (jnp.max(energy) < _CALM * price) & recipe.twins
        twins = table.with_terms(table.terms.like(table.terms.values + table.twin.values)).paths
        energy = jnp.concatenate([energy, jnp.where(calm, 1.5 * table.twin_energy, 0)])
        # Half of the tangled paths get a twin that they did not ask for: another half each round.
        chosen = (row.astype(price.dtype) * 0.618034 + state.done.astype(price.dtype) * 0.414214) % 1 < 0.5
        shaken = self.tangled(fit) & chosen & (jnp.max(energy) < 3 * _CALM * price) & open_ & ~routine
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), found, twins)
        table = _insert(fit, both, energy, least, sampling, recipe)
        forced = row >= table.size
        table = _insert(Fit(table, beliefs), twins, shaken.astype(price.dtype), 0.5, sampling, recipe)
        tolerance = jnp.maximum(price / self.threshold, _WEAKEST * jnp.max(energy))
        rich = recipe.motion or recipe.visibility
        rules = Pass(sampling, beliefs.physics, beliefs.noise, price, tolerance, forced, recipe.gain_prior, rich)
        return table._replace(twin_energy=jnp.zeros_like(table.twin_energy)), rules

    def improved(self, state: Round, residual: Array, pursue: Array, routine: Array) -> Round:
        beliefs, count = state.fit.beliefs, state.fit.table.size.astype(residual.dtype)
        table, rules = self.grown(state.fit, residual, pursue, state, routine)
        table = visit_all(table, residual, self.window, rules)
        rough = rules.tolerance > 1.5 * rules.price / self.threshold
        table = table._replace(restless=table.restless | (table.active & rough))
        fit = learn(Fit(table.compacted(), beliefs), self.sampling, self.recipe)
        table = fit.table

        score = self.score(state.fit)
        idle = jnp.where(state.score - score < self.threshold * (0.5 + 0.002 * count), state.idle + 1, 0)
        idle, score = jnp.where(state.hushed, 0, idle), jnp.where(state.hushed, state.score, score)
        going = (table.restless.any() & (idle < 2)) | (jnp.any(self.tangled(fit) | off_their_pins(table)) & (idle < 3))
        going = (going | state.hushed) & ~routine & (state.done + 1 < self.rounds) & (state.finishing == 0)
        finishing = jnp.zeros_like(state.finishing)
        if residual.dtype == jnp.float64:
            first = jnp.where(~going & ~routine & table.paths.rich.any(), _FINISHING, 0)
            finishing = jnp.where(state.finishing > 0, state.finishing - 1, first)
            fit = fit._replace(table=table._replace(restless=table.restless | (table.active & (finishing > 0))))
        return Round(
            fit, state.done + 1, score, idle, jnp.zeros((), bool), finishing, going | (finishing > 0), state.plain
        )

    def one_round(self, state: Round) -> Round:
        before, effort, recipe = state.fit.beliefs.noise, self.effort, self.recipe
        fit, residual = self.residual(state.fit)
        routine = effort.routine & (state.done == 0) & (fit.beliefs.noise < 1.1 * before) & ~state.hushed
        pursue = effort.pursue | ~routine | (fit.beliefs.noise > 1.02 * before)
        pursue &= ~state.hushed & (state.finishing == 0)
        found = jnp.zeros((), bool)
        if recipe.motion or recipe.visibility or recipe.spreading:
            fit, found = lax.cond(
                pursue & fit.table.active.any() & ~state.plain,
                lambda: weigh(fit, residual, self.sampling, self.probe, self.price(fit), recipe),
                lambda: (fit, jnp.zeros((), bool)),
            )
        # A new cause changes the paths, so the residual has to be made again first.
        state = state._replace(fit=fit)
        return lax.cond(
            found, lambda: state._replace(hushed=found), lambda: self.improved(state, residual, pursue, routine)
        )
