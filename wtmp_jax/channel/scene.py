"""Random channels of clustered rays: a sparse one, the paper's two, and the CDL models."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics import LIGHT_SPEED, TWO_PI, abs2, cast, compiled, require, setting, times
from .._settings import Configured
from ..model.link import Link
from ..model.wavefront import Sources, Wavefront, unit_vector
from .arrays import downtilt, element_field, planar_array, polarization_gain, specular_gain
from .cdl import CDL, RAY_OFFSETS
from .clusters import cdl_profile, cluster_of_ray, random_profile, uniforms
from .rays import Rays, Visibility, synthesize
from .taps import drift_terms, synthesize_clusters

ROLL_OFF = 6.5  # nepers from the edge of a visible part to the end of the array, after TR 38.901 section 7.6.14
_VISIBLE = (0.2, 0.8)  # the share of the array that a partly hidden cluster reaches in full
_OF_CLUSTERS = (
    "cdl",
    "clusters",
    "rays",
    "spreads_deg",
    "k_factor_db",
    "delay_spread_s",
    "distance_m",
    "user_distance_m",
)


class Scenario(Configured):
    """A link and the statistics of its rays. The defaults are the paper's first scenario.

    Attributes:
        columns, rows, spacing: the panel, with the spacing in wavelengths.
        bs_slants_deg: one slant, or two for a dual-polarised panel.
        ue_slants_deg: one slant a user antenna. Those antennas share one position.
        tones, tone_spacing_hz: the pilots, centred on the carrier.
        cdl: "A" to "E" takes clusters and cross-polar ratio from TR 38.901, not from the fields below.
        spreads_deg: the circular spreads of AOD, ZOD, AOA and ZOA.
        k_factor_db: the power of a line of sight over all other rays, before the antennas' polarisation takes its
            share of each, or None for no such ray.
        distance_m: the range of the scatterers from the array, or None for the far field.
        user_distance_m: their range from the user, which makes Dopplers drift, or None.
        wavefront, delay_drift, squint, spreading: as in `synthesize`.
        partly_hidden: the chance that a cluster reaches only one end of the array, 20 to 80% of its longer side.
        row_spacing: in wavelengths, if it differs from that of the columns.
        element_pattern: of the array's elements. "3gpp" is that of TR 38.901, table 7.3-1.
        tilt_deg: how far the panel is turned down. Its positions, its pattern and its polarisations all turn.
        ue_columns, ue_spacing: the user's positions, side by side along y and so many wavelengths apart. Each has an
            isotropic antenna for each slant, and the slants count fastest.
        heading_deg: of the user, from +x toward +y, or None to draw it.
    """

    columns: int = setting(256)
    rows: int = setting(2)
    spacing: float = setting(0.5)
    bs_slants_deg: tuple[float, ...] = setting((0.0,))
    ue_slants_deg: tuple[float, ...] = setting((0.0, 90.0))
    xpr_db: float = setting(7.0)
    carrier_hz: float = setting(39e9)
    tones: int = setting(51)
    tone_spacing_hz: float = setting(360e3)
    slot_s: float = setting(0.5e-3)
    speed_kmh: float = setting(120.0)
    cdl: str | None = setting(None)
    clusters: int = setting(9)
    rays: int = setting(20)
    spreads_deg: tuple[float, float, float, float] = setting((71.9, 54.4, 120.5, 38.9))
    k_factor_db: float | None = setting(None)
    delay_spread_s: float = setting(300e-9)
    distance_m: tuple[float, float] | None = setting((30.0, 45.0))
    user_distance_m: tuple[float, float] | None = setting(None)
    wavefront: Wavefront = setting("spherical")
    delay_drift: bool = setting(True)
    squint: bool = setting(False)
    spreading: bool = setting(False)
    partly_hidden: float = setting(0.0)
    row_spacing: float | None = setting(None, kw_only=True)
    element_pattern: Literal["isotropic", "3gpp"] = setting("isotropic", kw_only=True)
    tilt_deg: float = setting(0.0, kw_only=True)
    ue_columns: int = setting(1, kw_only=True)
    ue_spacing: float = setting(0.5, kw_only=True)
    heading_deg: float | None = setting(None, kw_only=True)

    def __check_init__(self) -> None:
        sizes = "columns", "rows", "spacing", "tones", "clusters", "rays", "ue_columns", "ue_spacing"
        for name in (*sizes, "carrier_hz", "tone_spacing_hz", "slot_s"):
            require(0 < getattr(self, name) < np.inf, f"{name} must be positive, not {getattr(self, name)}")
        for name in ("speed_kmh", "delay_spread_s"):
            require(0 <= getattr(self, name) < np.inf, f"{name} must be zero or more, not {getattr(self, name)}")
        for name in ("distance_m", "user_distance_m"):
            span = getattr(self, name)
            require(
                span is None or (len(span) == 2 and 0 < span[0] <= span[1]),
                f"{name} must be a positive (nearest, farthest), not {span}",
            )
        require(
            len(self.spreads_deg) == 4 and min(self.spreads_deg) >= 0, "spreads_deg takes four spreads, none negative"
        )
        require(0 <= self.partly_hidden <= 1, f"partly_hidden must be from 0 to 1, not {self.partly_hidden}")
        require(len(self.bs_slants_deg) in (1, 2), "bs_slants_deg takes one slant or two")
        require(self.ue_slants_deg, "ue_slants_deg takes at least one slant")
        require(self.cdl is None or self.cdl in CDL, f"cdl must be one of {', '.join(CDL)}, not {self.cdl!r}")
        require(
            self.row_spacing is None or 0 < self.row_spacing < np.inf,
            f"row_spacing must be positive, not {self.row_spacing}",
        )
        require(abs(self.tilt_deg) <= 90, f"tilt_deg must be from -90 to 90, not {self.tilt_deg}")
        require(np.isfinite(self.heading_deg or 0), f"heading_deg must be finite, not {self.heading_deg}")
        require(self.ue_columns > 1 or self.ue_spacing == 0.5, "ue_spacing needs ue_columns of 2 or more")

    def _refuse_clusters(self, reason: str, *more: str) -> None:
        for field in dataclasses.fields(self):
            unused = field.name in (*_OF_CLUSTERS, *more) and getattr(self, field.name) != field.default
            require(not unused, f"{reason}, so {field.name} does not apply")

    @property
    def ue_antennas(self) -> int:
        """How many antennas the user has."""
        return self.ue_columns * len(self.ue_slants_deg)

    @property
    def ray_count(self) -> int:
        """How many rays `draw` gives."""
        if self.cdl:
            return (len(CDL[self.cdl].rows) - CDL[self.cdl].line_of_sight) * len(RAY_OFFSETS) + CDL[
                self.cdl
            ].line_of_sight
        return self.clusters * self.rays + (self.k_factor_db is not None)

    def link(self) -> Link:
        """The array, the tones and the slot."""
        panel = planar_array(self.columns, self.rows, self._spacings_m) @ downtilt(float(self.tilt_deg)).T
        dual = len(self.bs_slants_deg) == 2
        return Link(
            bs_positions=np.tile(panel, (1 + dual, 1)),
            bs_polarization=np.repeat([0, 1], len(panel)) if dual else None,
            carrier_hz=self.carrier_hz,
            subcarrier_hz=(np.arange(self.tones) - self.tones // 2) * self.tone_spacing_hz,
            slot_s=self.slot_s,
        )

    def draw(self, key: Array, *, speed_kmh: ArrayLike | None = None, dtype: Any = jnp.complex64) -> Rays:
        """The rays of one user, with unit mean gain per element. `speed_kmh` may be traced."""
        return cast(
            _draw(self, key, jnp.asarray(self.speed_kmh if speed_kmh is None else speed_kmh, jnp.float32)), dtype
        )

    def channel(self, rays: Rays, slots: ArrayLike) -> Array:
        """The noiseless channel [time, ue, bs, subcarrier] of drawn rays at the given slots."""
        physics = {name: getattr(self, name) for name in ("wavefront", "delay_drift", "squint", "spreading")}
        places = planar_array(self.ue_columns, 1, self.ue_spacing * LIGHT_SPEED / self.carrier_hz)
        users = np.repeat(places, len(self.ue_slants_deg), 0) if self.ue_columns > 1 else None
        return synthesize(rays, self.link(), slots, ue_positions=users, **physics)

    def simulate(self, key: Array, samples: int, *, dtype: Any = jnp.complex64) -> Array:
        """`channel(draw(key), range(samples))`, but several times as fast, as it knows the clusters."""
        require(samples >= 1, f"samples must be at least 1, not {samples}")
        # The rays are drawn in single precision, and by the same program as in `draw`, so that they round alike.
        return _simulate(self, self.draw(key, dtype=jax.dtypes.canonicalize_dtype(dtype)), samples)

    def _rays(self, key: Array, speed_kmh: Array) -> tuple[Rays, np.ndarray]:
        """The rays in full view, and the cluster of each."""
        return _clustered(self, key, speed_kmh)

    def _velocity(self, draw: Array, speed_kmh: Array) -> Array:
        heading = TWO_PI * (draw if self.heading_deg is None else jnp.float32(self.heading_deg / 360))
        return speed_kmh / 3.6 * jnp.stack([jnp.cos(heading), jnp.sin(heading), 0 * heading])

    @property
    def _spacings_m(self) -> tuple[float, float]:
        across, up = (x * LIGHT_SPEED / self.carrier_hz for x in (self.spacing, self.row_spacing or self.spacing))
        return across, up

    @property
    def _axes(self) -> np.ndarray:
        """The directions of the panel's rows and of its columns."""
        return downtilt(float(self.tilt_deg)).T[1:]

    @property
    def _cluster_size(self) -> int | None:
        """The rays in each run that shares a delay, if all such runs are equal."""
        return len(RAY_OFFSETS) if self.cdl else self.rays


