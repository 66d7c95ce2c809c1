"""Chooses the coefficients that matter (section III-D)."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from .._numerics import eps, require


def select_support(
    strength: Float[Array, "*entry"], share: float, *, floor: ArrayLike = 0.0, multiplicity: ArrayLike = 1
) -> Bool[Array, "*entry"]:
    """The fewest entries that hold `share` (the paper's γ₁) of the strength above `floor`; ties stay together.

    The paper passes magnitudes and no floor. A share of 1 keeps everything. The cut is found by
    bisection, which is much faster than sorting millions of entries.
    """
    require(0 < share <= 1, f"the share gamma must be above 0 and at most 1, not {share}")
    if share == 1:
        return jnp.ones(strength.shape, bool)
    above = jnp.maximum(lax.stop_gradient(strength - floor), 0)
    weighted = above * jnp.broadcast_to(jnp.asarray(multiplicity, above.dtype), above.shape)
    wanted, top = share * jnp.sum(weighted), jnp.max(above)

    def halve(_: ArrayLike, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bounds[0]) * jnp.sqrt(bounds[1])
        enough = jnp.sum(jnp.where(above >= middle, weighted, 0)) >= wanted
        return jnp.where(enough, middle, bounds[0]), jnp.where(enough, bounds[1], middle)

    cut, _ = lax.fori_loop(0, 18 if above.dtype == jnp.float32 else 48, halve, (top * eps(top) ** 2, 2 * top))
    return (above >= cut) & (above > 0)


def noise_ceiling(noise_power: Array, samples: int) -> Array:
    """The level that the mean power of `samples` noise values seldom exceeds."""
    return noise_power * (1 + 3 / samples**0.5)
