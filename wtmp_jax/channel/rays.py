"""From propagation paths to channel samples (section II of the paper)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Complex, Float

from .._numerics import LIGHT_SPEED, abs2, as_complex, cast, compiled, matmul, phasor, places, require, times
from ..model.effects import EFFECTS, index_of, summed
from ..model.effects.visibility import log_amplitude
from ..model.link import Link, aperture_of
from ..model.motion import displaced
from ..model.wavefront import Sources, Wavefront, excess, nearness


class Visibility(NamedTuple):
    """The part of the array that each ray reaches. Places along its `axis` run from 0 at one end to 1 at the other.

    The amplitude is full from `lower` to `upper`. Past them it falls by `fade` nepers per array length, with a
    corner that is rounded over `softness`. An edge well outside 0 to 1 hides nothing. With edges `across` another
    axis the part is a rectangle, and the two losses add in quadrature.
    """

    axis: Float[Array, "*ray 3"]
    lower: Float[Array, " *ray"]
    upper: Float[Array, " *ray"]
    fade: Float[Array, " *ray"]
    softness: Float[Array, " *ray"]
    across: Any = None  # another `Visibility`

    @classmethod
    def along(cls, axis: np.ndarray, lower: Array, upper: Array, fade: Array) -> "Visibility":
        """@private With sharp corners, and one axis for all rays."""
        return cls(jnp.tile(axis.astype(fade.dtype), (len(fade), 1)), lower, upper, fade, jnp.full_like(fade, 1e-3))

    def by_effect(self) -> dict[str, "Visibility"]:
        """@private"""
        return {"visibility": self} | ({} if self.across is None else {"visibility_across": self.across})


class Rays(eqx.Module):
    """The true paths between the array and one user, at time zero.

    Attributes:
        gain: the complex amplitude for each user antenna and each polarisation of the array.
        departure: the first scatterer of each ray, seen from the origin.
        arrival: the last scatterer, seen from the user. At curvature 0 the Doppler is constant, as in
            the paper; otherwise the user really moves past the scatterer, and the Doppler drifts.
        delay_s: the delay of each ray.
        velocity: the user's velocity in m/s.
        mirror: the matrix that takes a move of the user to the move of each departure point. It is the identity
            for the direct wave, a reflection for an image in walls, and zero for a fixed scatterer. The `arrival`
            of such a ray is the image of the array. None fixes every source.
        braking_m_s2: how fast the user slows, until it stands.
        visibility: None if every ray reaches the whole array.
        effects: by the name of an effect in `model/effects`, its parameters [ray, parameter]. One over the array acts
            along the array's first axis, which on an upright panel is the horizontal one, or along its second if it
            `crosses` another. A ray with every parameter at its `off` value is without the effect.
    """

    gain: Complex[Array, "*ray ue polarization"]
    departure: Sources
    arrival: Sources
    delay_s: Float[Array, " *ray"]
    velocity: Float[Array, "*batch 3"]
    mirror: Float[Array, "*ray 3 3"] | None = None
    braking_m_s2: Float[Array, "*batch"] | None = None
    visibility: Visibility | None = None
    effects: dict[str, Float[Array, "*ray parameter"]] | None = None

    def __check_init__(self) -> None:
        rays, known = np.shape(self.delay_s), {effect.name: len(effect.parameters) for effect in EFFECTS}
        for name, values in (self.effects or {}).items():
            require(name in known, f"unknown effect {name!r}; choose from {', '.join(known)}")
            require(np.shape(values) == (*rays, known[name]), f"{name} needs the shape {(*rays, known[name])}")
        for name in ("departure", "arrival"):
            sources = getattr(self, name)
            require(isinstance(sources, Sources), f"{name} must be Sources, not a {type(sources).__name__}")
            require(np.shape(sources.curvature) == rays, f"{name} and delay_s differ in the number of rays")
        require(np.shape(self.gain)[:-2] == rays, f"gain needs the axes [ray, ue, polarization] for {rays} rays")
        require(
            np.shape(self.velocity)[-1:] == (3,), f"velocity needs x, y and z, not the shape {np.shape(self.velocity)}"
        )

    @classmethod
    def from_scatterers(cls, scatterers: Any, user: Any, velocity: Any, gain: Any) -> "Rays":
        """Single-bounce rays via points [ray, 3]. `gain` [ray] includes the carrier phase of the path."""
        scatterers, gain = jnp.asarray(scatterers, float), as_complex(jnp.asarray(gain))
        departure, arrival = Sources.at(scatterers), Sources.at(scatterers - jnp.asarray(user, float)[None])
        delay_s = (departure.distance_m + arrival.distance_m) / LIGHT_SPEED
        gain = gain[:, None, None] if gain.ndim == 1 else gain
        return cls(gain, departure, arrival, delay_s, jnp.asarray(velocity, float))

    def doppler_hz(self, wavelength_m: ArrayLike) -> Array:
        """The paper's ω, at time zero."""
        return jnp.sum(self.arrival.direction * self.velocity[None], 1) / wavelength_m

    def doppler_rate_hz_s(self, wavelength_m: ArrayLike) -> Array:
        """At time zero."""
        across2 = jnp.sum(self.velocity**2) - self.doppler_hz(1.0) ** 2
        return -across2 * self.arrival.curvature / wavelength_m - self._slowing * self.doppler_hz(wavelength_m)

    @property
    def source_velocity_m_s(self) -> Array:
        """[ray, 3]: of each departure point, at time zero."""
        return 0 * self.departure.direction if self.mirror is None else self._mirrored(self.velocity)

    @property
    def _slowing(self) -> Array | float:
        """The share of its first speed that the user loses in a second."""
        if self.braking_m_s2 is None:
            return 0.0
        return self.braking_m_s2 * lax.rsqrt(jnp.sum(self.velocity**2) + 1e-12)

    def _mirrored(self, move: Array) -> Array:
        assert self.mirror is not None
        return jnp.sum(self.mirror * move[None, None], 2)

    def track(self, time_s: Array) -> Float[Array, "time 3"]:
        """@private How far the user has come."""
        if self.braking_m_s2 is not None:
            time_s = jnp.minimum(time_s, 1 / (self._slowing + 1e-12))
            time_s = time_s - self._slowing * time_s**2 / 2
        return time_s[:, None] * self.velocity[None]

    def stretch(self, moves: Float[Array, "time 3"]) -> Float[Array, "time ray"]:
        """@private By how many metres each path grows as the user moves."""
        return excess(moves, self.arrival.direction, self.arrival.curvature)

    def sources(self, move: Float[Array, " 3"]) -> tuple[Sources, Array]:
        """@private The departure points after a move of the user, and their distances over those before."""
        direction, curvature = self.departure.direction, self.departure.curvature
        if self.mirror is None:
            return self.departure, jnp.ones_like(curvature)
        move = self._mirrored(move)
        sweep = curvature[:, None] * move
        now = displaced(direction, curvature, sweep, jnp.sum((2 * direction + sweep) * move, 1))
        return Sources(now.direction, now.curvature, self.departure.active), now.ratio


