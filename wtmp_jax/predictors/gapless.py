"""What the pencil methods share: they need every entry of the history, and the level of its noise."""

import abc

from jax import Array

from ..estimation.filling import filled
from ..estimation.history import History
from ..estimation.noise import noise_of
from ..solver.layout import Geometry
from .base import Prediction, Predictor, Target


class Gapless(Predictor):
    def _forecast(self, history: History, target: Target, geometry: Geometry) -> Prediction:
        noise = noise_of(history)
        return self._extrapolated(history._replace(h=filled(history, noise)), noise, horizon=len(target.ahead_s))

    @abc.abstractmethod
    def _extrapolated(self, history: History, noise: Array, *, horizon: int) -> Prediction:
        """From a history whose gaps are filled."""
