"""The data of a fit, and the way between them and the sum of the paths: through the radio and the pilots."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .._numerics import join, split
from ..model.sampling import Sampling
from .state import Hardware

_FEW_TONES = 128


class Measured(NamedTuple):
    """Both arrays are split along the tones. A row is a site, or a chain of the combiner."""

    data: Float[Array, "row channel slot tone"]
    seen: Bool[Array, "row channel slot tone"]

    @classmethod
    def of(cls, data: Array, seen: Array) -> "Measured":
        """From data that are split, and a mask that is not."""
        return cls(data, jnp.concatenate([seen, seen], -1))

    def corrected(self, radio: Hardware, sampling: Sampling) -> Array:
        """With the radio divided out. Its gains are near enough to 1 for the noise to stay white."""

        def divided() -> Array:
            data = join(self.data) * (1 / radio.over_time(sampling))[None, None]
            if sampling.pattern.combiner is None:
                data *= (1 / radio.over_array(data.shape[1]))[:, :, None, None]
            return split(data)

        return lax.cond(radio.effects.any, divided, lambda: self.data)

    def left(self, model: Array, radio: Hardware | None, sampling: Sampling) -> Array:
        """What a sum of paths leaves after going `through` the combiner, outliers included. None is ideal."""
        return jnp.where(self.seen, (self.data if radio is None else self.corrected(radio, sampling)) - model, 0)


def twice(weight: Float[Array, "*any tone"]) -> Array:
    """For both halves of split data. XLA would redo a `tile` for each entry that it multiplies, but not a product."""
    tones = weight.shape[-1]
    return jnp.tile(weight, 2) if tones > _FEW_TONES else weight @ np.tile(np.eye(tones, dtype=weight.dtype), 2)


def kept(x: Array, sampling: Sampling) -> Array:
    """Split data without the cells that have no weight."""
    return x * twice(sampling.pattern.cells.max(0))[None, None]


def through(x: Array, sampling: Sampling, back: bool = False) -> Array:
    """Split data from the sites to the chains of the combiner, if there is one, or `back` by its adjoint."""
    pattern = sampling.pattern
    if pattern.combiner is None:
        return x
    _, channels, slots, _ = x.shape
    flat = join(x).transpose(2, 0, 1, 3).reshape(slots, len(x), -1)
    flat = pattern.back(flat) if back else pattern.through(flat)
    return split(flat.reshape(slots, flat.shape[1], channels, -1).transpose(1, 2, 0, 3))
