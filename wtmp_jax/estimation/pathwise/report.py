"""The fitted paths in degrees, metres, seconds and hertz, with their standard errors."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from ..._numerics import TWO_PI, abs2, phasor, tiny
from ...channel import Link, Sources
from .model import DELAY, DOPPLER, DRIFT, RATE, Sampling
from .priors import dealiased
from .state import PINNED, Fit

AMBIGUITY = {
    1: "A line of antennas fixes only the angle to that line, so each path could lie anywhere on a cone about it.",
    2: "A flat array cannot tell front from back, so each path could also be its mirror image behind the array.",
    3: "",
}
_VAGUE_DEG = 30.0  # an angle less certain than this counts as unknown


class FoundPaths(eqx.Module):
    """The paths at the last sample, seen from the centre of the array, strongest first.

    Only entries where `active` is true count. Each `*_error` is a standard error, and is infinite where
    the data cannot fix the value; a distance is then infinite too, as for a plane wave.

    Attributes:
        sources: the directions and curvatures, with `direction_error` and `curvature_error`.
        dealiased: where false, `doppler_hz` is known only up to multiples of 1/slot_s.
        gain: the complex amplitude at the carrier.
        noise_power: the power per entry that the paths leave unexplained.
        delay_drift, doppler_drift, squint: whether the fit models each of these.
        ambiguity: a sentence on what the array's shape cannot tell apart.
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

    @property
    def active(self) -> Array:
        return self.sources.active

    @property
    def azimuth_deg(self) -> Array:
        return self.sources.azimuth_deg

    @property
    def elevation_deg(self) -> Array:
        return self.sources.elevation_deg


def _direction_errors(sampling: Sampling, cosines: Array, error: Array) -> Array:
    """The errors of (x, y, z, azimuth, elevation), from the spread of each as the cosines move by theirs."""
    aperture, dims = sampling.aperture, cosines.shape[1]

    def describe(direction: Array) -> Array:
        seen = Sources(direction, 0 * direction[:, 0], direction[:, 0] > 0)
        return jnp.concatenate([direction, seen.azimuth_deg[:, None], seen.elevation_deg[:, None]], 1)

    def direction_of(cosines: Array) -> Array:
        return aperture.sources(jnp.pad(cosines, [(0, 0), (0, 1)]), cosines[:, 0] > 0).direction

    step = jnp.clip(error, 1e-3, 1)  # above the rounding error; the result is scaled back
    moves = jnp.eye(dims, dtype=step.dtype)[:, None] * step[None]
    gaps = jax.vmap(
        lambda move: _half_gap(describe(direction_of(cosines + move)), describe(direction_of(cosines - move)))
    )(moves)
    total = jnp.sqrt(jnp.sum((gaps * jnp.minimum(error / step, 1).T[:, :, None]) ** 2, 0))
    unknown = jnp.any((error.T[:, :, None] > 0.5) & (gaps > 0.2), 0) | (total > _VAGUE_DEG)
    if dims == 1:  # across the line nothing is known; a small step shows which values depend on that
        centre, aside = direction_of(cosines), 1e-2 * aperture.frame[1:2]
        unknown |= _half_gap(describe(centre + aside), describe(centre - aside)) > 1e-3
    return jnp.where(unknown, jnp.inf, total)


def _half_gap(a: Array, b: Array) -> Array:
    gap = jnp.abs(a - b)
    return jnp.minimum(gap, 360 - gap) / 2


def report(fit: Fit, sampling: Sampling, link: Link) -> FoundPaths:
    strength = lax.stop_gradient(jnp.sum(abs2(fit.table.gains), 1))
    table, beliefs = fit.table.rows(jnp.argsort(jnp.where(fit.table.active, -strength, 1))), fit.beliefs
    paths, now, band, aperture = table.paths, sampling.slots[-1], link._band, sampling.aperture
    alone = jnp.where(table.information > tiny(now), lax.rsqrt(table.information + tiny(now)), jnp.inf)

    # The fit is centred on the band; whatever scales with frequency is referred to the carrier.
    shift = 1 + band.centre_hz / link.carrier_hz
    squeeze = jnp.where(beliefs.squints, shift, 1)
    local = jnp.concatenate([paths[:, : DELAY - 1] / squeeze, paths[:, DELAY - 1 : DELAY] * (2 - squeeze)], 1)
    sources = aperture.sources(local, table.active)
    errors = _direction_errors(sampling, lax.stop_gradient(local[:, :-1]), alone[:, : DELAY - 1])
    curvature_error = alone[:, DELAY - 1] / link.wavelength_m
    ranged = table.estimate[:, DELAY - 1] > 2 * alone[:, DELAY - 1]
    distance = jnp.where(ranged, sources.distance_m, jnp.inf)

    doppler, sure = dealiased(table, beliefs.width[DRIFT])
    sure &= beliefs.drifts & table.active
    doppler = jnp.where(sure, doppler, paths[:, DOPPLER] - jnp.round(paths[:, DOPPLER])) + paths[:, RATE] * now
    delay = paths[:, DELAY] - paths[:, DRIFT] * now * sampling.relative_spacing
    phase = (paths[:, DOPPLER] + paths[:, RATE] * now / 2) * now + delay * band.centre_hz / band.spacing_hz
    by_antenna = (len(paths), -1, len(aperture.antenna))
    return FoundPaths(
        sources=sources,
        direction_error=errors[:, :3],
        curvature_error=curvature_error,
        azimuth_error_deg=errors[:, 3],
        elevation_error_deg=errors[:, 4],
        distance_m=distance,
        distance_error_m=jnp.where(ranged, lax.stop_gradient(distance) ** 2 * curvature_error, jnp.inf),
        delay_s=delay / band.spacing_hz,
        delay_error_s=alone[:, DELAY] / band.spacing_hz,
        doppler_hz=doppler / link.slot_s / jnp.where(sure, shift, 1),
        doppler_error_hz=jnp.sqrt(alone[:, DOPPLER] ** 2 + table.variance[:, RATE] * now**2) / link.slot_s,
        dealiased=sure,
        doppler_rate_hz_s=paths[:, RATE] / link.slot_s**2,
        doppler_rate_error_hz_s=alone[:, RATE] / link.slot_s**2,
        gain=(table.gains * phasor(phase)[:, None]).reshape(by_antenna),
        gain_error=jnp.sqrt(
            jnp.maximum(table.gain_variance, 0)
            + lax.stop_gradient(abs2(table.gains)) * phase_variance(table.variance, 0.0, now)[:, None]
        ).reshape(by_antenna),
        noise_power=beliefs.noise,
        delay_drift=beliefs.drifts,
        doppler_drift=beliefs.width[RATE] > 10 * PINNED,
        squint=beliefs.squints,
        ambiguity=AMBIGUITY[aperture.dims],
    )


def phase_variance(variance: Array, start: Array | float, end: Array) -> Array:
    """How uncertain, in rad², the phase is that each path gains from one time to another."""
    return TWO_PI**2 * (variance[:, DOPPLER] * (end - start) ** 2 + variance[:, RATE] * ((end**2 - start**2) / 2) ** 2)
