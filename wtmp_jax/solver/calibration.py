"""Fits the radio to given paths: a least-squares step for the logarithm of each gain, shrunk by a learned prior.

    ln gain = ln(Σ conj(model)·data / Σ|model|²)

The sums run over all that shares an antenna, a tone or a sample. Constants and tilts are left to the paths.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from .._numerics import TWO_PI, abs2, eps, join, phasor, times, tiny
from ..model.radio import best_delay
from ..model.sampling import Sampling
from .config import CONFIG
from .problem import Data, Problem
from .state import RadioState
from .trends import ARRAY, DEGREE, SLOTS, TONES, Trends, drift_degree, padded, within_samples

_WIDEST = 3.0  # nepers
_WRAPS_RAD = 2.5  # phases that reach so far may have wrapped, and then have no trend to speak of
_MOSTLY = 0.7  # of the variance of the samples' gains
_DOUBTED = 1e-3  # the weight of an outlier: a sample that is all outliers may only be out of step


def _significant(energy: Array, unknowns: Array) -> Array:
    """`Config.threshold`, for a count of complex unknowns that depends on the data."""
    more, surprise = jnp.maximum(unknowns - 1, 0), -math.log(CONFIG.false_alarm)
    return energy > more + jnp.sqrt(2 * more * surprise) + surprise


def _shrunk(values: Float[Array, "*row point"], precision: Array, rough: Array) -> Float[Array, "*row point"]:
    """The posterior mean under a prior learned from the values. Zero unless their `rough` part passes the test."""
    count = jnp.sum(precision > 0, -1, values.dtype, keepdims=True)
    square, proof = (jnp.sum(precision * x**2, -1, keepdims=True) for x in (values, rough))
    prior = jnp.maximum(square - count, 0) / (jnp.sum(precision, -1, keepdims=True) + tiny(values))
    return jnp.where(_significant(proof / 2, count / 2), values * prior * precision / (1 + prior * precision), 0)


class _Gains(NamedTuple):
    """One vector of gains, with the sums that each is fitted from."""

    old: Complex[Array, " point"]
    cross: Complex[Array, " point"]  # Σ conj(model)·data, with the old gains divided out
    power: Float[Array, " point"]  # Σ|model|²
    domain: int  # of the `Trends`
    degree: int  # the highest of the polynomials that a path could take instead


def _logarithms(vectors: list[_Gains], noise: Array, trends: Trends, dims: int) -> Float[Array, "2 vector point"]:
    """The level and the phase of the new gains, padded to one length.

    A constant, and a tilt of the phase, are dropped. The other polynomials may reach three times what white errors as
    large as the rest would give. More is likelier a path that is not modelled well yet.
    """
    old, cross, power = (
        jnp.stack([padded(x, trends.modes.shape[1]) for x in part])
        for part in zip(*(x[:3] for x in vectors), strict=True)
    )
    degree, highest = trends.degrees(dims)[None], np.array([[x.degree] for x in vectors])
    dropped = np.stack([degree <= 0 * highest, degree <= np.minimum(highest, 1)])[:, :, None]
    smooth = dropped | ((degree <= highest) & (highest > 1))[None, :, None]
    modes = jnp.where(smooth, trends.modes[np.array([x.domain for x in vectors])][None], 0)

    raw, precision = times(old * cross, 1 / (power + tiny(power))), 2 * power[None] / noise
    level, live = jnp.clip(jnp.log(jnp.abs(raw) + tiny(raw)), -_WIDEST, _WIDEST), precision > 0
    values = jnp.where(live, jnp.stack([level, jnp.angle(raw)]), 0)
    parts = jnp.sum(values[..., None] * modes, 2, keepdims=True)
    rest = jnp.where(live, values - jnp.sum(modes * parts, 3), 0)
    freedom = jnp.maximum(jnp.sum(live.astype(values.dtype) - jnp.sum(modes**2, 3), 2), 1)
    limit = jnp.where(dropped, 0, 3 * jnp.sqrt(jnp.sum(rest**2, 2) / freedom)[..., None, None])
    # A gain that walks or jumps has far more in its slowest shapes than white errors would.
    limit *= np.array([max(len(x.old) / 4, 1) if x.domain == SLOTS else 1 for x in vectors], limit.dtype)[
        None, :, None, None
    ]
    limited = rest + jnp.sum(modes * jnp.clip(parts, -limit, limit), 3)
    wraps = jnp.any((precision > 10) & (jnp.abs(values[1:]) > _WRAPS_RAD), 2) & np.array([[False], [True]])
    values = jnp.where(wraps[..., None], values, limited)
    return _shrunk(values, precision, values)


def _shows_within_samples(logarithm: Float[Array, "2 tone"], snr: Array, sampling: Sampling) -> Bool[Array, ""]:
    """Whether a filter is more than a gain and a delay on the tones of each sample, which that could have itself."""
    shapes = jnp.stack([jnp.ones_like(snr), within_samples(sampling)])
    taken = ((snr[None] * shapes) @ logarithm.T) ** 2 / (jnp.sum(snr[None] * shapes**2, 2, keepdims=True) + tiny(snr))
    return _significant(jnp.sum(snr.sum(0)[None] * logarithm**2) - jnp.sum(taken), sampling.tone_weight.sum())


def _timing(
    power: Array, late: Array, radio: RadioState, noise: Array, trends: Trends, sampling: Sampling
) -> Float[Array, " slot"]:
    """The samples' new delays, from how `late` each still is."""
    tones, delay = sampling.tones, radio.sample_delay + late
    middle = power @ tones / (power.sum(1) + tiny(power))
    precision = 2 * TWO_PI**2 * jnp.sum(power * (tones[None] - middle[:, None]) ** 2, 1) / noise
    straight = jnp.where(
        trends.degrees(sampling.aperture.dims)[None] <= drift_degree(len(late)), trends.modes[SLOTS, : len(late)], 0
    )
    rough = delay - straight @ (delay @ straight)
    return jnp.where(radio.fits_samples, _shrunk(delay, precision, rough), radio.sample_delay)


