"""The system-level scenarios of TR 38.901, with the near field and the spatial non-stationarity of its Release 19."""

import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import LIGHT_SPEED, require, setting, times
from ..model.wavefront import Sources, unit_vector
from .arrays import polarization_gain, specular_gain
from .clusters import cluster_of_ray, normal, uniforms
from .environments import ENVIRONMENTS, Environment, Statistics
from .rays import Rays, Visibility
from .scene import ROLL_OFF, Scenario, with_unit_gain
from .small_scale import RAYS, LargeScale, SmallScale

_SECTOR_DEG = 120.0
_NEAREST_M = 1.0  # no scatterer is nearer to the user, or to the centre of the array


class SystemLevel(Scenario):
    """One link of a cell. The array is on a mast and faces +x. `docs/scenarios.md` says which steps are inferred.

    The tables set the clusters and the cross-polar ratio, so those fields are refused. There is no path loss.

    Attributes:
        environment: the urban macro or micro cell, the rural macro cell, or the office.
        line_of_sight: whether there is a direct ray, with the tables for that case.
        near_field: each cluster has a source and a last scatterer at finite distances, which the user passes, and the
            direct ray comes from the user. False gives the plane waves and constant Dopplers of clause 7.5.
        nonstationary: some clusters reach only a rectangle of the array in full.
        mast_m: the height of the array above the ground, or None for the environment's.
        user_m: the user's x and y at time zero, or None to draw them in a sector of 120°.
    """

    environment: Literal["uma", "umi", "rma", "inh"] = setting("uma")
    line_of_sight: bool = setting(False)
    near_field: bool = setting(True)
    nonstationary: bool = setting(False)
    mast_m: float | None = setting(None)
    user_m: tuple[float, float] | None = setting(None)

    def __check_init__(self) -> None:
        self._refuse_clusters(f"the tables of {self.environment!r} set the clusters", "xpr_db")
        highest, user = self._place.highest_ghz, self.user_m
        require(
            0.5e9 <= self.carrier_hz <= highest * 1e9,
            f"carrier_hz must be from 0.5 to {highest} GHz for {self.environment!r}, not {self.carrier_hz:g} Hz",
        )
        require(self.mast_m is None or 0 < self.mast_m < np.inf, f"mast_m must be positive, not {self.mast_m}")
        require(
            user is None or (len(user) == 2 and _NEAREST_M <= math.hypot(*user) < np.inf),
            f"user_m takes an x and a y at least {_NEAREST_M:g} m from the mast, not {user}",
        )
        require(not (self.nonstationary and self.partly_hidden), "give nonstationary or partly_hidden, not both")

    @property
    def _place(self) -> Environment:
        return ENVIRONMENTS[self.environment]

    @property
    def _drop_m(self) -> float:
        return (self.mast_m or self._place.mast_m) - self._place.user_height_m

    def _statistics(self, ground_m: Array) -> Statistics:
        return self._place.statistics(self.line_of_sight, self.carrier_hz / 1e9, ground_m, self._drop_m)

    @property
    def ray_count(self) -> int:
        return self._statistics(np.float32(100)).clusters * RAYS + self.line_of_sight  # type: ignore[arg-type]

    @property
    def _cluster_size(self) -> None:
        return None

    def _user(self, draws: Array) -> Array:
        """As the array sees it. Users are spread evenly over the ground."""
        if self.user_m is not None:
            return jnp.array([*self.user_m, -self._drop_m], jnp.float32)
        (near, far), bearing = self._place.ground_m, jnp.deg2rad(_SECTOR_DEG * (draws[1] - 0.5))
        ground = jnp.sqrt(near**2 + draws[0] * (far**2 - near**2))
        return jnp.array([ground * jnp.cos(bearing), ground * jnp.sin(bearing), -self._drop_m], jnp.float32)

    def _rays(self, key: Array, speed_kmh: Array) -> tuple[Rays, np.ndarray]:
        keys, direct, count = jax.random.split(key, 4), self.line_of_sight, self.ray_count
        spot, heading, shares, phases, leaks = uniforms(keys[0], (2,), (), (count // RAYS,), (count, 2, 2), (count,))
        user = Sources.at(self._user(spot)[None])
        azimuth, zenith, range_m = user.azimuth_deg[0], 90 - user.elevation_deg[0], user.distance_m[0]
        table = self._statistics(range_m * jnp.sin(jnp.deg2rad(zenith)))
        large, bearings = LargeScale.drawn(keys[1], table), jnp.stack([azimuth, zenith, azimuth + 180, 180 - zenith])
        small = SmallScale.drawn(keys[2], table, large, bearings, self.line_of_sight)

        def with_direct(first: Array | float, rest: Array) -> Array:
            return jnp.concatenate([jnp.asarray(first, rest.dtype)[None], rest]) if direct else rest

        cluster, slants = cluster_of_ray(table.clusters, RAYS, direct), (self.ue_slants_deg, self.bs_slants_deg)
        power = with_direct(1 / (1 + 10 ** (-large.k_factor_db / 10)), small.power)
        gain = polarization_gain(phases, table.xpr_db[0] + table.xpr_db[1] * normal(leaks), *slants)
        if direct:
            gain = gain.at[:1].set(specular_gain(phases[:1, 0, 0], *slants))
        each = power[cluster] / np.bincount(cluster)[cluster].astype(np.float32)
        angles = jnp.deg2rad(with_direct(bearings, small.angles_deg.reshape(4, -1).T)).T

        specular, length_m = small.rank < self._place.specular, range_m + LIGHT_SPEED * small.delay_s[:, 0]
        share = _beta(shares, *self._place.beta)
        legs_m = jnp.where(specular[:, None], 1, jnp.stack([share, 1 - share], 1)) * length_m[:, None]
        legs_m = with_direct(jnp.stack([range_m, range_m]), legs_m)[cluster]
        nearest_m = np.array([[max(_NEAREST_M, math.hypot(*self._size_m)), _NEAREST_M]], np.float32)
        curvature = float(self.near_field) / jnp.maximum(legs_m, nearest_m)
        mirror = (np.arange(count) == 0)[:, None, None] * np.eye(3, dtype=np.float32)
        rays = Rays(
            with_unit_gain(times(gain, jnp.sqrt(each)[:, None, None])),
            Sources(unit_vector(*angles[:2]), curvature[:, 0], each > 0),
            Sources(unit_vector(*angles[2:]), curvature[:, 1], each > 0),
            with_direct(0.0, small.delay_s.ravel()),
            self._velocity(heading, speed_kmh),
            mirror=jnp.asarray(mirror) if direct and self.near_field else None,
            visibility=_rectangles(self, keys[3], power, cluster) if self.nonstationary else None,
        )
        return rays, cluster

    @property
    def _size_m(self) -> tuple[float, float]:
        across, up = self._spacings_m
        return (self.columns - 1) * across, (self.rows - 1) * up


def _beta(uniform: Array, alpha: float, beta: float) -> Array:
    """By a table of its distribution function, which compiles far faster than rejection sampling."""
    edges = np.linspace(0, 1, 257, dtype=np.float32)
    middles = (edges[1:] + edges[:-1]) / 2
    total = np.cumsum(np.pad(middles ** (alpha - 1) * (1 - middles) ** (beta - 1), (1, 0)))
    return jnp.interp(uniform, total / total[-1], edges)


def _rectangles(scene: SystemLevel, key: Array, power: Array, cluster: np.ndarray) -> Visibility:
    """A limited cluster sees one corner of the array, and fades from there to the opposite one."""
    sight, size_m = scene._place.sight, scene._size_m
    chance, (limited, error, shape), corner = uniforms(key, (), (3, len(power)), (2, len(power)))
    limited = limited < sight.limited[0] + sight.limited[1] * normal(chance)
    below_db = -10 * jnp.log10(jnp.maximum(power / jnp.max(power), 1e-9))
    area = sight.gain * jnp.exp(-below_db / sight.range_db) + sight.least + sight.variance**0.5 * normal(error)
    area = jnp.clip(area, 0.05, 0.95)
    width = area if not size_m[1] else jnp.ones_like(area) if not size_m[0] else area + shape * (1 - area)
    sides, size = jnp.stack([width, area / width]), np.array(size_m, np.float32)[:, None] + 1e-9
    fade = ROLL_OFF * size / jnp.linalg.norm((1 - sides) * size, axis=0, keepdims=True)
    limited = limited[None] & (np.array(size_m) > 0)[:, None]
    lower, upper = jnp.where(limited & (corner < 0.5), 1 - sides, -1), jnp.where(limited & (corner >= 0.5), sides, 2)
    across, up = (
        Visibility.along(scene._axes[k], lower[k, cluster], upper[k, cluster], fade[k, cluster]) for k in range(2)
    )
    return across._replace(across=up)
