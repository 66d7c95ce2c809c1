"""Predicts the radio channel of a moving user near a very large antenna array."""

from . import channel, estimation, evaluation, io, transforms
from .channel import Link
from .predictors import Auto, Hold, Linear, Pad, Paths, Prediction, Tracker, Wtmp, predict

__all__ = [
    "Auto",
    "Hold",
    "Linear",
    "Link",
    "Pad",
    "Paths",
    "Prediction",
    "Tracker",
    "Wtmp",
    "channel",
    "estimation",
    "evaluation",
    "io",
    "predict",
    "transforms",
]
