"""The table of paths that a fit reports."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float

from .._numerics import times
from ..model import Sources

AMBIGUITY = {
    0: "Each path has a free signature over the antennas, so it has no direction, and its gain is an RMS.",
    1: "A line of antennas fixes only the angle to that line, so each path could lie anywhere on a cone about it.",
    2: "A flat array cannot tell front from back, so each path could also be its mirror image behind the array.",
    3: "",
}


def _optional() -> Array:
    """For the fields that a table built by hand need not have."""
    return eqx.field(default=None)


class FoundPaths(eqx.Module):
    """The paths at the last sample, seen from the centre of the array, strongest first.

    Only entries where `active` is true count. Each `*_error` is a standard error, and is infinite where
    the data cannot fix the value; a distance is then infinite too, as for a plane wave.

    Attributes:
        sources: the directions and curvatures, with `direction_error` and `curvature_error`.
        dealiased: where false, `doppler_hz` is known only up to multiples of the pilots' rate.
        gain: the complex amplitude at the carrier, where the array sees the path in full.
        noise_power: the power per entry that the paths leave unexplained.
        delay_drift, doppler_drift, squint, spreading: whether the fit models each of these. Spreading is
            an amplitude that falls with the distance from the source.
        ambiguity: a sentence on what the array's shape cannot tell apart.
        moving: whether the source moves, as the user and the user's images in walls do.
        velocity_m_s: of the source, as a mean over the history. For a fixed source it is zero, and
            `velocity_error_m_s` says how slow a motion across the line of sight would not have shown.
        visible_share: the share of the elements that get at least half of the path's power.
        visible_axis, visible_span_m: they lie between these distances from the centre, along this unit vector.
        step_db, step_age_s: the latest step in the amplitude, and how long before the last sample it was half done.
            It is negative for a blockage, and positive for a birth or a blockage's end. Both are zero without a step.
        fade_db_s: the decibels that the path loses in a second.
        free_signatures: the positions were missing or did not fit, so the paths have only delays and Dopplers.
        effects: by the name of an effect in `model/effects`, its parameters, as `Rays.effects` takes them. A path
            without the effect has their `off` values.
    """

    sources: Sources
    direction_error: Float[Array, "*path 3"]
    curvature_error: Float[Array, " *path"]
    azimuth_error_deg: Float[Array, " *path"]
    elevation_error_deg: Float[Array, " *path"]
    distance_m: Float[Array, " *path"]
    distance_error_m: Float[Array, " *path"]
    delay_s: Float[Array, " *path"]
    delay_error_s: Float[Array, " *path"]
    doppler_hz: Float[Array, " *path"]
    doppler_error_hz: Float[Array, " *path"]
    dealiased: Bool[Array, " *path"]
    doppler_rate_hz_s: Float[Array, " *path"]
    doppler_rate_error_hz_s: Float[Array, " *path"]
    gain: Complex[Array, "*path ue polarization"]
    gain_error: Float[Array, "*path ue polarization"]
    noise_power: Float[Array, "*batch"]
    delay_drift: Bool[Array, "*batch"]
    doppler_drift: Bool[Array, "*batch"]
    squint: Bool[Array, "*batch"]
    ambiguity: str = eqx.field(static=True)
    spreading: Bool[Array, "*batch"] = _optional()
    moving: Bool[Array, " *path"] = _optional()
    velocity_m_s: Float[Array, "*path 3"] = _optional()
    velocity_error_m_s: Float[Array, "*path 3"] = _optional()
    visible_share: Float[Array, " *path"] = _optional()
    visible_axis: Float[Array, "*path 3"] = _optional()
    visible_span_m: Float[Array, "*path 2"] = _optional()
    free_signatures: Bool[Array, "*batch"] = _optional()
    step_db: Float[Array, " *path"] = _optional()
    step_age_s: Float[Array, " *path"] = _optional()
    fade_db_s: Float[Array, " *path"] = _optional()
    effects: dict[str, Float[Array, "*path parameter"]] | None = None

    @property
    def active(self) -> Array:
        """The rows that hold a path."""
        return self.sources.active

    @property
    def azimuth_deg(self) -> Array:
        """From +x toward +y."""
        return self.sources.azimuth_deg

    @property
    def elevation_deg(self) -> Array:
        """Up from the x-y plane."""
        return self.sources.elevation_deg

    @property
    def position_m(self) -> Array:
        """[path, 3]: each source, from the centre of the array. NaN where its distance is unknown."""
        return self.sources.direction * jnp.where(jnp.isfinite(self.distance_m), self.distance_m, jnp.nan)[..., None]


def rescaled_paths(found: FoundPaths, scale: Array) -> FoundPaths:
    """For a channel that is `scale` times as large."""
    return dataclasses.replace(
        found,
        gain=times(found.gain, scale),
        gain_error=found.gain_error * scale,
        noise_power=found.noise_power * scale**2,
    )
