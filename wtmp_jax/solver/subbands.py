"""A blind first guess at a filter that turns whole sub-bands by a fixed phase, as Wi-Fi does.

A search would explain such a step by a row of delays for each path. But the correlation of two tones depends on their
distance alone, so the pairs that straddle a step all carry its phase.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from .._numerics import TWO_PI, abs2, hann, phasor, times, tiny
from .._stages import stage
from ..model.lattice import Lattice
from .state import RadioState

_LAGS = 12  # tones: more than the widest gap between two sub-bands of Wi-Fi
_TURNS = 6  # each finds a step, or corrects one
_FILLINGS = 30
_LEAST_RAD = 0.3  # a smaller step does not keep the paths from being found, and the fit then sees it
_EMPTIER = 0.15  # nats by which the guess must lower the mean logarithm of the delay spectrum


def _steps(rows: Complex[Array, "row tone"]) -> Float[Array, " tone"]:
    """The phase of each tone, for tones that are evenly spaced."""
    tone, lag = np.arange(rows.shape[1])[None], np.arange(1, 1 + min(_LAGS, rows.shape[1] // 3))[:, None]
    before = np.maximum(tone - lag, 0)
    products = jnp.where(tone >= lag, jnp.sum(rows[:, None] * rows[:, before].conj(), 0), 0)

    def add_step(_: int, phase: Array) -> Array:
        left = products * phasor((phase[before] - phase[None]) / TWO_PI)
        sums = jnp.pad(jnp.cumsum(left * left.sum(1, keepdims=True).conj(), 1), [(0, 0), (1, 0)])
        straddling = jnp.sum(sums[lag - 1, np.minimum(tone + lag, tone.size)] - sums[:, :-1], 0)
        first = jnp.argmax(jnp.abs(straddling) - straddling.real)
        step = jnp.angle(straddling[first])
        return phase + jnp.where((tone[0] >= first) & (jnp.abs(step) > _LEAST_RAD), step, 0)

    return lax.fori_loop(0, _TURNS, add_step, jnp.zeros_like(rows[0].real))  # type: ignore[no-any-return]


def _fullness(rows: Complex[Array, "row tone"]) -> Array:
    """The mean logarithm of the delay spectrum. Gaps would fill it too, so they are closed by Wiener's filter first."""
    rows = times(rows, hann(rows.shape[1])[None] ** 0.5)

    def closed(step: Array, guess: Array) -> Array:
        delays = jnp.fft.fft(guess)
        power = jnp.sum(abs2(delays), 0, keepdims=True)
        level = jnp.max(power) * 1e-3 ** (step.astype(power.dtype) / _FILLINGS) + tiny(power)
        return jnp.where(rows == 0, jnp.fft.ifft(times(delays, power / (power + level))), rows)

    rows = lax.fori_loop(0, jnp.where(jnp.any(rows == 0), _FILLINGS, 0), closed, rows)
    spectrum = jnp.sum(abs2(jnp.fft.fft(rows)), 0)
    return jnp.mean(jnp.log(spectrum + 1e-6 * jnp.mean(spectrum) + tiny(spectrum)))


@stage
def with_subbands(beams: Complex[Array, "beam slot tone"], band: Lattice, radio: RadioState) -> RadioState:
    """The radio with that guess, or as it was if the guess does not sharpen the delays."""
    rows = band.fill(beams).reshape(-1, band.size)
    phase = _steps(rows)
    response = phasor(phase / TWO_PI)
    works = lax.cond(
        jnp.any(phase != 0),
        lambda: jnp.diff(lax.map(_fullness, jnp.stack([rows * response.conj()[None], rows])))[0] > _EMPTIER,
        lambda: jnp.zeros((), bool),
    )
    return radio._replace(fitted=radio.fitted.at[1].set(works), filter=jnp.where(works, band.take(response), 1))
