"""Predicts the radio channel of a moving user near a very large antenna array."""

from . import channel, estimation, evaluation, io, transforms
from .model import Link, Pilots, Radio
from .pathwise import ChannelModel, calibrate, fit
from .predictors import Auto, Hold, Linear, Pad, Paths, Prediction, Tracker, Wtmp, predict

__all__ = [
    "Auto",
    "ChannelModel",
    "Hold",
    "Linear",
    "Link",
    "Pad",
    "Paths",
    "Pilots",
    "Prediction",
    "Radio",
    "Tracker",
    "Wtmp",
    "calibrate",
    "channel",
    "estimation",
    "evaluation",
    "fit",
    "io",
    "predict",
    "transforms",
]
