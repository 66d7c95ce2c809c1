"""Steps 4 to 8 of TR 38.901, clause 7.5: the large-scale parameters, and from them the clusters and their rays."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .._numerics import outranked
from .cdl import RAY_OFFSETS
from .clusters import fold_zenith, normal, uniforms
from .environments import ANGLE_SCALING, Statistics

RAYS = len(RAY_OFFSETS)
_WIDEST_DEG = np.array([104, 52, 104, 52], np.float32)
_WEAKEST = 10**-2.5  # of the strongest cluster
# Each of the two strongest clusters has three delays. The rays are sorted by theirs, in cluster delay spreads.
_SUBCLUSTER = np.repeat([0, 1, 2], [10, 6, 4])
_OFFSETS = np.array(RAY_OFFSETS, np.float32)[np.r_[:8, 18:20, 8:12, 16:18, 12:16]]
_SUBDELAYS = (1.28 * _SUBCLUSTER).astype(np.float32)
# Polynomials in K, in dB, that keep the spreads of delay, azimuth and zenith when a direct ray is added
_WITH_DIRECT = np.array(
    [[1.7e-5, 2e-4, -0.0433, 0.7705], [1e-4, -2e-3, -0.028, 1.1035], [2e-4, -0.0077, 0.0339, 1.3086]], np.float32
)


class LargeScale(NamedTuple):
    delay_spread_s: Float[Array, ""]
    spreads_deg: Float[Array, " 4"]  # AOD, ZOD, AOA, ZOA
    k_factor_db: Float[Array, ""]

    @classmethod
    def drawn(cls, key: Array, table: Statistics) -> "LargeScale":
        mean, deviation = jnp.array(table.laws, jnp.float32).T
        root = np.linalg.cholesky(table.correlation).astype(np.float32)
        x = mean + deviation * jnp.sum(root * normal(uniforms(key, (1, 6))[0]), 1)
        return cls(10 ** x[0], jnp.minimum(10 ** x[1:5], _WIDEST_DEG), x[5])


class SmallScale(NamedTuple):
    """The scattered rays, in the order of their clusters' delays."""

    power: Float[Array, " cluster"]  # with a direct ray, they sum to less than 1
    rank: Int[Array, " cluster"]  # 0 for the strongest
    delay_s: Float[Array, "cluster ray"]
    angles_deg: Float[Array, "4 cluster ray"]

    @classmethod
    def drawn(cls, key: Array, table: Statistics, large: LargeScale, bearings_deg: Array, direct: bool) -> "SmallScale":
        """`bearings_deg` are the four angles of the straight line between the array and the user."""
        count, k_db, spreads = table.clusters, large.k_factor_db, large.spreads_deg[:, None]
        lags, shadows, sides, errors, pairing = uniforms(key, *2 * [(count,)], *2 * [(4, count)], (4, count, RAYS))
        lags = jnp.sort(-jnp.log(lags))
        lags -= lags[0]
        power = jnp.exp((1 - table.delay_scaling) * lags) * 10 ** (table.shadowing_db / 10 * normal(shadows))
        power = jnp.where(power >= _WEAKEST * jnp.max(power), power / jnp.sum(power), 0)
        rank, scattered, factors = jnp.sum(outranked(power), 1), jnp.float32(1), jnp.ones(3, jnp.float32)
        if direct:
            scattered, factors = 1 / (1 + 10 ** (k_db / 10)), jnp.stack([jnp.polyval(x, k_db) for x in _WITH_DIRECT])
        power *= scattered
        delay_s = lags * table.delay_scaling * large.delay_spread_s / factors[0]
        split = rank[:, None] < 2

        # A weaker cluster lies farther out: the azimuths have a Gaussian spectrum, and the zeniths a Laplacian one.
        level = power.at[0].add(1 - scattered)
        depth, (across, up) = -jnp.log(jnp.clip(level / jnp.max(level), 1e-6, 1)), ANGLE_SCALING[count]
        reach = jnp.tile(jnp.stack([jnp.sqrt(depth) / (0.7 * across * factors[1]), depth / (up * factors[2])]), (2, 1))
        centres = spreads * (jnp.where(sides < 0.5, -reach, reach) + normal(errors) / 7)
        centres = centres - centres[:, :1] if direct else centres.at[1].add(table.zod_offset_deg)

        (asd, asa, zsa), zsd = table.cluster_spreads_deg, 3 / 8 * 10 ** table.laws[2][0]
        offsets = jnp.asarray(_OFFSETS)[jnp.argsort(pairing + jnp.where(split, 2 * _SUBDELAYS[None], 0)[None], 2)]
        angles = (centres + bearings_deg[:, None])[..., None]
        angles += jnp.array([asd, zsd, asa, zsa], jnp.float32)[:, None, None] * offsets
        delay_s = delay_s[:, None] + jnp.where(split, 1e-9 * table.cluster_delay_ns * _SUBDELAYS[None], 0)
        return cls(power, rank, delay_s, angles.at[1::2].set(fold_zenith(angles[1::2])))
