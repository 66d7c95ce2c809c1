"""The rounds of the path-wise fit: weigh the simple causes, propose, polish, prune, and learn the priors."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import abs2, eps, zeros_like_result
from ..estimation.polar import PolarSearch
from ..model.lattice import Lattice
from ..model.paths import MOST_RICH, PathSet
from ..model.render import needed_terms, render
from ..model.sampling import Sampling
from . import gauge
from .calibration import calibrated
from .causes import Probe, weigh
from .detection import propose
from .evidence import isolation
from .faults import faults
from .measured import Measured, kept, through
from .outliers import outliers
from .priors import learn, off_their_pins
from .settings import Recipe, Settings, recipe_of
from .state import Effects, Fit, Table, empty_fit, fresh_rows
from .ties import FEW, loosened
from .visit import Pass, visit_all
from .window import Window, delay_basis

_NEW = 64  # paths a round, at most
_WEAKEST = 0.02  # of a round's strongest proposal: weaker ones wait, as they may be its side lobes
_CALM = 10.0  # prices: twins wait until the pursuit finds nothing stronger, or they would grow out of the history
_TANGLED = 0.008  # the isolation below which a path may sit in a local minimum
_LONGEST_STRIDE = 1.8  # holes shorten the steps of the polish; stretched by less than 2, those still converge
_UNEVEN_NOISE = 2.5  # signatures also keep the directions of the most noise, which makes its tail heavier
_UNSETTLED = 0.3  # of the energy of the radio's last step: a weaker proposal may be no more than its wake
_SLOW = 10.0  # the same step of the common drift leaves so much more, as the paths resist it
_FINISHING = 6, 2  # rounds that only polish rich and plain fits in double precision, until those are smooth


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
    renew: Array  # the paths were found through a radio that has since shown a fault, and are to be found again

    @classmethod
    def first(cls, fit: Fit, plain: Array) -> "Round":
        zero, no = jnp.zeros((), int), jnp.zeros((), bool)
        return cls(fit, zero, jnp.full_like(fit.beliefs.noise, jnp.inf), zero, no, zero, ~no, plain, no)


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
    table, beliefs, radio = fit
    size, before = jnp.sum(first**2), beliefs.physics.squints
    squints = 2 * (jnp.sum(first * residual) + jnp.where(before, size, 0)) - size > 4 * beliefs.noise
    residual -= (squints.astype(size.dtype) - before.astype(size.dtype)) * first
    table = table._replace(restless=table.restless | (table.active & (squints != before)))
    return Fit(table, beliefs._replace(physics=beliefs.physics._replace(squints=squints)), radio), residual


class Rounds:
    """The steps of a round, and what they share."""

    def __init__(
        self, measured: Measured, sampling: Sampling, band: Lattice, settings: Settings, effort: Effort
    ) -> None:
        self.measured, self.sampling, self.band, self.effort = measured, sampling, band, effort
        self.recipe, self.rounds = recipe_of(settings, sampling), settings.max_rounds
        self.polar, self.basis = PolarSearch(settings.grid, sampling.aperture), delay_basis(sampling)
        self.probe, self.channels = Probe.of(sampling), measured.data.shape[1]
        self.entries = sampling.entries * self.channels
        # The strongest atom of pure noise stays below this tail of its gamma law.
        surprise = math.log(8 * len(sampling.site_weight) * sampling.counts.size) + 6
        surprise *= _UNEVEN_NOISE if len(sampling.site_weight) == 1 and self.channels >= 8 else 1
        self.threshold = self.channels - 1 + math.sqrt(2 * (self.channels - 1) * surprise) + surprise

    def weighted(self, fit: Fit) -> Sampling:
        return self.sampling.without(fit.radio.outliers)

    def with_radio(self, fit: Fit, model: Array) -> tuple[Fit, Array]:
        """The radio fitted to the paths, and what both leave, outliers included."""
        radio, sampling, recipe, table = fit.radio, self.sampling, self.recipe, fit.table
        if recipe.antenna_gains or recipe.filter or recipe.sample_offsets:
            fitted = jnp.stack(radio.effects).any() & table.active.any()
            radio = lax.cond(
                fitted,
                lambda: calibrated(fit.radio, self.measured, model, sampling, recipe.antenna_gains),
                lambda: fit.radio,
            )
            table = table._replace(restless=table.restless | (table.active & fitted))
        left, beliefs = self.measured.left(model, radio, sampling), fit.beliefs
        change = (
            jnp.sum(sampling.counts * abs2(radio.over_time(sampling) / fit.radio.over_time(sampling) - 1))
            * self.channels
        )
        beliefs = beliefs._replace(
            unsettled=change + self.entries * jnp.mean(abs2(radio.antenna_gain / fit.radio.antenna_gain - 1))
        )
        if recipe.outliers:
            radio = radio._replace(outliers=outliers(left, sampling))
        # A hole is filled by the model of the round before, so it too needs more rounds.
        moved = jnp.any(radio.outliers != fit.radio.outliers) | (sampling.pattern.filled < 1)
        return Fit(table._replace(restless=table.restless | (table.active & moved)), beliefs, radio), left

    def residual(self, fit: Fit) -> tuple[Fit, Array]:
        """What the paths leave in the rows, with the radio, the noise and the squint brought up to date."""
        sampling, paths, physics = self.sampling, fit.table.paths, fit.beliefs.physics
        terms, free_drift = needed_terms(sampling, physics), gauge.drift_is_open(fit)
        # One traced sum serves the paths, the first term of their squint, and the paths at a larger drift.
        jobs = [(paths, 0 * terms, terms), (paths, 0 * terms + 1, 0 * terms + 1 + int(self.recipe.squint))]
        jobs += [(gauge.faster(paths), 0 * terms, jnp.where(free_drift, terms, 0))] * self.recipe.motion
        parts = lax.map(
            lambda job: through(render(sampling, job[0], physics, job[1], job[2]), sampling),
            jax.tree.map(lambda *x: jnp.stack(x), *jobs),
        )
        fit, left = self.with_radio(fit, parts[0])
        if self.recipe.motion:

            def redrifted(fit: Fit, left: Array) -> tuple[Fit, Array]:
                slope = jnp.where(self.measured.seen, gauge.drift_slope(parts[0], parts[2], sampling), 0)
                more = gauge.best_drift(kept(slope, self.weighted(fit)), left, fit.beliefs.noise)
                fit = fit._replace(
                    beliefs=fit.beliefs._replace(unsettled=fit.beliefs.unsettled + _SLOW * more**2 * jnp.sum(slope**2))
                )
                return gauge.with_drift(fit, sampling, more), left - more * slope

            fit, left = lax.cond(free_drift, redrifted, lambda *same: same, fit, left)
        sampling, count = self.weighted(fit), fit.table.size.astype(left.dtype)
        residual, entries = kept(left, sampling), sampling.entries * self.channels
        freedom = jnp.maximum(entries - count * (self.channels + 3), entries / 4)
        noise = jnp.maximum(jnp.sum(residual**2) / freedom, eps(residual) ** 1.25)
        fit = fit._replace(beliefs=fit.beliefs._replace(noise=noise))
        if not self.recipe.squint:
            return fit, residual
        return _weigh_squint(fit, residual, kept(jnp.where(self.measured.seen, parts[1], 0), sampling))

    def score(self, fit: Fit) -> Array:
        """The negative log posterior. The noise is that of data with the radio's gains divided out."""
        radio, sampling = fit.radio, self.sampling
        by_time = jnp.sum(sampling.counts * jnp.log(abs2(radio.over_time(sampling)))) * self.channels
        level = jnp.log(fit.beliefs.noise) + jnp.mean(jnp.log(abs2(radio.antenna_gain)))
        return self.entries * level + by_time + self.threshold * fit.table.size.astype(level.dtype)

    def price(self, fit: Fit) -> Array:
        return jnp.maximum(self.threshold * fit.beliefs.noise, 0.1 * eps(self.entries) * self.entries)

    def tangled(self, fit: Fit) -> Array:
        table = fit.table
        return (
            table.active
            & ~table.paths.rich
            & (isolation(table, fit.beliefs, self.sampling) < _TANGLED)
            & self.recipe.annealing
        )

    def proposals(self, fit: Fit, residual: Array, pursue: Array) -> tuple[PathSet, Array]:
        table, beliefs, _ = fit
        wary = table.size < jnp.where(table.paths.rich.any(), 2 * FEW, FEW)
        pursuit = jax.jit(lambda: propose(residual, self.weighted(fit), self.band, self.polar, fit, wary, self.recipe))
        nothing = zeros_like_result(pursuit)
        terms, energy = lax.cond(pursue, pursuit, lambda: nothing)
        paths = PathSet.plain(terms, jnp.zeros_like(table.paths.gains, shape=(len(energy), self.channels)))
        return paths._replace(moves=paths.moves | (beliefs.moves & wary)), energy

    def grown(self, fit: Fit, residual: Array, pursue: Array, state: Round, routine: Array) -> tuple[Table, Pass]:
        """The table with the new paths of this round, and the rules for polishing it."""
        (table, beliefs, _), sampling, recipe, price = fit, self.weighted(fit), self.recipe, self.price(fit)
        found, energy = self.proposals(fit, residual, pursue)
        least = jnp.maximum(jnp.maximum(1.2 * price, _WEAKEST * jnp.max(energy)), _UNSETTLED * beliefs.unsettled)
        row = jnp.arange(len(table.active))
        open_ = ~state.hushed & (state.finishing == 0)
        calm = table.active & open_ & (jnp.max(energy) < _CALM * price) & recipe.twins
        twins = table.with_terms(table.terms.like(table.terms.values + table.twin.values)).paths
        energy = jnp.concatenate([energy, jnp.where(calm, 1.5 * table.twin_energy, 0)])
        # Half of the tangled paths get a twin that they did not ask for: another half each round.
        chosen = (row.astype(price.dtype) * 0.618034 + state.done.astype(price.dtype) * 0.414214) % 1 < 0.5
        shaken = self.tangled(fit) & chosen & (jnp.max(energy) < 3 * _CALM * price) & open_ & ~routine
        shaken &= _UNSETTLED * beliefs.unsettled < price
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), found, twins)
        table = _insert(fit, both, energy, least, sampling, recipe)
        forced = row >= table.size
        table = _insert(fit._replace(table=table), twins, shaken.astype(price.dtype), 0.5, sampling, recipe)
        tolerance = jnp.maximum(price / self.threshold, _WEAKEST * jnp.max(energy))
        noise, price, tolerance = (x / sampling.pattern.filled for x in (beliefs.noise, price, tolerance))
        rules = Pass(sampling, beliefs.physics, noise, price, tolerance, forced, recipe.gain_prior)
        return table._replace(twin_energy=jnp.zeros_like(table.twin_energy)), rules

    def improved(self, state: Round, residual: Array, at_sites: Array, pursue: Array, routine: Array) -> Round:
        beliefs, count = state.fit.beliefs, state.fit.table.size.astype(residual.dtype)
        table, rules = self.grown(state.fit, at_sites, pursue, state, routine)
        stride = jnp.minimum(1 / self.sampling.pattern.filled, _LONGEST_STRIDE)
        table = visit_all(table, stride * residual, Window.of(self.basis, rules.sampling), rules)
        rough = rules.tolerance > 1.5 * rules.price / self.threshold
        table = table._replace(restless=table.restless | (table.active & rough))
        fit = Fit(table.compacted(), beliefs, state.fit.radio)
        fit = learn(
            gauge.with_coasting_rates(fit, self.sampling) if self.recipe.motion else fit, self.sampling, self.recipe
        )
        table = fit.table

        score = self.score(state.fit)
        idle = jnp.where(state.score - score < self.threshold * (0.5 + 0.002 * count), state.idle + 1, 0)
        idle, score = jnp.where(state.hushed, 0, idle), jnp.where(state.hushed, state.score, score)
        going = (table.restless.any() & (idle < 2)) | (jnp.any(self.tangled(fit) | off_their_pins(table)) & (idle < 3))
        going |= _UNSETTLED * beliefs.unsettled > self.price(state.fit)
        going = (going | state.hushed) & ~routine & (state.done + 1 < self.rounds) & (state.finishing == 0)
        finishing = jnp.zeros_like(state.finishing)
        if residual.dtype == jnp.float64:
            first = jnp.where(~going & ~routine, jnp.where(table.paths.rich.any(), *_FINISHING), 0)
            finishing = jnp.where(state.finishing > 0, state.finishing - 1, first)
            fit = fit._replace(table=table._replace(restless=table.restless | (table.active & (finishing > 0))))
        return Round(
            fit,
            state.done + 1,
            score,
            idle,
            jnp.zeros((), bool),
            finishing,
            going | (finishing > 0),
            state.plain,
            state.renew,
        )

    def one_round(self, state: Round) -> Round:
        before, effort, recipe = state.fit.beliefs.noise, self.effort, self.recipe
        fit, residual = self.residual(state.fit)
        routine = effort.routine & (state.done == 0) & (fit.beliefs.noise < 1.1 * before) & ~state.hushed
        routine &= fit.table.active.any()
        pursue = effort.pursue | ~routine | (fit.beliefs.noise > 1.02 * before)
        pursue &= ~state.hushed & (state.finishing == 0)
        at_sites, sampling, no = through(residual, self.sampling, back=True), self.weighted(fit), jnp.zeros((), bool)
        probing, found, renew = pursue & fit.table.active.any(), no, no
        if recipe.motion or recipe.visibility or recipe.spreading:
            fit, found = lax.cond(
                probing & ~state.plain,
                lambda: weigh(fit, at_sites, sampling, self.probe, self.price(fit), recipe),
                lambda: (fit, found),
            )
        if recipe.antenna_gains or recipe.filter or recipe.sample_offsets:
            known = fit.radio.effects
            shown = lax.cond(probing & ~found, lambda: faults(fit, at_sites, sampling, recipe), lambda: known)
            effects = Effects(*(a | b for a, b in zip(known, shown, strict=True)))
            renew = (effects.filter != known.filter) | (effects.samples != known.samples)
            found |= renew | (effects.antennas != known.antennas)
            fit = fit._replace(radio=fit.radio._replace(effects=effects))
        # A new cause changes the model, so the residual has to be made again first.
        blank = empty_fit(self.sampling, len(fit.table.active), self.channels)._replace(
            radio=gauge.steadied(fit, sampling).radio
        )
        state = state._replace(fit=fit)
        steps = [
            lambda: self.improved(state, residual, at_sites, pursue, routine),
            lambda: state._replace(hushed=found, renew=renew),
            lambda: Round.first(blank, state.plain),
        ]
        return lax.switch(jnp.where(state.renew, 2, found.astype(int)), steps)  # type: ignore[no-any-return]
