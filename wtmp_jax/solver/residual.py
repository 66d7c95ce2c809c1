"""What the paths leave of the data, with the radio, the outliers and the noise power brought up to date."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import abs2, eps, join, reciprocal
from .._stages import each, possible, stage, when
from ..model.paths import PathSet, Physics
from ..model.render import render
from . import gauge
from .calibration import calibrated
from .config import OF_PATHS, OF_RADIO
from .noise_spectrum import NoiseSpectrum
from .outliers import Bursts
from .problem import Data, Problem, combined, masked
from .state import Fit
from .trends import Trends

_SLOWNESS = 3.0  # each guess at the clipped values goes only part of the way, so more is left than it has changed


@stage
def _prepared(problem: Problem, fit: Fit) -> tuple[Fit, list[PathSet], list[Array]]:
    """Also the paths and their faster copies, and whether any is nonstationary and each step of the radio is needed."""
    (table, hyper, radio), drift_open = fit, gauge.drift_is_open(fit)
    late = table.active.any() & gauge.delay_is_open(radio, problem.sampling)
    flags = [table.paths.nonstationary.any(), late, radio.fitted.any(), drift_open, problem.rails.reached]
    faster = gauge.faster(table.paths).only(table.active & drift_open)  # paths without a gain cost nothing
    return fit._replace(hyper=hyper._replace(radio_step=jnp.zeros_like(hyper.noise))), [table.paths, faster], flags


@stage
def _summed(problem: Problem, paths: PathSet, physics: Physics, *, nonstationary: bool) -> Data:
    total = render(problem.sampling, jax.tree.map(lambda x: x[None], paths), physics, nonstationary)
    return jnp.where(problem.seen, combined(total, problem.sampling), 0)


@stage
def _retimed(problem: Problem, fit: Fit, model: Data) -> tuple[Fit, Data]:
    return gauge.retimed(fit, problem.equalised(fit.radio), model, problem.inliers(fit))


@stage
def _with_radio(problem: Problem, fit: Fit, model: Data, trends: Trends) -> tuple[Fit, Data]:
    """Also the data with the new radio divided out."""
    (table, hyper, old), sampling = fit, problem.sampling
    radio = lax.cond(
        table.active.any(), lambda: calibrated(problem, old, problem.equalised(old), model, trends), lambda: old
    )
    change = (
        jnp.sum(sampling.counts * abs2(radio.over_time(sampling) * reciprocal(old.over_time(sampling)) - 1))
        * problem.channels
    )
    change += problem.entries * jnp.mean(abs2(radio.antenna_gain * reciprocal(old.antenna_gain) - 1))
    return Fit(table.marked(True), hyper._replace(radio_step=hyper.radio_step + change), radio), problem.equalised(
        radio
    )


@stage
def _redrifted(problem: Problem, fit: Fit, data: Data, model: Data, faster: Data) -> tuple[Fit, Data]:
    """Also data that leave the right residual beside the old sum."""
    fit, left = gauge.redrifted(fit, data - model, model, faster, problem.inliers(fit))
    return fit, model + left


@stage
def _unclipped(problem: Problem, fit: Fit, model: Data) -> tuple[Fit, Data]:
    """Also the data with a guess at each clipped value."""
    (table, hyper, radio), sampling = fit, problem.sampling
    model = join(model) * radio.over_time(sampling)[None, None]
    if sampling.pattern.combiner is None:
        model *= radio.over_array(problem.channels)[:, :, None, None]
    data = problem.unclipped(model, hyper.noise).data
    squares = (data - problem.data) ** 2
    # A guess lacks the noise of its value, and all of it if the model lies far past the rail.
    size, censored = jnp.sqrt(jnp.sum(squares)), -jnp.sum(jnp.expm1(-1.3 * squares / hyper.noise)) / 2
    hyper = hyper._replace(restored=size, censored=censored, radio_step=_SLOWNESS * (size - hyper.restored) ** 2)
    return Fit(table.marked(True), hyper, radio), data


@stage
def _bursts(problem: Problem, fit: Fit, data: Data, model: Data) -> tuple[Bursts, Array, Array]:
    """Also whether there is any, and no doubt."""
    bursts = Bursts.of(data - model, problem.sampling, fit.radio.sample_gain)
    return bursts, bursts.found.any(), jnp.zeros((), data.dtype)


@stage
def _outliers(problem: Problem, fit: Fit, data: Data, model: Data, bursts: Bursts) -> tuple[Array, Array]:
    return bursts.outliers(data - model, problem.sampling, fit.table)


@stage
def _left(problem: Problem, fit: Fit, data: Data, model: Data, found: Array, doubt: Array) -> tuple[Fit, Data]:
    (table, hyper, radio), left = fit, data - model
    # A hole is filled by the model of the iteration before, so it too needs more iterations.
    table = table.marked(jnp.any(found != radio.outliers) | (problem.sampling.pattern.filled < 1))
    fit = Fit(table, hyper, radio._replace(outliers=found))
    residual, entries = masked(left, problem.inliers(fit)), problem.inliers(fit).entries * problem.channels
    freedom = jnp.maximum(
        entries - hyper.censored - table.size.astype(left.dtype) * (problem.channels + 3), entries / 4
    )
    hyper = hyper._replace(noise=jnp.maximum(jnp.sum(residual**2) / freedom, eps(residual) ** 1.25), doubt=doubt)
    if problem.uses("coloured_noise"):
        hyper = hyper._replace(spectrum=NoiseSpectrum.of(residual, problem.band, problem.threshold))
        ratio = hyper.spectrum.at(table.terms)
        table = table.marked((ratio > 2 * table.noise_ratio) | (2 * ratio < table.noise_ratio)).but(noise_ratio=ratio)
    return Fit(table, hyper, fit.radio), residual


def residual_of(problem: Problem, fit: Fit, trends: Trends) -> tuple[Fit, Data]:
    """The residual is zero at outliers."""
    fit, sets, (nonstationary, late, impaired, drift_open, clipped) = _prepared(problem, fit)
    varies = problem.uses(*OF_PATHS) and possible(nonstationary)
    drifting = problem.uses("motion") and problem.uses("sample_offsets") and possible(drift_open)
    model, *faster = each(lambda x: _summed(problem, x, fit.hyper.physics, nonstationary=varies), sets[: 1 + drifting])
    data = problem.data
    if problem.uses("clipping"):
        fit, data = when(clipped, lambda: _unclipped(problem, fit, model), (fit, data))
        problem = dataclasses.replace(problem, data=data)
    if problem.uses("sample_offsets"):
        fit, model = when(late, lambda: _retimed(problem, fit, model), (fit, model))
    if problem.uses(*OF_RADIO):
        fit, data = when(impaired, lambda: _with_radio(problem, fit, model, trends), (fit, data))
    if drifting:
        fit, data = when(drift_open, lambda: _redrifted(problem, fit, data, model, faster[0]), (fit, data))
    found = fit.radio.outliers, fit.hyper.doubt
    if problem.uses("outliers"):
        bursts, some, no_doubt = _bursts(problem, fit, data, model)
        found = when(some, lambda: _outliers(problem, fit, data, model, bursts), (bursts.found, no_doubt))
    return _left(problem, fit, data, model, *found)
