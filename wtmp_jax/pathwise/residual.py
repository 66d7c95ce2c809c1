"""What the paths leave of the data, with the radio, the noise and the squint brought up to date."""

import jax.numpy as jnp
from jax import Array

from .._numerics import abs2, eps
from .._stages import each, heavy_stage, light_stage, possible, stage, when
from ..model.paths import PathSet, Physics
from ..model.render import needed_terms, render
from ..model.sampling import Sampling
from . import gauge
from .calibration import calibrated
from .measured import kept, through
from .outliers import outliers
from .settings import Recipe
from .state import Fit
from .task import Task

_SLOW = 10.0  # a step of the common drift leaves so much more than one of the radio, as the paths resist it


@heavy_stage
def _summed(sampling: Sampling, paths: PathSet, physics: Physics, squint_alone: Array, *, rich: bool) -> Array:
    """The paths, or only the first term of their squint."""
    first = jnp.asarray(squint_alone, int)
    last = jnp.where(squint_alone, 2, needed_terms(sampling, physics))
    return through(render(sampling, paths, physics, first, last, rich), sampling)


@stage
def _with_radio(task: Task, fit: Fit, model: Array, *, antennas: bool) -> Fit:
    (table, beliefs, old), sampling = fit, task.sampling
    radio = calibrated(old, task.measured, model, sampling, antennas)
    change = jnp.sum(sampling.counts * abs2(radio.over_time(sampling) / old.over_time(sampling) - 1)) * task.channels
    change += task.entries * jnp.mean(abs2(radio.antenna_gain / old.antenna_gain - 1))
    return Fit(table.stirred(True), beliefs._replace(unsettled=change), radio)


@stage
def _retimed(task: Task, fit: Fit, model: Array) -> tuple[Fit, Array]:
    data = task.measured.corrected(fit.radio, task.sampling)
    return gauge.retimed(fit, data, jnp.where(task.measured.seen, model, 0), task.weighted(fit))


@stage
def _redrifted(task: Task, fit: Fit, model: Array, faster: Array) -> tuple[Fit, Array]:
    """The fit and its sum after a step in the drift that all paths share."""
    sampling, beliefs = task.sampling, fit.beliefs
    slope = jnp.where(task.measured.seen, gauge.drift_slope(model, faster, sampling), 0)
    left = task.measured.left(model, fit.radio, sampling)
    more = gauge.best_drift(kept(slope, task.weighted(fit)), left, beliefs.noise)
    fit = fit._replace(beliefs=beliefs._replace(unsettled=beliefs.unsettled + _SLOW * more**2 * jnp.sum(slope**2)))
    moved = gauge.with_drift(fit, sampling, more)
    return moved, task.measured.corrected(moved.radio, sampling) - (left - more * slope)


@stage
def _left(task: Task, fit: Fit, model: Array, squint: Array | None, *, robust: bool, faulty: bool) -> tuple[Fit, Array]:
    (table, beliefs, radio), measured = fit, task.measured
    left = measured.left(model, radio if faulty else None, task.sampling)
    found = outliers(left, task.sampling) if robust else radio.outliers
    # A hole is filled by the model of the round before, so it too needs more rounds.
    table = table.stirred(jnp.any(found != radio.outliers) | (task.sampling.pattern.filled < 1))
    radio, sampling = radio._replace(outliers=found), task.sampling.without(found)
    residual, entries = kept(left, sampling), sampling.entries * task.channels
    freedom = jnp.maximum(entries - table.size.astype(left.dtype) * (task.channels + 3), entries / 4)
    beliefs = beliefs._replace(noise=jnp.maximum(jnp.sum(residual**2) / freedom, eps(residual) ** 1.25))
    if squint is None:
        return Fit(table, beliefs, radio), residual

    # Beam squint stays in the model if its first term explains more than noise would.
    first, before = kept(jnp.where(measured.seen, squint, 0), sampling), beliefs.physics.squints
    size = jnp.sum(first**2)
    squints = 2 * (jnp.sum(first * residual) + jnp.where(before, size, 0)) - size > 4 * beliefs.noise
    residual -= (squints.astype(size.dtype) - before.astype(size.dtype)) * first
    beliefs = beliefs._replace(physics=beliefs.physics._replace(squints=squints))
    return Fit(table.stirred(squints != before), beliefs, radio), residual


@light_stage
def _summary(fit: Fit, sampling: Sampling) -> tuple[Fit, Array, Array, Array, Array, PathSet]:
    """The fit with a radio at rest; whether a path is rich, the radio faulty, delay and drift open; faster paths."""
    (table, beliefs, radio), open_ = fit, gauge.drift_is_open(fit)
    fit = fit._replace(beliefs=beliefs._replace(unsettled=jnp.zeros_like(beliefs.unsettled)))
    faster = gauge.faster(table.paths).only(table.active & open_)  # paths without a gain cost nothing
    faulty = radio.effects.any & table.active.any()
    return fit, table.paths.rich.any(), faulty, faulty & gauge.delay_is_open(fit, sampling), open_, faster


def residual_of(task: Task, fit: Fit, recipe: Recipe) -> tuple[Fit, Array]:
    """The residual is in the rows, and zero at outliers."""
    fit, rich, faulty, late, open_, faster = _summary(fit, task.sampling)
    paths, physics, drifting = fit.table.paths, fit.beliefs.physics, recipe.motion and possible(open_)
    jobs = [(paths, False)] + [(paths, True)] * recipe.squint + [(faster, False)] * drifting
    model, *others = each(lambda job: _summed(task.sampling, job[0], physics, job[1], rich=possible(rich)), jobs)
    if recipe.sample_offsets:
        fit, model = when(late, lambda: _retimed(task, fit, model), (fit, model))
    if recipe.radio:
        fit = when(faulty, lambda: _with_radio(task, fit, model, antennas=recipe.antenna_gains), fit)
    if drifting:
        fit, model = when(open_, lambda: _redrifted(task, fit, model, others[-1]), (fit, model))
    squint = others[0] if recipe.squint else None
    return _left(task, fit, model, squint, robust=recipe.outliers, faulty=possible(fit.radio.effects))