def with_unit_gain(gain: Array) -> Array:
    """Antennas that hear nothing are left so."""
    return times(gain, 1 / jnp.sqrt(jnp.maximum(jnp.mean(jnp.sum(abs2(gain), 0)), 1e-6)))


@compiled
def _simulate(scene: Scenario, rays: Rays, samples: int) -> Array:
    size = scene._cluster_size
    track_m = scene.speed_kmh / 3.6 * scene.slot_s * (samples - 1)
    drift_rad = scene.delay_drift * TWO_PI * track_m * (scene.tones // 2) * scene.tone_spacing_hz / LIGHT_SPEED
    terms = drift_terms(drift_rad, rays.gain.dtype, (size or 0) // 2)
    if scene.squint or scene.spreading or scene.partly_hidden or scene.ue_columns > 1 or not size or not terms:
        return scene.channel(rays, np.arange(samples))
    return synthesize_clusters(rays, scene.link(), samples, size, terms, scene.wavefront)


@compiled
def _draw(scene: Scenario, key: Array, speed_kmh: Array) -> Rays:
    sector = scene.element_pattern == "3gpp"
    if sector or scene.tilt_deg:
        rays, cluster = dataclasses.replace(scene, bs_slants_deg=(0.0, 90.0))._rays(key, speed_kmh)
        field = element_field(rays.departure.direction, scene.bs_slants_deg, float(scene.tilt_deg), sector)
        rays = dataclasses.replace(rays, gain=with_unit_gain(jnp.sum(times(rays.gain[..., None], field[:, None]), 2)))
    else:
        rays, cluster = scene._rays(key, speed_kmh)
    rays = dataclasses.replace(rays, gain=jnp.tile(rays.gain, (1, scene.ue_columns, 1)))
    if not scene.partly_hidden:
        return rays
    hidden, share, side = uniforms(jax.random.fold_in(key, 2), (3, cluster.max() + 1))[0][:, cluster]
    share, hidden = _VISIBLE[0] + share * (_VISIBLE[1] - _VISIBLE[0]), hidden < scene.partly_hidden
    lower, upper = jnp.where(hidden & (side < 0.5), 1 - share, -1), jnp.where(hidden & (side >= 0.5), share, 2)
    seen = Visibility.along(scene._axes[int(scene.rows > scene.columns)], lower, upper, ROLL_OFF / (1 - share))
    return dataclasses.replace(rays, visibility=seen)


def _clustered(scene: Scenario, key: Array, speed_kmh: Array) -> tuple[Rays, np.ndarray]:
    keys = jax.random.split(key)
    if scene.cdl:
        profile, specular, xpr_db = cdl_profile(keys[0], scene.cdl), CDL[scene.cdl].line_of_sight, CDL[scene.cdl].xpr_db
    else:
        profile = random_profile(keys[0], scene.clusters, scene.rays, scene.spreads_deg, scene.k_factor_db)
        specular, xpr_db = scene.k_factor_db is not None, scene.xpr_db
    count, slants = len(profile.power), (scene.ue_slants_deg, scene.bs_slants_deg)

    phases, ranges, heading, lag = uniforms(keys[1], (count, 2, 2), (2, count), (), ())
    gain = polarization_gain(phases, xpr_db, *slants)
    if specular:  # a direct ray keeps its polarisation
        gain = gain.at[:1].set(specular_gain(phases[:1, 0, 0], *slants))
    gain = with_unit_gain(times(gain, jnp.sqrt(profile.power)[:, None, None]))

    def side(share: Array, angles_deg: Array, span: tuple[float, float] | None) -> Sources:
        curvature = 1 / (span[0] + share * (span[1] - span[0])) if span else 0 * share
        return Sources(unit_vector(*jnp.deg2rad(angles_deg)), curvature, jnp.ones(count, bool))

    lag = lag * (0 if scene.cdl else 1 / 3)  # the timing is never exact
    rays = Rays(
        gain,
        side(ranges[0], profile.angles_deg[:2], scene.distance_m),
        side(ranges[1], profile.angles_deg[2:], scene.user_distance_m),
        (profile.delay + lag) * scene.delay_spread_s,
        scene._velocity(heading, speed_kmh),
    )
    size = len(RAY_OFFSETS) if scene.cdl else scene.rays
    return rays, cluster_of_ray((count - specular) // size, size, specular)
