"""The error from Doppler rates that the history is too short to show.

A user who passes a scatterer r away, at the speed v, gives its path a rate of about -v²/2rλ. The Dopplers and the
delays' drifts tell of v, and the rates' own likelihoods of v²/r. The error is the mean over that posterior.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._numerics import TWO_PI, tiny
from ..model.sampling import Sampling
from ..solver.aliases import TIE, possible_dopplers
from ..solver.config import CONFIG
from ..solver.state import PINNED, Fit
from ..solver.statistics import Likelihood, widest_rate

_SPEEDS = 2.0 ** -np.arange(0, 6.5, 0.5)  # of `Config.speed_m_s`, up to which any speed is as likely
_RANGES = 4  # octaves from `Config.passing_m`. Each is as likely, and so is it that the Dopplers are constant.
_STRAY = 0.03  # the least that one path can leave of the likelihood of a speed


def lost(power: Float[Array, " path"], variance: Float[Array, "*any path"]) -> Array:
    """The error power of paths whose phases are off with this variance."""
    return 2 * -jnp.expm1(-variance / 2) @ power


def _speed_posterior(fit: Fit, sampling: Sampling, speeds: Float[Array, " speed"]) -> Float[Array, " speed"]:
    """In wavelengths a tick. Each Doppler has a variance of half the square, and any alias that its drift allows."""
    dopplers = possible_dopplers(fit.table, sampling)
    by_drift = jax.nn.softmax(Likelihood.of(fit.table, "drift").marginal(dopplers + fit.hyper.clock, TIE), 1)
    density = jnp.sum(by_drift[..., None] * jnp.exp(-((dopplers[..., None] / speeds[None, None]) ** 2)), 1)
    density /= speeds[None]
    density /= jnp.max(density, 1, keepdims=True) + tiny(density)
    return jax.nn.softmax(jnp.log(speeds) + jnp.sum(jnp.log(density + _STRAY), 0, where=fit.table.active[:, None]))


def hidden_rates(fit: Fit, sampling: Sampling, power: Float[Array, " path"], slots: Array) -> Float[Array, " slot"]:
    """For the paths whose Dopplers the fit holds constant."""
    table, own, real = fit.table, Likelihood.of(fit.table, "rate"), power.dtype
    held = table.active & (table.precision.rate > (10 * PINNED) ** -2)
    speeds = CONFIG.speed_m_s * _SPEEDS.astype(real) * sampling.tick_s / sampling.wavelength_m
    # Each pair of a speed and a range gives a rate on one ladder of octaves. Its last rung is zero.
    rung = np.add.outer(np.arange(len(_SPEEDS)), np.arange(_RANGES))
    pairs = np.sum(rung[..., None] == np.arange(rung.max() + 1), 1, real)
    prior = jnp.append(_speed_posterior(fit, sampling, speeds) @ pairs, 1)
    ladder = np.append(2.0 ** -np.arange(rung.max() + 1), 0).astype(real)
    width = speeds[0] ** 2 * sampling.wavelength_m / (2 * CONFIG.passing_m) * ladder[None]
    mean = -width  # the paths differ in heading and in range
    chance = jax.nn.softmax(jnp.log(prior) + own.evidence(own.marginal(mean, width), widest_rate(sampling) / 20, held))
    shrink, estimate = 1 / (1 + own.information[:, None] * width**2), own.estimate[:, None]
    square = jnp.where(held[:, None], (estimate + shrink * (mean - estimate)) ** 2 + shrink * width**2, 0)
    bend = TWO_PI * (slots**2 - jnp.mean(sampling.slots**2)) / 2
    return lost(power, bend[:, None, None] ** 2 * square.T[None]) @ chance