def _one_step(gain: Complex[Array, " slot"], power: Float[Array, " slot"]) -> tuple[Array, Bool[Array, ""]]:
    """The level that steps once and best fits these gains, and whether it explains most of how they differ."""
    weight = power / (power.sum() + tiny(power))
    level, after = jnp.log(jnp.abs(gain) + tiny(power)), np.triu(np.ones(2 * power.shape, power.dtype))
    level, after = level - weight @ level, after - (after @ weight)[:, None]
    match, norm = after @ (weight * level), after**2 @ weight + eps(power)
    best = jnp.argmax(explained := match**2 / norm)
    whole = weight @ (level**2 + jnp.angle(gain) ** 2)
    return jnp.exp(after[best] * match[best] / norm[best]).astype(gain.dtype), explained[best] > _MOSTLY * whole


def calibrated(problem: Problem, radio: RadioState, data: Data, model: Data, trends: Trends) -> RadioState:
    """One step for each effect that is on, from `data` with the radio so far divided out."""
    sampling, tones, data, model = problem.sampling, problem.sampling.tones, join(data), join(model)
    weight = jnp.where(radio.outliers, _DOUBTED, 1) * sampling.pattern.cells.max(0)
    products, squares = times(model.conj() * data, weight[None, None]), abs2(model) * weight[None, None]
    cross, power = products.sum((0, 1)), squares.sum((0, 1))  # [slot, tone]

    # The noise is what the best gain and delay for each sample would leave.
    late, per_sample = best_delay(cross, tones), power.sum(1)
    taken = abs2(jnp.sum(cross * phasor(late[:, None] * tones[None]), 1)) / (per_sample + tiny(power))
    entries = jnp.maximum(jnp.sum(sampling.counts * weight) * problem.channels, 1)
    noise = jnp.maximum((jnp.sum(abs2(data) * weight[None, None]) - jnp.sum(taken)) / entries, 30 * eps(power))
    delay = _timing(power, late, radio, noise, trends, sampling)
    cross *= phasor((delay - radio.sample_delay)[:, None] * tones[None])

    by_sample = cross.sum(1)
    undone = jnp.where(radio.fits_samples, times(by_sample.conj(), per_sample / (abs2(by_sample) + tiny(power))), 1)
    vectors = [
        _Gains(radio.sample_gain, by_sample, per_sample, SLOTS, min(DEGREE, len(late) // 5)),
        _Gains(radio.filter, jnp.sum(cross * undone[:, None], 0), power.sum(0), TONES, 1),
    ]
    if problem.uses("antenna_gains"):  # one vector for each polarisation
        shape = (len(data), -1, radio.antenna_gain.shape[1])
        sums, powers = (x.sum((2, 3)).reshape(shape).sum(1).T for x in (products, squares))
        vectors += [_Gains(a, b, c, ARRAY, DEGREE) for a, b, c in zip(radio.antenna_gain.T, sums, powers, strict=True)]
    logarithms, domains = (
        _logarithms(vectors, noise, trends, sampling.aperture.dims),
        np.array([x.domain for x in vectors]),
    )
    hidden = radio.fits_samples & ~_shows_within_samples(logarithms[:, 1, : len(tones)], power / noise, sampling)
    on = radio.fitted[domains] & ~(hidden & (domains == TONES))
    new = jnp.where(on[:, None], times(phasor(logarithms[1] / TWO_PI), jnp.exp(logarithms[0])), 1)
    radio = radio._replace(sample_gain=new[0, : len(late)], filter=new[1, : len(tones)], sample_delay=delay)
    # Gain control moves in steps. With no more freedom than that, the samples cannot take up the beat of two rays.
    step, steps = _one_step(times(vectors[0].old * by_sample, 1 / (per_sample + tiny(power))), per_sample)
    steps &= radio.fits_samples & ~radio.free_samples & jnp.all(delay == 0)
    radio = radio._replace(sample_gain=jnp.where(steps, step, radio.sample_gain))
    return radio._replace(antenna_gain=new[2:, : len(data)].T) if problem.uses("antenna_gains") else radio
