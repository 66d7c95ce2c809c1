"""A value at a rail of the converter says only that the true one was past it.

Each pass puts the mean of a Gaussian beyond the rail in its place, which is expectation-maximisation of Tobin's model:

    E[y | y > rail] = model + s·φ(z)/(1 - Φ(z)),   z = (rail - model)/s
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._numerics import join, reciprocal, split

_ROUNDING = 1e-5  # of a rail
_NEAR = 0.9  # of a rail: values pile up at it if a fifth as many lie there as from here to it
_LEAST = 8  # values at a rail


class Rails(NamedTuple):
    """For real and imaginary parts alike. They are infinite if nothing is clipped."""

    low: Float[Array, ""]
    high: Float[Array, ""]

    @classmethod
    def of(cls, values: Complex[Array, "*any"]) -> "Rails":
        """A noiseless tone can repeat its peak too, but then takes no values just below it."""
        values = lax.stop_gradient(values)
        real, imaginary = values.real, values.imag
        peaks = jnp.stack([jnp.min(jnp.minimum(real, imaginary)), jnp.max(jnp.maximum(real, imaginary))])

        def past(level: Array) -> Array:  # one level at a time, so that no larger array is ever held
            return jnp.sum((real / level > 1).astype(level.dtype) + (imaginary / level > 1).astype(level.dtype))

        shares = np.array([[1 - _ROUNDING], [1 - 10 * _ROUNDING], [_NEAR]], peaks.dtype)
        at, top, high = lax.map(past, (shares * peaks[None]).ravel()).reshape(3, 2)
        near = high - top
        piled = (at >= _LEAST) & (5 * at > near) & (near > 0)
        return cls(*jnp.where(piled, peaks * (1 - _ROUNDING), jnp.stack(cls.none(real.dtype))))

    @classmethod
    def none(cls, real: np.dtype) -> "Rails":
        return cls(*jnp.array([-jnp.inf, jnp.inf], real))

    @property
    def reached(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.low) | jnp.isfinite(self.high)

    def side(self, values: Array) -> Array:
        """1 at the upper rail, -1 at the lower one, and else 0."""
        return (values > self.high).astype(values.dtype) - (values < self.low).astype(values.dtype)

    def excess(
        self, values: Complex[Array, "*any"], known: Array, model: Array | None = None, noise: Array | float = 1.0
    ) -> Array:
        """How far past its rail each value is expected. Without a `model`, all of the unit power counts as `noise`.

        A `known` response has been divided out of the values and the model, and so it is out of the result.
        """
        raw, deviation = lax.stop_gradient(split(values * known)), (noise / 2) ** 0.5
        z = (side := self.side(raw)) * (raw if model is None else raw - split(model * known)) / deviation
        past = (jnp.sqrt(z**2 + jnp.clip(2.375 + 0.885 * z, 0, 4)) - z) / 2  # the ratio above less z, to within 0.05
        return join(side * deviation * past) * reciprocal(known)
