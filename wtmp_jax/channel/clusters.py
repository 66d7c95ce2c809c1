"""Draws the delays, powers and angles of clustered rays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import abs2, phasor
from .cdl import CDL, RAY_OFFSETS

_PATTERNS = 128  # random layouts of the cluster centres, tried until one can reach the wanted spread


class Profile(NamedTuple):
    """One entry a ray. `angles_deg` has the rows AOD, ZOD, AOA and ZOA."""

    delay: Array  # in delay spreads
    power: Array  # sums to 1
    angles_deg: Array


def circular_spread_deg(angles_deg: Array, power: Array) -> Array:
    """The angular spread of TR 38.901 annex A, sqrt(-2 ln|Σ P·exp(jφ) / Σ P|), over the last axis."""
    weights = jnp.broadcast_to(power / jnp.sum(power, -1, keepdims=True), angles_deg.shape)
    unit = phasor(angles_deg / 360)
    resultant2 = abs2(jnp.sum(unit * weights.astype(unit.dtype), -1))
    return jnp.rad2deg(jnp.sqrt(-jnp.log(jnp.minimum(resultant2, 1))))


def uniforms(key: Array, *shapes: tuple[int, ...]) -> list[Array]:
    """Several arrays of numbers in (0, 1) from one call of the generator, which is slow to compile."""
    sizes = [int(np.prod(shape)) for shape in shapes]
    parts = jnp.split(jax.random.uniform(key, (sum(sizes),), jnp.float32, 1e-7), np.cumsum(sizes)[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def fold_zenith(zenith_deg: Array) -> Array:
    return jnp.abs((zenith_deg + 180) % 360 - 180)


def normal(uniform: Array) -> Array:
    return 2**0.5 * lax.erf_inv(2 * uniform - 1)


def _offsets(draws: Array, spreads_deg: tuple[float, ...], specular: bool) -> Array:
    """The table's ray offsets [4, ray], paired between the four angles in the order of `draws` [4, cluster, ray]."""
    rays = draws.shape[2]
    table = jnp.asarray(np.resize(RAY_OFFSETS, rays) * (rays > 1), jnp.float32)
    offsets = table[jnp.argsort(draws, axis=2)].reshape(4, -1)
    return jnp.pad(offsets, [(0, 0), (int(specular), 0)]) * jnp.asarray(spreads_deg, jnp.float32)[:, None]


def cluster_of_ray(clusters: int, rays: int, specular: bool) -> np.ndarray:
    return np.repeat(np.arange(clusters + specular), [1] * specular + [rays] * clusters)


def cdl_profile(key: Array, model: str) -> Profile:
    table, rays = CDL[model], len(RAY_OFFSETS)
    cluster = cluster_of_ray(len(table.rows) - table.line_of_sight, rays, table.line_of_sight)
    rows = np.array(table.rows, np.float32)[cluster]
    power = 10 ** (rows[:, 1] / 10) / np.bincount(cluster)[cluster]
    (pairing,) = uniforms(key, (4, len(table.rows) - table.line_of_sight, rays))
    angles = rows[:, 2:].T + _offsets(pairing, table.cluster_spreads, table.line_of_sight)
    angles = angles.at[1::2].set(fold_zenith(angles[1::2]))
    return Profile(jnp.asarray(rows[:, 0]), jnp.asarray(power / power.sum(), jnp.float32), angles)


def _spread_out(centres: Array, offsets: Array, power: Array, wanted_deg: Array, zenith: Array) -> Array:
    """Scale one of the layouts `centres` [layout, ray] so that the rays have the wanted spread.

    If none can reach it, as with a single cluster, the layout and scale that come nearest are used.
    """

    def angles(pattern: Array, scale: Array) -> Array:
        raw = pattern * scale + offsets.reshape((1,) * (pattern.ndim - 1) + (-1,))
        return jnp.where(zenith, fold_zenith(90 + raw), raw)

    scales = wanted_deg * jnp.linspace(0, 3, 32, dtype=jnp.float32)
    miss = circular_spread_deg(angles(centres[:, None], scales[None, :, None]), power) - wanted_deg
    first = jnp.argmax(jnp.where(miss >= 0, 1, miss).ravel())
    pattern, high = centres[first // len(scales)], scales[first % len(scales)]

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        wide = circular_spread_deg(angles(pattern, middle), power) >= wanted_deg
        return jnp.where(wide, bounds[0], middle), jnp.where(wide, middle, bounds[1])

    return angles(pattern, lax.fori_loop(0, 16, halve, (jnp.maximum(high - scales[1], 0), high))[1])


def random_profile(
    key: Array,
    clusters: int,
    rays: int,
    spreads_deg: tuple[float, ...],
    k_factor_db: float | None,
) -> Profile:
    """Exponential delays, shadowed powers, and angles with exactly the given circular spreads."""
    specular = k_factor_db is not None
    count = clusters + specular
    lags, shadows, pairing, centres, bearing = uniforms(
        key, (count,), (count,), (4, clusters, rays), (4, _PATTERNS, count), ()
    )
    cluster = cluster_of_ray(clusters, rays, specular)
    delay = jnp.sort(jnp.minimum(-jnp.log(lags), 6))
    delay -= delay[0]
    power = jnp.exp(-delay / 2) * 10 ** (0.3 * normal(shadows))
    if k_factor_db is not None:
        power = power.at[0].set(10 ** (k_factor_db / 10) * jnp.sum(power[1:]))
    power = power[cluster] / np.bincount(cluster)[cluster].astype(np.float32) / jnp.sum(power)
    offsets = _offsets(pairing, CDL["A"].cluster_spreads, specular)
    centres = normal(centres)
    centres = (centres.at[..., 0].set(0) if specular else centres)[..., cluster]
    angles = jax.vmap(_spread_out, (0, 0, None, 0, 0))(
        centres, offsets, power, jnp.asarray(spreads_deg, jnp.float32), jnp.arange(4) % 2 == 1
    )
    bearing = 120 * bearing - 60  # where the user is in a 120° sector
    return Profile(delay[cluster], power, angles.at[0].add(bearing).at[2].add(bearing + 180))
