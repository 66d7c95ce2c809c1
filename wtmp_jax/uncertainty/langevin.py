"""Draws from a density whose gradient is known, by Langevin dynamics with friction.

    v ← m·v + h·s·∇ln p + √(2h(1 - m)T)·ε,    x ← x + s·v

The scale s of each unknown is one over the RMS of its gradient, which in equilibrium is its conditional standard
deviation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

_STEP, _MOMENTUM = 0.15, 0.85
_TEMPERATURE = 0.75  # no step is rejected, which makes the draws too wide
_FORGETTING = 0.1  # of the mean square of the gradient, in each step


class Chain(NamedTuple):
    x: Float[Array, " unknown"]
    velocity: Float[Array, " unknown"]
    square: Float[Array, " unknown"]  # of the gradient
    steps: Float[Array, ""]

    @classmethod
    def at(cls, x: Float[Array, " unknown"]) -> "Chain":
        return cls(x, jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros((), x.dtype))

    def stepped(self, gradient: Array, width: Array, normal: Array) -> "Chain":
        """No scale exceeds the `width` of the prior. A gradient that is not finite counts as none."""
        gradient, steps = jnp.where(jnp.isfinite(gradient), gradient, 0), self.steps + 1
        square = self.square + jnp.maximum(1 / steps, _FORGETTING) * (gradient**2 - self.square)
        scale = lax.rsqrt(square + width**-2)
        velocity = (
            _MOMENTUM * self.velocity
            + _STEP * scale * gradient
            + (2 * _STEP * (1 - _MOMENTUM) * _TEMPERATURE) ** 0.5 * normal
        )
        return Chain(self.x + scale * velocity, velocity, square, steps)
