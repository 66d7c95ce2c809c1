"""Draws of the future channel from the posterior of a fit.

    h + (∂h/∂θ)·δ,   δ ~ N(0, σ²/2 · (Re JᴴJ + priors)⁻¹)

The covariance is that of all paths together, and the channel follows to first order. Paths that overlap are each
very unsure, and only so do their errors cancel as they do in the fit.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from .._numerics import abs2, times, tiny
from ..model.fisher import pack, unpack
from ..solver.implicit import Factor
from ..solver.result import Solution
from .common_gain import CommonGain


def drawn(solution: Solution, key: Array, ahead_s: Float[Array, " time"]) -> Complex[Array, "time ue bs tone"]:
    """At unit power. Only its mean has a derivative."""
    keys, fixed = jax.random.split(key), lax.stop_gradient(solution)
    fit, unknowns = fixed.fit, pack(fixed.paths)
    normal = jax.random.normal(keys[0], unknowns.shape, unknowns.dtype)
    step = sum(factor.colour(normal) for factor in Factor.both(fixed.inliers, fit, fixed.stationary is None))
    step *= jnp.sqrt(fit.hyper.noise / 2 * fit.table.noise_ratio)[None]
    mean, change = jax.jvp(
        lambda x: fixed._replace(paths=unpack(x, fixed.paths)).channel(ahead_s), (unknowns,), (step,)
    )
    # A phase that is lost turns its path, but does not make it stronger. So the mean gives way as the change grows.
    power, spread = (jnp.mean(abs2(x), (1, 2, 3)) for x in (mean, change))
    kept = jnp.exp(-spread / (2 * power + tiny(power)))
    scale = jnp.sqrt(-jnp.expm1(-spread / (power + tiny(power))) * power / (spread + tiny(power)))
    h = times(solution.channel(ahead_s), kept[:, None, None, None]) + times(change, scale[:, None, None, None])
    return h * CommonGain.of(fixed, ahead_s).sample(keys[1])[:, None, None, None]
