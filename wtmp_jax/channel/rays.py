"""From propagation paths to channel samples (section II of the paper)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Complex, Float

from .._numerics import LIGHT_SPEED, abs2, as_complex, cast, compiled, matmul, phasor, require
from .link import Link, aperture_of
from .wavefront import Sources, Wavefront, excess


class Rays(eqx.Module):
    """The true paths between the array and one user, at time zero.

    Attributes:
        gain: the complex amplitude for each user antenna and each polarisation of the array.
        departure: the first scatterer of each ray, seen from the origin.
        arrival: the last scatterer, seen from the user. At curvature 0 the Doppler is constant, as in
            the paper; otherwise the user really moves past the scatterer, and the Doppler drifts.
        delay_s: the delay of each ray.
        velocity: the user's velocity in m/s.
    """

    gain: Complex[Array, "*ray ue polarization"]
    departure: Sources
    arrival: Sources
    delay_s: Float[Array, " *ray"]
    velocity: Float[Array, "*batch 3"]

    @classmethod
    def from_scatterers(cls, scatterers: Any, user: Any, velocity: Any, gain: Any) -> "Rays":
        """Single-bounce rays via points [ray, 3]. `gain` [ray] includes the carrier phase of the path."""
        scatterers, gain = jnp.asarray(scatterers, float), as_complex(jnp.asarray(gain))

        def seen(offset: Array) -> Sources:
            distance = jnp.linalg.norm(offset, axis=1)
            return Sources(offset / distance[:, None], 1 / distance, jnp.ones(len(offset), bool))

        departure, arrival = seen(scatterers), seen(scatterers - jnp.asarray(user, float)[None])
        delay_s = (departure.distance_m + arrival.distance_m) / LIGHT_SPEED
        gain = gain[:, None, None] if gain.ndim == 1 else gain
        return cls(gain, departure, arrival, delay_s, jnp.asarray(velocity, float))

    def doppler_hz(self, wavelength_m: ArrayLike) -> Array:
        """The paper's ω, at time zero."""
        return jnp.sum(self.arrival.direction * self.velocity[None], 1) / wavelength_m

    def doppler_rate_hz_s(self, wavelength_m: ArrayLike) -> Array:
        across2 = jnp.sum(self.velocity**2) - self.doppler_hz(1.0) ** 2
        return -across2 * self.arrival.curvature / wavelength_m


@compiled
def synthesize(
    rays: Rays,
    link: Link,
    slots: ArrayLike,
    *,
    wavefront: Wavefront = "spherical",
    delay_drift: bool = True,
    squint: bool = False,
    ue_positions: ArrayLike | None = None,
) -> Complex[Array, "time ue bs subcarrier"]:
    """The channel at the times `slots`·`link.slot_s`, in the precision of `rays.gain`.

    h = Σ gain · exp(-jk·excess(p)) · exp(-j2πfτ) · exp(-jk·(1 + f/fc)·stretch(t)), where stretch(t) is
    the growth of the path as the user moves. `delay_drift=False` drops that f/fc, and `squint=True`
    adds one to the excess. `ue_positions` [ue, 3] are the user's antennas, in metres from its centre.
    """
    aperture_of(link)
    rays, link = cast((rays, link), rays.gain.dtype)
    real, (count, users, _) = rays.delay_s.dtype, rays.gain.shape
    polarization = jnp.zeros(len(link.bs_positions), int) if link.bs_polarization is None else link.bs_polarization
    offsets = jnp.zeros((users, 3), real) if ue_positions is None else jnp.asarray(ue_positions, real)
    require(offsets.shape == (users, 3), f"ue_positions must have shape {(users, 3)}, not {offsets.shape}")

    track = (jnp.asarray(slots, real).reshape(-1, 1, 1) * link.slot_s * rays.velocity[None, None]) + offsets[None]
    stretch = excess(track.reshape(-1, 3), rays.arrival.direction, rays.arrival.curvature).T / link.wavelength_m
    spatial = excess(link.bs_positions, rays.departure.direction, rays.departure.curvature, wavefront)
    spatial /= link.wavelength_m
    relative = link.subcarrier_hz / link.carrier_hz
    cycles = (stretch - jnp.round(stretch))[:, :, None] + (rays.delay_s[:, None] * link.subcarrier_hz[None])[:, None]
    if delay_drift:
        cycles += stretch[:, :, None] * relative[None, None]
    temporal = phasor(-cycles).reshape(count, -1, users, len(relative))
    gain = jnp.where(rays.departure.active[:, None, None], rays.gain, 0)

    def combine(space: Array, time: Array) -> Array:
        """[bs, ray] and [ray, time, ue, tone] to [bs, time, ue, tone], with each antenna's own gains."""
        views = [matmul(space, (time * g[:, None, :, None]).reshape(count, -1)) for g in jnp.moveaxis(gain, 2, 0)]
        return jnp.where(polarization[:, None] == 0, views[0], views[-1]).reshape(-1, *time.shape[1:])

    if not squint:
        return combine(phasor(-spatial), temporal).transpose(1, 2, 0, 3)
    tones = lax.map(
        lambda tone: combine(phasor(jnp.round(spatial) - spatial - spatial * tone[0]), tone[1][..., None])[..., 0],
        (relative, jnp.moveaxis(temporal, -1, 0)),
    )
    return tones.transpose(2, 3, 1, 0)


def add_noise(key: Array, h: ArrayLike, snr_db: ArrayLike) -> Array:
    """Add white pilot noise, `snr_db` below the mean power of an entry of `h`."""
    h = as_complex(h)
    power = jnp.mean(abs2(h))
    deviation = jnp.sqrt(power * 10 ** (-jnp.asarray(snr_db, power.dtype) / 10))
    return h + deviation.astype(h.dtype) * jax.random.normal(key, h.shape, h.dtype)