def _exponents(rays: Rays, over: str, phase: bool, x: Float[Array, "point axis"]) -> Array | float:
    """[point, ray]: the sum over the effects of one kind."""
    given = [(EFFECTS[index_of(name)], jnp.asarray(v).T[:, None]) for name, v in (rays.effects or {}).items()]
    own = [(each, values) for each, values in given if (each.over, each.phase) == (over, phase)]
    return summed({each.name: each.exponent(x[:, -1 if each.crosses else 0, None], *values) for each, values in own})


def _loss(seen: Visibility, link: Link) -> Float[Array, "bs ray"]:
    shape = seen.lower, seen.upper, jnp.log(seen.fade), jnp.log(seen.softness)
    return log_amplitude(places(link.bs_positions @ seen.axis.T), *(x[None] for x in shape))


def _at_array(rays: Rays, link: Link, move: Array, wavefront: Wavefront, spreading: bool) -> tuple[Array, Array]:
    """[bs, ray]: the excess in wavelengths, and the amplitude."""
    sources, ratio = rays.sources(move)
    length = excess(link.bs_positions, sources.direction, sources.curvature, wavefront)
    amplitude = nearness(sources.curvature[None], length) / ratio[None] if spreading else jnp.ones_like(length)
    if rays.visibility is not None:
        amplitude *= jnp.exp(summed({name: _loss(x, link) for name, x in rays.visibility.by_effect().items()}))
    length /= link.wavelength_m
    if rays.effects:
        x = places(link.bs_positions @ aperture_of(link).frame[:2].T)
        length -= _exponents(rays, "array", True, x)
        amplitude *= jnp.exp(_exponents(rays, "array", False, x))
    return length, amplitude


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
    spreading: bool = False,
) -> Complex[Array, "time ue bs subcarrier"]:
    """The channel at the times `slots`·`link.slot_s`, in the precision of `rays.gain`.

    h = Σ gain · exp(-jk·excess(p)) · exp(-j2πfτ) · exp(-jk·(1 + f/fc)·stretch(t)), where stretch(t) is
    the growth of the path as the user moves. `delay_drift=False` drops that f/fc, and `squint=True`
    adds one to the excess. `ue_positions` [ue, 3] are the user's antennas, in metres from its centre.
    `spreading=True` lets each amplitude fall with the distance from its source.
    """
    aperture_of(link)
    rays, link = cast((rays, link), rays.gain.dtype)
    real, (count, users, _) = rays.delay_s.dtype, rays.gain.shape
    polarization = jnp.zeros(len(link.bs_positions), int) if link.bs_polarization is None else link.bs_polarization
    offsets = jnp.zeros((users, 3), real) if ue_positions is None else jnp.asarray(ue_positions, real)
    require(offsets.shape == (users, 3), f"ue_positions must have shape {(users, 3)}, not {offsets.shape}")

    moves = (rays.track(jnp.asarray(slots, real).ravel() * link.slot_s)[:, None] + offsets[None]).reshape(-1, 3)
    stretch, relative = rays.stretch(moves).T / link.wavelength_m, link.subcarrier_hz / link.carrier_hz
    cycles = (stretch - jnp.round(stretch))[:, :, None] + (rays.delay_s[:, None] * link.subcarrier_hz[None])[:, None]
    if delay_drift:
        cycles += stretch[:, :, None] * relative[None, None]
    gain = jnp.where(rays.departure.active[:, None, None], rays.gain, 0)
    gain = jnp.tile(gain, (1, len(moves) // users, 1))
    if rays.effects:
        x = jnp.repeat(jnp.asarray(slots, real).ravel(), users)[:, None]
        level, phase = (_exponents(rays, "time", kind, x) + jnp.zeros_like(stretch.T) for kind in (False, True))
        gain *= times(phasor(phase), jnp.exp(level)).T[..., None]

    def combine(move: Array, temporal: Array, gain: Array) -> Array:
        """[bs, sample, tone] for samples [ray, sample, tone] that share a place of the sources."""
        spatial, amplitude = _at_array(rays, link, move, wavefront, spreading)

        def at_tones(cycles: Array, time: Array) -> Array:
            space = times(phasor(cycles), amplitude)
            views = [matmul(space, (time * g[:, :, None]).reshape(count, -1)) for g in jnp.moveaxis(gain, 2, 0)]
            return jnp.where(polarization[:, None] == 0, views[0], views[-1]).reshape(-1, *time.shape[1:])

        if not squint:
            return at_tones(-spatial, temporal)
        tones = lax.map(
            lambda tone: at_tones(jnp.round(spatial) - spatial - spatial * tone[0], tone[1][..., None])[..., 0],
            (relative, jnp.moveaxis(temporal, -1, 0)),
        )
        return jnp.moveaxis(tones, 0, -1)

    if rays.mirror is None:
        h = jnp.moveaxis(combine(moves[0], phasor(-cycles), gain), 0, 1)
    else:
        each = (jnp.moveaxis(x, 1, 0)[:, :, None] for x in (phasor(-cycles), gain))
        h = lax.map(lambda sample: combine(*sample)[:, 0], (moves, *each))
    return h.reshape(-1, users, *h.shape[1:])


def add_noise(key: Array, h: ArrayLike, snr_db: ArrayLike) -> Array:
    """Add white pilot noise, `snr_db` below the mean power of an entry of `h`."""
    h = as_complex(h)
    power = jnp.mean(abs2(h))
    deviation = jnp.sqrt(power * 10 ** (-jnp.asarray(snr_db, power.dtype) / 10))
    return h + deviation.astype(h.dtype) * jax.random.normal(key, h.shape, h.dtype)
