"""The error from Doppler rates that the history is too short to show.

A user who passes a scatterer r away, at the speed v, gives its path a rate of about -v²/2rλ. The Dopplers and the delays'
drifts tell of v, and the rates' own likelihoods of v²/r. Over that posterior the error spans tens of decibels, so its plain
mean would be that of the worst case, however unlikely. The mean is taken of a root of the error instead.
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

_SPEEDS_M_S = CONFIG.speed_m_s * 2.0 ** -np.arange(0, 6.5, 0.5)
_RANGES_M = CONFIG.passing_m * 2.0 ** np.arange(5)
_CONSTANT = 0.5  # the prior chance that the Dopplers are constant, as most simulators have them
_STRAY = 0.03  # the least that one path can leave of the likelihood of a speed
_ROOT = 3.0


def lost(power: Float[Array, " path"], variance: Float[Array, "*any path"]) -> Array:
    """The error power of paths whose phases are off with this variance."""
    return 2 * -jnp.expm1(-variance / 2) @ power


def _speed_evidence(fit: Fit, sampling: Sampling, speeds: Float[Array, " speed"]) -> Float[Array, " speed"]:
    """In wavelengths a tick. Each Doppler has a variance of half the square, and any alias that its drift allows."""
    dopplers = possible_dopplers(fit.table, sampling)
    by_drift = jax.nn.softmax(Likelihood.of(fit.table, "drift").marginal(dopplers + fit.hyper.clock, TIE), 1)
    density = (
        jnp.sum(by_drift[..., None] * jnp.exp(-((dopplers[..., None] / speeds[None, None]) ** 2)), 1) / speeds[None]
    )
    density /= jnp.max(density, 1, keepdims=True) + tiny(density)
    return jnp.sum(jnp.log(density + _STRAY), 0, where=fit.table.active[:, None])


def hidden_rates(
    fit: Fit,
    sampling: Sampling,
    power: Float[Array, " path"],
    slots: Float[Array, " slot"],
    shown: Float[Array, " slot"],
) -> Float[Array, " slot"]:
    """What they add to the error that is `shown`, for the paths whose Dopplers the fit holds constant."""
    table, own, real = fit.table, Likelihood.of(fit.table, "rate"), power.dtype
    held = table.active & (table.precision.rate > (10 * PINNED) ** -2)
    speeds = _SPEEDS_M_S.astype(real) * sampling.tick_s / sampling.wavelength_m
    # Many pairs of a speed and a range give the same rate: each is a step on one ladder of octaves.
    step = np.add.outer(np.arange(len(_SPEEDS_M_S)), np.arange(len(_RANGES_M)))
    pairs = np.sum(step[..., None] == np.arange(step.max() + 1), 1, real) / len(_RANGES_M)
    prior = jnp.append(jax.nn.softmax(_speed_evidence(fit, sampling, speeds)) @ pairs * (1 - _CONSTANT), _CONSTANT)
    ladder = np.append(2.0 ** -np.arange(step.max() + 1), 0).astype(real)
    width = speeds[0] ** 2 * sampling.wavelength_m / (3 * CONFIG.passing_m) * ladder[None]
    mean = -1.5 * width
    chance = jax.nn.softmax(jnp.log(prior) + own.evidence(own.marginal(mean, width), widest_rate(sampling) / 20, held))
    shrink, estimate = 1 / (1 + own.information[:, None] * width**2), own.estimate[:, None]
    square = jnp.where(held[:, None], (estimate + shrink * (mean - estimate)) ** 2 + shrink * width**2, 0)
    bend = TWO_PI * (slots**2 - jnp.mean(sampling.slots**2)) / 2
    error = shown[:, None] + lost(power, bend[:, None, None] ** 2 * square.T[None])
    return jnp.maximum((error ** (1 / _ROOT) @ chance) ** _ROOT - shown, 0)
