"""The numbers of 3GPP TR 38.901 V19.2 for an outdoor user, or one in an office: tables 7.5-2 and 7.5-4 to 7.5-10.

Those of clauses 7.6.13 and 7.6.14 are as quadriga-lib lists them. It has none for RMa, which takes UMa's here.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Statistics(NamedTuple):
    """For one carrier and one place of the user. The order of the large-scale parameters is DS, ASD, ZSD, ASA, ZSA, K.

    The spreads are common logarithms of seconds and degrees, and K is in dB.
    """

    laws: tuple[tuple[float | Array, float], ...]  # the mean and the standard deviation of each
    pairs: tuple[float, ...]  # their correlations: the upper triangle, row by row
    clusters: int
    delay_scaling: float
    shadowing_db: float  # of each cluster
    xpr_db: tuple[float, float]
    cluster_delay_ns: float
    cluster_spreads_deg: tuple[float, float, float]  # ASD, ASA, ZSA
    zod_offset_deg: float | Array = 0.0

    @property
    def correlation(self) -> np.ndarray:
        upper = np.zeros((6, 6))
        upper[np.triu_indices(6, 1)] = self.pairs
        return upper + upper.T + np.eye(6)


_NO_K = (0.0, 0.0)


def _uma(direct: bool, ghz: float, ground_m: Array, drop_m: float) -> Statistics:
    f = math.log10(max(ghz, 6))
    zsd, delay_ns = jnp.maximum(-2.1e-3 * ground_m + (0.75 if direct else 0.9), -0.5), max(6.5622 - 3.4084 * f, 0.25)
    laws: tuple
    pairs: tuple
    if direct:
        laws = (-7.067 - 0.0794 * f, 0.57 + 0.026 * f), (0.92, 0.31), (zsd, 0.4), (1.76, 0.19), (0.96, 0.15), (9, 3.5)
        pairs = 0.4, -0.2, 0.8, 0, -0.4, 0.5, 0, 0, 0, -0.3, 0, 0, 0.4, -0.2, 0
        return Statistics(laws, pairs, 12, 2.5, 3, (8, 4), delay_ns, (3.58, 11, 7))
    arrival = (2.04 - 0.25 * f, 0.17 - 0.03 * f), (1.445 - 0.2856 * f, 0.17)
    laws = (-6.47 - 0.134 * f, 0.39), (1.09, 0.44), (zsd, 0.49), *arrival, _NO_K
    pairs = 0.4, -0.5, 0.6, 0, 0, 0.5, 0.4, -0.1, 0, 0, 0, 0, 0, 0, 0
    offset = 7.66 * f - 5.96 - 10 ** (2.03 - 0.13 * f) * jnp.maximum(ground_m, 25) ** (0.208 * f - 0.782)
    return Statistics(laws, pairs, 20, 2.3, 3, (7, 3), delay_ns, (1.8, 15, 7), offset)


def _umi(direct: bool, ghz: float, ground_m: Array, drop_m: float) -> Statistics:
    f = math.log10(1 + max(ghz, 2))
    laws: tuple
    pairs: tuple
    if direct:
        zsd = jnp.maximum(-14.8e-3 * ground_m + 0.01 * abs(drop_m) + 0.83, -0.21)
        arrival = (1.66 - 0.07 * f, 0.26 + 0.021 * f), (0.81 - 0.11 * f, 0.29 - 0.03 * f)
        laws = (-7.28 - 0.18 * f, 0.39), (1.21 - 0.05 * f, 0.29 + 0.08 * f), (zsd, 0.35), *arrival, (9, 5)
        pairs = 0.5, 0, 0.8, 0.2, -0.7, 0.5, 0.4, 0.3, -0.2, 0, 0, 0, 0, -0.3, 0
        return Statistics(laws, pairs, 12, 3, 3, (9, 3), 5, (3, 17, 7))
    zsd = jnp.maximum(-3.1e-3 * ground_m + 0.01 * max(-drop_m, 0) + 0.2, -0.5)
    arrival = (1.76 - 0.07 * f, 0.27 + 0.05 * f), (0.92 - 0.03 * f, 0.35 - 0.05 * f)
    laws = (-6.87 - 0.22 * f, 0.22 + 0.19 * f), (1.54 - 0.24 * f, 0.33 + 0.1 * f), (zsd, 0.35), *arrival, _NO_K
    pairs = 0, -0.5, 0.4, 0, 0, 0.5, 0, 0.5, 0, 0, 0, 0, 0.2, 0, 0
    return Statistics(laws, pairs, 19, 2.1, 3, (8, 3), 11, (10, 22, 7), -(10**3.3) * jnp.maximum(ground_m, 10) ** -1.5)


def _rma(direct: bool, ghz: float, ground_m: Array, drop_m: float) -> Statistics:
    laws: tuple
    pairs: tuple
    if direct:
        zsd = jnp.maximum(0.22 - 0.17e-3 * ground_m, -1)
        laws = (-7.49, 0.55), (0.9, 0.38), (zsd, 0.34), (1.52, 0.24), (0.47, 0.4), (7, 4)
        pairs = 0, -0.05, 0, 0.27, 0, 0.73, 0, -0.14, 0, -0.2, -0.07, 0, 0.24, 0, -0.02
        return Statistics(laws, pairs, 11, 3.8, 3, (12, 4), 3.91, (2, 3, 3))
    zsd = jnp.maximum(0.28 - 0.19e-3 * ground_m, -1)
    laws = (-7.43, 0.48), (0.95, 0.45), (zsd, 0.3), (1.52, 0.13), (0.58, 0.37), _NO_K
    pairs = -0.4, -0.1, 0, -0.4, 0, 0.42, 0, -0.27, 0, -0.18, -0.27, 0, 0.26, 0, 0
    offset = jnp.rad2deg(jnp.arctan(31.5 / ground_m) - jnp.arctan(33.5 / ground_m))
    return Statistics(laws, pairs, 10, 1.7, 3, (7, 3), 3.91, (2, 3, 3), offset)


def _inh(direct: bool, ghz: float, ground_m: Array, drop_m: float) -> Statistics:
    f = math.log10(1 + max(ghz, 6))
    laws: tuple
    pairs: tuple
    if direct:
        arrival = (1.781 - 0.19 * f, 0.119 + 0.12 * f), (1.44 - 0.26 * f, 0.264 - 0.04 * f)
        laws = (-7.692 - 0.01 * f, 0.18), (1.6, 0.18), (2.228 - 1.43 * f, 0.3 + 0.13 * f), *arrival, (7, 4)
        pairs = 0.6, 0.1, 0.8, 0.2, -0.5, 0.5, 0.4, 0, 0, 0, 0, 0, 0.5, 0, 0.1
        return Statistics(laws, pairs, 15, 3.6, 6, (11, 4), 3.91, (5, 8, 9))
    arrival = (1.863 - 0.11 * f, 0.059 + 0.12 * f), (1.387 - 0.15 * f, 0.746 - 0.09 * f)
    laws = (-7.173 - 0.28 * f, 0.055 + 0.1 * f), (1.62, 0.25), (1.08, 0.36), *arrival, _NO_K
    pairs = 0.4, -0.27, 0, -0.06, 0, 0.35, 0, 0.23, 0, -0.08, 0.42, 0, 0.43, 0, 0
    return Statistics(laws, pairs, 19, 3, 3, (10, 4), 3.91, (5, 11, 9))


class Sight(NamedTuple):
    """How much of the array the clusters see: V = gain·exp(-(dB below the strongest) / range_db) + least + an error."""

    limited: tuple[float, float]  # the mean and the standard deviation of the chance that a cluster sees only V
    gain: float
    least: float
    range_db: float
    variance: float


class Environment(NamedTuple):
    statistics: Callable[[bool, float, Array, float], Statistics]  # the last is how far the user is below the array
    highest_ghz: float
    mast_m: float
    user_height_m: float
    ground_m: tuple[float, float]  # where a user is drawn
    specular: int  # so many of the strongest clusters have their source at the whole length of their path...
    beta: tuple[float, float]  # ...and the others at a share of it, which has a beta distribution
    sight: Sight


_MACRO = 2, (1.93, 1.33), Sight((0.56, 0.2), 0.15, 0.45, 33, 0.0015)
ENVIRONMENTS = {
    "uma": Environment(_uma, 100, 25, 1.5, (35, 250), *_MACRO),
    "umi": Environment(_umi, 100, 10, 1.5, (10, 100), 2, (1.53, 1.42), Sight((0.49, 0.18), 0.12, 0.48, 50, 0.001)),
    "rma": Environment(_rma, 30, 35, 1.5, (35, 866), *_MACRO),
    "inh": Environment(_inh, 100, 3, 1, (2, 20), 4, (1.25, 1.27), Sight((0.31, 0.08), 0, 0.6, math.inf, 0.0011)),
}
# By the number of clusters: the factors that give their azimuths and their zeniths the wanted spread
ANGLE_SCALING = {
    10: (1.09, 0.957),
    11: (1.123, 1.031),
    12: (1.146, 1.104),
    15: (1.211, 1.1088),
    19: (1.273, 1.184),
    20: (1.289, 1.178),
}
