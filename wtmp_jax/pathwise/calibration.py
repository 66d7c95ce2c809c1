"""Fits the radio to given paths. Each part is a least-squares step in closed form, shrunk by a learned prior."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._numerics import TWO_PI, abs2, eps, join, phasor, times, tiny
from ..model.radio import best_delay, passing
from ..model.sampling import Sampling
from .causes import polynomials
from .faults import within_samples
from .measured import Measured
from .state import Hardware

_SIGNIFICANT = 1.5  # the mean square of the estimates, in variances, below which they are noise
_BY_CHANCE = 4.0  # standard deviations of that mean square
_WIDEST = 3.0  # nepers
_WRAPS_RAD = 2.5  # phases that reach so far may have wrapped, and then have no trend to speak of
_DEGREE, _SMOOTHEST = 4, 3.0  # of the smooth modes, and the standard deviations that they may reach
_DOUBTED = 1e-3  # the weight of an outlier: a sample that is all outliers may only be out of step


def _modes(precision: Array, x: Float[Array, "point axis"], degree: int) -> Float[Array, "degree point axis"]:
    return polynomials(x, (precision > 0).astype(x.dtype), degree)


def _tamed(values: Array, modes: Array, free: int) -> Array:
    """Without a constant or the modes up to degree `free`, which the paths can take instead.

    The other modes are kept to what white errors as large as the rest would give. More is likelier a path that
    is not modelled well yet.
    """
    basis = jnp.concatenate([modes[0, :, :1], *modes[1:]], 1)
    live, parts = basis[:, 0] != 0, values @ basis
    rest = jnp.where(live, values - basis @ parts, 0)
    limit = _SMOOTHEST * jnp.sqrt(jnp.sum(rest**2) / jnp.maximum(live.sum(dtype=values.dtype) - jnp.sum(basis**2), 1))
    return rest + basis @ jnp.clip(parts, -limit, limit).at[: 1 + free * modes.shape[2]].set(0)


def _shrunk(values: Array, precision: Array, rough: Array | None = None) -> Array:
    """The posterior mean under a prior learned from the values. Zero if they, or their `rough` part, are noise."""
    count = jnp.sum(precision > 0, dtype=values.dtype) + tiny(values)
    square, proof = (jnp.sum(precision * x**2) / count for x in (values, values if rough is None else rough))
    prior = jnp.maximum(square - 1, 0) * count / (jnp.sum(precision) + tiny(values))
    real = proof > _SIGNIFICANT + _BY_CHANCE * jnp.sqrt(2 / count)
    return jnp.where(real, values * prior * precision / (1 + prior * precision), 0)


def _refitted(
    gain: Array, cross: Array, power: Array, noise: Array, x: Array, degree: int, sets: Array | None = None
) -> Array:
    """`cross` is Σ conj(model)·data for data with `gain` divided out, and `power` is Σ|model|².

    Over each of the `sets` of points, a constant belongs to the paths too.
    """
    total, precision = gain * times(cross, 1 / (power + tiny(power))), 2 * power / noise
    level, phase = jnp.clip(jnp.log(jnp.abs(total) + tiny(power)), -_WIDEST, _WIDEST), jnp.angle(total)
    wraps = jnp.any((precision > 10) & (jnp.abs(phase) > _WRAPS_RAD))
    modes = _modes(precision, x, degree)
    level = _tamed(level, modes if degree > 1 else modes[:1], 0)
    tame = _tamed(phase, modes, 1)
    for own in () if sets is None else sets:
        level, tame = (v - own * (own @ v) / jnp.maximum(own.sum(), 1) for v in (level, tame))
    phase = jnp.where(wraps, phase, tame)
    return jnp.exp(lax.complex(_shrunk(level, precision), _shrunk(phase, precision)))


def _shows_within_samples(response: Array, snr: Float[Array, "slot tone"], sampling: Sampling) -> Array:
    """Whether a filter is more than a gain and a delay on the tones of each sample, which that could have itself."""
    lever, rest = within_samples(sampling), jnp.broadcast_to(jnp.log(response), snr.shape)
    for shape in (jnp.ones_like(lever), lever):
        rest -= times(
            jnp.sum(times(rest, snr * shape), 1, keepdims=True),
            shape / (jnp.sum(snr * shape**2, 1, keepdims=True) + tiny(snr)),
        )
    return jnp.sum(snr * abs2(rest)) > _SIGNIFICANT * sampling.tone_weight.sum()


def calibrated(radio: Hardware, measured: Measured, model: Array, sampling: Sampling, antennas: bool) -> Hardware:
    """One step for each of the effects that are on: the samples, the filter, and perhaps the antennas."""
    effects, tones = radio.effects, sampling.tones
    data, model = join(measured.corrected(radio, sampling)), join(jnp.where(measured.seen, model, 0))
    weight = jnp.where(radio.outliers, _DOUBTED, 1) * sampling.pattern.cells.max(0)
    products, squares = times(model.conj() * data, weight[None, None]), abs2(model) * weight[None, None]
    cross, power, count = products.sum((0, 1)), squares.sum((0, 1)), sampling.counts * weight * data.shape[1]

    late = best_delay(cross, tones)
    best = abs2(jnp.sum(cross * phasor(late[:, None] * tones[None]), 1)) / (power.sum(1) + tiny(power))
    noise = (jnp.sum(abs2(data) * weight[None, None]) - jnp.sum(best)) / jnp.maximum(jnp.sum(count), 1)
    noise = jnp.maximum(noise, 30 * eps(noise))
    middle = power @ tones / (power.sum(1) + tiny(power))
    precision = 2 * TWO_PI**2 * jnp.sum(power * (tones[None] - middle[:, None]) ** 2, 1) / noise
    delay, slots = radio.sample_delay + late, sampling.slots[:, None]
    delay = jnp.where(
        effects.samples, _shrunk(delay, precision, _tamed(delay, _modes(precision, slots, 1), 1)), radio.sample_delay
    )
    shifted = cross * phasor((delay - radio.sample_delay)[:, None] * tones[None])
    gain = jnp.where(
        effects.samples,
        _refitted(
            radio.sample_gain,
            shifted.sum(1),
            power.sum(1),
            noise,
            slots,
            min(_DEGREE, len(slots) // 5),
            sampling.pattern.cells.max(2),
        ),
        radio.sample_gain,
    )
    undone = 1 / passing(gain / radio.sample_gain, delay - radio.sample_delay, tones)

    response = jnp.where(
        effects.filter, _refitted(radio.filter, jnp.sum(cross * undone, 0), power.sum(0), noise, tones[:, None], 1), 1
    )
    response = jnp.where(effects.samples & ~_shows_within_samples(response, power / noise, sampling), 1, response)
    undone *= (radio.filter / response)[None]
    radio = radio._replace(sample_gain=gain, sample_delay=delay, filter=response)
    if not antennas:
        return radio
    shape = (len(data), -1, radio.antenna_gain.shape[1])
    cross, power = (x.sum((2, 3)).reshape(shape).sum(1) for x in (products * undone[None, None], squares))
    refit = partial(_refitted, noise=noise, x=sampling.aperture.points, degree=_DEGREE)
    gain = jax.vmap(refit, 1, 1)(radio.antenna_gain, cross, power)
    return radio._replace(antenna_gain=jnp.where(effects.antennas, gain, 1))
