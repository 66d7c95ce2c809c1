"""Forecasts what the paths leave of the history, where that is correlated in time, as diffuse multipath is.

Each delay tap has its own autoregression, which the antennas share. That is Wiener's filter for their covariance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from .._numerics import abs2
from .._stages import stage
from ..estimation.history import History
from .linear import Filter, from_taps, to_taps

_LONGEST = 6  # past samples in a prediction
_CHANCE = 4.0  # times the share of a tap's power that a filter fitted to noise would explain


class Remainder(NamedTuple):
    h: Complex[Array, "time ue bs tone"]
    explained: Float[Array, " time"]  # the power per entry by which it lowers the error


@stage
def remainder(history: History, fitted_h: Complex[Array, "time ue bs tone"], *, horizon: int) -> Remainder:
    """For an evenly spaced `history` without the passing part of the radio, and the fit to its newest samples."""
    samples, users, antennas, tones = fitted_h.shape
    left = jnp.where(history.seen[-samples:], history.h[-samples:] - fitted_h, 0)
    taps, order = to_taps(left, history.link), min(samples // 2, _LONGEST)
    fitted, power = Filter.fit(lax.stop_gradient(taps), order), jnp.mean(abs2(lax.stop_gradient(taps)), (1, 2))
    explained = power[None] - fitted.error(horizon)
    useful = explained > _CHANCE * order / ((samples - order) * users * antennas) * power[None]
    future = jnp.where(useful.T[..., None], fitted.run(taps, horizon), 0)
    return Remainder(from_taps(future, history.link, users), jnp.sum(explained, 1, where=useful) / tones)
