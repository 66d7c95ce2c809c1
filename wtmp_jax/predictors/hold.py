"""No prediction: the last sample stands for the future."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..model import Link
from .base import Prediction, Predictor


class Hold(Predictor):
    """Repeats the last sample."""

    _least_samples: ClassVar[int] = 1
    _serves_weak_antennas: ClassVar[bool] = True

    def _forecast(self, h: Array, link: Link, horizon: int) -> Prediction:
        return Prediction(jnp.repeat(h[-1:], horizon, 0))
