"""A blockage: the path is weaker by `depth` nepers from the time `start` to the time `end`.

    ln amplitude = -depth · σ((x - start) / transition) · σ((end - x) / transition)

σ is the logistic function. A blockage that lasts has its end far in the future. A path that is born is one whose
blockage began long ago, and ends.
"""

import itertools
import math

import numpy as np
from jax import Array, lax

from .base import Effect, Parameter

NEVER = 1e4  # samples
ABRUPT = 0.05  # the transition of an edge that falls between two samples
_PARAMETERS = {
    "start": Parameter(-NEVER, 1.0, centred=False, instant=True),
    "end": Parameter(NEVER, 1.0, centred=False, instant=True),
    "depth": Parameter(0.0, 2.0, 0, 10, centred=False),
    "log_transition": Parameter(math.log(ABRUPT), 1.5, math.log(ABRUPT), 2),
}
_DEPTHS = (*(0.02 * 1.5 ** np.arange(13)), 7)
_NEWEST = 16  # gaps between samples that are all tried as edges of a passing blockage, and as many earlier ones


def log_amplitude(x: Array, start: Array, end: Array, depth: Array, log_transition: Array) -> Array:
    steepness = lax.exp(-log_transition)
    return -depth * lax.logistic((x - start) * steepness) * lax.logistic((end - x) * steepness)


def _trials(samples: int) -> np.ndarray:
    """One edge with four transitions, or two abrupt ones."""

    def edges(count: int) -> np.ndarray:
        gaps = np.arange(max(samples - 1, 1)) + 0.5
        return np.union1d(gaps[-count:], gaps[:: math.ceil(len(gaps) / count)])

    single = [span for edge in edges(4 * _NEWEST) for span in ((edge, NEVER), (-NEVER, edge))]
    shapes = [(*span, transition) for transition in (ABRUPT, 0.25, 0.6, 1.5) for span in single]
    shapes += [(*span, ABRUPT) for span in itertools.combinations(edges(_NEWEST), 2)]
    return np.array([(start, end, depth, math.log(width)) for start, end, width in shapes for depth in _DEPTHS])


EFFECT = Effect("blockage", "time", log_amplitude, _PARAMETERS, _trials)
