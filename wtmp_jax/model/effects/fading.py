"""Fading: the path loses `fade_rate` nepers with each sample, or gains them if that is negative."""

import numpy as np

from .base import Effect, Parameter

EFFECT = Effect(
    "fading",
    "time",
    lambda x, fade_rate: -fade_rate * x,
    {"fade_rate": Parameter(0.0, 0.1, -0.5, 1)},
    np.outer([-1, 1], 0.5 * 2.0 ** -np.arange(0, 12, 0.25)).reshape(-1, 1),
    mimicked=True,
)
