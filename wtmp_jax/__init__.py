"""Predicts the radio channel of a moving user near a very large antenna array."""

from .channel import Link
from .predictors import Hold, Pad, Prediction, Wtmp, predict

__all__ = ["Hold", "Link", "Pad", "Prediction", "Wtmp", "predict"]
