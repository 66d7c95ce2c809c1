"""Spherical, Fresnel and plane wavefronts, and where each approximation holds."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex, Float

from .._numerics import TWO_PI, phasor, require

Wavefront = Literal["spherical", "fresnel", "plane"]


def unit_vector(azimuth: ArrayLike, zenith: ArrayLike) -> Array:
    """The direction of the paper's (φ, θ), in radians."""
    azimuth, zenith = jnp.broadcast_arrays(azimuth, zenith)
    return jnp.stack([jnp.sin(zenith) * jnp.cos(azimuth), jnp.sin(zenith) * jnp.sin(azimuth), jnp.cos(zenith)], -1)


class Sources(eqx.Module):
    """Points as the array centre sees them. `curvature` is 1/r per metre, and 0 in the far field.

    The set has a fixed capacity; only entries where `active` is true count.
    """

    direction: Float[Array, "*source 3"]
    curvature: Float[Array, " *source"]
    active: Bool[Array, " *source"]

    def __check_init__(self) -> None:
        direction, curvature, active = (np.shape(x) for x in (self.direction, self.curvature, self.active))
        require(
            direction == (*curvature, 3) and active == curvature,
            f"direction, curvature and active need the shapes [source, 3], [source] and [source], "
            f"not {direction}, {curvature} and {active}",
        )

    @classmethod
    def from_angles(cls, azimuth_deg: Any, elevation_deg: Any, distance_m: Any) -> "Sources":
        """Azimuth runs from +x toward +y, elevation up from the horizon. A distance may be infinite."""
        azimuth, elevation, distance = jnp.broadcast_arrays(
            *(jnp.atleast_1d(jnp.asarray(value, float)) for value in (azimuth_deg, elevation_deg, distance_m))
        )
        direction = unit_vector(jnp.deg2rad(azimuth), jnp.deg2rad(90 - elevation))
        return cls(direction, 1 / distance, jnp.ones(distance.shape, bool))

    @classmethod
    def at(cls, points_m: Array) -> "Sources":
        """From positions [source, 3]."""
        distance = jnp.linalg.norm(points_m, axis=1)
        return cls(points_m / distance[:, None], 1 / distance, jnp.ones(len(points_m), bool))

    @property
    def azimuth_deg(self) -> Array:
        return jnp.rad2deg(jnp.arctan2(self.direction[..., 1], self.direction[..., 0]))

    @property
    def elevation_deg(self) -> Array:
        return jnp.rad2deg(jnp.arcsin(jnp.clip(self.direction[..., 2], -1, 1)))

    @property
    def distance_m(self) -> Array:
        return jnp.where(self.curvature > 0, 1 / jnp.where(self.curvature > 0, self.curvature, 1), jnp.inf)


def excess(points: Array, direction: Array, curvature: Array, wavefront: Wavefront = "spherical") -> Array:
    """How much farther each point [point, axis] is from each source than the origin is: [point, source].

    The spherical form never subtracts two long distances, so it holds in single precision and at κ = 0.
    """
    require(wavefront in ("spherical", "fresnel", "plane"), f"unknown wavefront {wavefront!r}")
    along = jnp.asarray(sum(points[:, axis, None] * direction[None, :, axis] for axis in range(points.shape[1])))
    if wavefront == "plane":
        return -along
    radius2, curvature = jnp.sum(points**2, 1, keepdims=True), curvature[None]
    if wavefront == "fresnel":
        return curvature * (radius2 - along**2) / 2 - along
    bent = curvature * radius2 - 2 * along
    return bent / (jnp.sqrt(jnp.maximum(1 + curvature * bent, 1e-6)) + 1)


def nearness(curvature: Array, length: Array) -> Array:
    """The distance of the centre from a source over that of a point with this `excess`. Amplitudes scale so."""
    return 1 / (1 + curvature * length)


def atoms(points: Array, local: Array) -> Array:
    """Steering vectors [site, source] in an aperture's own coordinates."""
    return phasor(-excess(points, local[:, :-1], local[:, -1]))


def slopes(points: Array, local: Array) -> Array:
    """The derivative of each atom's phase, in cycles, by each coordinate of its source: [site, coordinate, source]."""
    direction, curvature = local[:, :-1], local[None, :, -1]
    path = excess(points, direction, curvature[0])
    inverse = nearness(curvature, path)
    bend = (path**2 - jnp.sum(points**2, 1, keepdims=True)) / 2 * inverse
    return jnp.concatenate([points[:, :, None] * inverse[:, None], bend[:, None]], 1)


def steering(
    positions: Any, sources: Sources, wavelength_m: ArrayLike, wavefront: Wavefront = "spherical"
) -> Complex[Array, "element source"]:
    """The paper's a(θ, φ, r) = exp(-jk·excess), with unit entries, and zeros for inactive sources."""
    dtype = sources.direction.dtype
    path = excess(jnp.asarray(positions, dtype), sources.direction, sources.curvature, wavefront)
    return jnp.where(sources.active[None], phasor(-path / jnp.asarray(wavelength_m, dtype)), 0)


def phase_error(
    positions: Any, sources: Sources, wavelength_m: ArrayLike, wavefront: Wavefront
) -> Float[Array, " source"]:
    """The largest phase error over the elements, in radians, of an approximation to the sphere."""
    geometry = jnp.asarray(positions, sources.direction.dtype), sources.direction, sources.curvature
    return jnp.max(jnp.abs(excess(*geometry) - excess(*geometry, wavefront)), 0) * TWO_PI / wavelength_m


def near_field_region(width_m: ArrayLike, height_m: ArrayLike, wavelength_m: ArrayLike) -> tuple[Array, Array]:
    """The distances beyond which the Fresnel and the plane wavefront err by less than π/8.

    The paper maximises ξ = D³·sin(x)·cos²(x) over the angle, for the diagonal D; the maximum is
    2D³/√27. An aperture of N elements is N spacings wide.
    """
    diagonal = jnp.hypot(width_m, height_m)
    return jnp.sqrt(2 / 27**0.5 * diagonal**3 / wavelength_m), 2 * diagonal**2 / wavelength_m
