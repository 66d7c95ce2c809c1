"""One round of the path-wise fit: weigh the simple causes, propose, polish, prune, and learn the priors."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._stages import choose, light_stage, possible, stage, when
from ..model.sampling import Sampling
from . import gauge
from .causes import Probe, weigh
from .evidence import HOPELESS, unresolved
from .faults import faults
from .growth import UNSETTLED, Proposals, grown, proposals, tangled
from .measured import through
from .priors import learn, off_their_pins
from .residual import residual_of
from .settings import Recipe, Settings, recipe_of
from .state import Effects, Fit, Table, any_rich, empty_fit
from .task import Task
from .visit import Pass, visit_all
from .window import Window

_LONGEST_STRIDE = 1.8  # holes shorten the steps of the polish; stretched by less than 2, those still converge
_BRIEF = 5  # rounds
_FINISHING = 6, 2  # rounds that only polish rich and plain fits in double precision, until those are smooth


class Effort(NamedTuple):
    """How hard to search. A tracker that meets no surprise gets by with one round, often without pursuit."""

    routine: Array | np.bool_ = np.False_  # stop after one round, unless the start fits worse than it used to
    pursue: Array | np.bool_ = np.True_
    brief: Array | np.bool_ = np.False_  # stop early at rays that are unresolved: the clusters will take over
    shake: Array | np.bool_ = np.True_  # anneal the tangles, which the clusters would forecast without that


class Round(NamedTuple):
    fit: Fit
    done: Array
    score: Array  # the negative log posterior before the last round
    idle: Array  # rounds in a row that gained nothing
    hushed: Array  # a cause has just been found, and gets a polish before any path is added
    to_beat: Array  # the residual power in which the paths last showed a cause; infinite once paths were looked for
    finishing: Array  # rounds of polish that are left after the search
    going: Array
    plain: Array  # no cause is looked for
    renew: Array  # the paths were found through a radio that has since shown a fault, and are to be found again

    @classmethod
    def first(cls, fit: Fit, plain: Array) -> "Round":
        zero, no, endless = jnp.zeros((), int), jnp.zeros((), bool), jnp.full_like(fit.beliefs.noise, jnp.inf)
        return cls(fit, zero, endless, zero, no, endless, zero, ~no, plain, no)


class _Plan(NamedTuple):
    """What a round is to do, once it has its residual."""

    routine: Array
    brief: Array
    shake: Array
    pursue: Array
    weigh: Array  # look for causes in the paths...
    probe: Array  # ...and, failing that, in the radio
    step: Array  # 0 to improve the fit, 1 to make the residual again for a new cause, and 2 to start anew


@light_stage
def _planned(task: Task, state: Round, fit: Fit, effort: Effort, *, recipe: Recipe) -> tuple[_Plan, Proposals]:
    """Also what stands for no proposals."""
    noise, before, any_path = fit.beliefs.noise, state.fit.beliefs.noise, fit.table.active.any()
    routine = effort.routine & (state.done == 0) & (noise < 1.1 * before) & ~state.hushed & any_path
    pursue = (effort.pursue | ~routine | (noise > 1.02 * before)) & ~state.hushed & (state.finishing == 0)
    probe = pursue & any_path & ~state.renew
    brief = effort.brief & (state.done + 1 >= _BRIEF) & ~fit.radio.outliers.any()
    shake = effort.shake & ~routine
    # A cause that its polish took away again would be found anew for ever, and no path would be added.
    refuted = task.entries * (state.to_beat - noise) < task.price(fit)
    plan = _Plan(routine, brief, shake, pursue, probe & ~state.plain & ~refuted, probe, 2 * state.renew.astype(int))
    return plan, Proposals.none(task, fit, recipe)


@stage
def _at_sites(residual: Array, sampling: Sampling) -> Array:
    return through(residual, sampling, back=True)


@stage
def _with_causes(task: Task, state: Round, plan: _Plan, at_sites: Array, *, recipe: Recipe) -> tuple[Round, _Plan]:
    fit = state.fit
    fit, found = weigh(fit, at_sites, task.weighted(fit), Probe.of(task.sampling), task.price(fit), recipe)
    plan = plan._replace(probe=~found, step=found.astype(int))
    return state._replace(fit=fit, hushed=found, to_beat=jnp.where(found, fit.beliefs.noise, jnp.inf)), plan


@stage
def _with_faults(task: Task, state: Round, plan: _Plan, at_sites: Array, *, recipe: Recipe) -> tuple[Round, _Plan]:
    fit, known = state.fit, state.fit.radio.effects
    shown = faults(fit, at_sites, task.weighted(fit), recipe)
    effects = Effects(*(a | b for a, b in zip(known, shown, strict=True)))
    renew = (effects.filter != known.filter) | (effects.samples != known.samples)
    found, fit = renew | (effects.antennas != known.antennas), fit._replace(radio=fit.radio._replace(effects=effects))
    return state._replace(fit=fit, hushed=found, renew=renew), plan._replace(step=found.astype(int))


@light_stage
def _anew(task: Task, state: Round) -> Round:
    fit = state.fit
    blank = empty_fit(task.sampling, capacity=len(fit.table.active), channels=task.channels)
    return Round.first(blank._replace(radio=gauge.steadied(fit, task.weighted(fit)).radio), state.plain)


@stage
def _prepared(
    task: Task, state: Round, plan: _Plan, found: Proposals, residual: Array, *, recipe: Recipe
) -> tuple[Table, Array, Window, Pass]:
    """The arguments of `visit_all`."""
    open_ = ~state.hushed & (state.finishing == 0)
    table, rules = grown(task, state.fit, found, open_, plan.shake, state.done, recipe)
    stride = jnp.minimum(1 / task.sampling.pattern.filled, _LONGEST_STRIDE)
    return table, stride * residual, Window.of(task.basis, rules.sampling), rules


@stage
def _concluded(task: Task, state: Round, table: Table, rules: Pass, plan: _Plan, most: int, *, recipe: Recipe) -> Round:
    """The state after a pass that left this table."""
    (before, beliefs, radio), sampling, threshold = state.fit, task.sampling, task.threshold
    fit = Fit(table.stirred(rules.tolerance > 1.5 * rules.price / threshold).compacted(), beliefs, radio)
    if recipe.motion and recipe.sample_offsets:
        fit = gauge.with_coasting_rates(fit, sampling)
    fit = learn(fit, before, sampling, recipe)
    table, score = fit.table, task.score(state.fit)

    idle = jnp.where(
        state.score - score < threshold * (0.5 + 0.002 * before.size.astype(score.dtype)), state.idle + 1, 0
    )
    idle, score = jnp.where(state.hushed, 0, idle), jnp.where(state.hushed, state.score, score)
    going = table.restless.any() & (idle < 2)
    going |= jnp.any((tangled(fit, sampling, recipe) & plan.shake) | off_their_pins(table)) & (idle < 3)
    going |= (UNSETTLED * beliefs.unsettled > task.price(state.fit)) | state.hushed
    routine = plan.routine | (plan.brief & unresolved(fit, sampling, HOPELESS) & ~state.hushed)
    going &= ~routine & (state.done + 1 < most) & (state.finishing == 0)
    finishing = jnp.zeros_like(state.finishing)
    if score.dtype == jnp.float64:
        first = jnp.where(~going & ~routine, jnp.where(table.paths.rich.any(), *_FINISHING), 0)
        finishing = jnp.where(state.finishing > 0, state.finishing - 1, first).astype(finishing.dtype)
        fit = fit._replace(table=table.stirred(finishing > 0))
    to_beat = jnp.where(state.hushed, state.to_beat, jnp.inf)
    state = state._replace(hushed=jnp.zeros((), bool), to_beat=to_beat, going=going | (finishing > 0))
    return state._replace(fit=fit, done=state.done + 1, score=score, idle=idle, finishing=finishing)


def _in_play(recipe: Recipe, table: Table, fit: Fit) -> Recipe:
    """Without the ingredients whose priors no path has and no fault needs, where that can be seen."""
    rich = possible((any_rich(table), fit.beliefs.moves))
    return dataclasses.replace(
        recipe,
        motion=recipe.motion and rich,
        visibility=recipe.visibility and rich,
        sample_offsets=recipe.sample_offsets and possible(fit.radio.effects.samples),
    )


def one_round(task: Task, state: Round, settings: Settings, effort: Effort) -> Round:
    recipe = recipe_of(settings, task.sampling)
    common = dataclasses.replace(recipe, antenna_gains=False)  # so that `auto` and `paths` share their stages
    fit, residual = residual_of(task, state.fit, recipe)
    plan, nothing = _planned(task, state, fit, effort, recipe=common)
    state = state._replace(fit=fit)
    at_sites = residual if task.sampling.pattern.combiner is None else _at_sites(residual, task.sampling)
    if recipe.motion or recipe.visibility or recipe.spreading:
        weighed = partial(_with_causes, task, state, plan, at_sites, recipe=common)
        state, plan = when(plan.weigh, weighed, (state, plan), usual=True)
    if recipe.radio:
        probed = partial(_with_faults, task, state, plan, at_sites, recipe=recipe)
        state, plan = when(plan.probe, probed, (state, plan), usual=True)

    def pursued() -> Proposals:
        irregular = possible(task.sampling.pattern.irregular)
        return proposals(task, state.fit, at_sites, grid=settings.grid, recipe=common, irregular=irregular)

    def improved() -> Round:
        found = when(plan.pursue, pursued, nothing, usual=True)
        table, left, window, rules = _prepared(task, state, plan, found, residual, recipe=common)
        table = visit_all(table, left, window, rules)
        return _concluded(
            task, state, table, rules, plan, settings.max_rounds, recipe=_in_play(common, table, state.fit)
        )

    return choose(plan.step, [improved, lambda: state, lambda: _anew(task, state)])
