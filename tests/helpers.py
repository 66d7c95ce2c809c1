"""Channels in plain NumPy, from differences of distances, so that they owe nothing to the product."""

from contextlib import contextmanager
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from wtmp_jax import Link
from wtmp_jax.channel import Rays, Sources

LIGHT_SPEED, CARRIER, SLOT = 299_792_458.0, 39e9, 0.5e-3
WAVELENGTH = LIGHT_SPEED / CARRIER
HISTORY, HORIZON = 16, 32


def panel(columns, rows, spacing=0.5):
    places = [(0, c - (columns - 1) / 2, r - (rows - 1) / 2) for c in range(columns) for r in range(rows)]
    return np.array(places) * spacing * WAVELENGTH


def make_link(columns=64, rows=2, tones=16, **changes):
    offsets = (np.arange(tones) - tones // 2) * 1.1e6
    settings = {"bs_positions": panel(columns, rows), "carrier_hz": CARRIER, "subcarrier_hz": offsets, "slot_s": SLOT}
    return Link(**settings | changes)


def direction(azimuth_deg, elevation_deg):
    azimuth, elevation = np.deg2rad(azimuth_deg), np.deg2rad(elevation_deg)
    return np.stack([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)], -1)


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


@dataclass
class World:
    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray
    distance_m: np.ndarray
    delay_s: np.ndarray
    heading: np.ndarray  # the angle between the user's velocity and each arrival
    gain: np.ndarray
    speed: float = 120 / 3.6
    user_distance_m: float = 1e7

    @classmethod
    def separated(cls, seed, paths=4, **changes):
        rng = np.random.default_rng(seed)

        def apart(low, high):
            return low + (high - low) * (rng.permutation(paths) + rng.uniform(0.25, 0.75, paths)) / paths

        gain = np.exp(2j * np.pi * rng.random(paths)) / paths**0.5
        world = cls(apart(-55, 55), apart(-20, 20), apart(1.2, 3), apart(2e-8, 6e-7), apart(0, np.pi), gain)
        return replace(world, **changes)

    @classmethod
    def clustered(cls, seed, clusters=3, rays=12, **changes):
        centres, rng = cls.separated(seed, clusters), np.random.default_rng(seed + 1)
        count = clusters * rays
        world = cls(
            *(
                np.repeat(x, rays) + 5 * rng.standard_normal(count)
                for x in (centres.azimuth_deg, centres.elevation_deg)
            ),
            rng.uniform(2, 4, count),
            np.repeat(centres.delay_s, rays),
            np.repeat(centres.heading, rays) + 0.2 * rng.standard_normal(count),
            np.exp(2j * np.pi * rng.random(count)) / count**0.5,
        )
        return replace(world, **changes)

    @property
    def directions(self):
        return direction(self.azimuth_deg, self.elevation_deg)

    @property
    def doppler_hz(self):
        return self.speed * np.cos(self.heading) / WAVELENGTH

    def scaled(self, factors):
        return replace(self, gain=self.gain * factors)

    def channel(self, link, slots, delay_drift=True, squint=False):
        """[time, 1, bs, subcarrier]."""
        points = self.directions * self.distance_m[:, None]
        excess = np.linalg.norm(points[:, None] - link.bs_positions, axis=2) - self.distance_m[:, None]
        moved, reach = self.speed * SLOT * np.asarray(slots, float), self.user_distance_m
        squares = moved**2 - 2 * reach * np.cos(self.heading)[:, None] * moved
        stretch = squares / (np.sqrt(reach**2 + squares) + reach)
        f = link.subcarrier_hz
        space = np.exp(-2j * np.pi * excess[..., None] * (CARRIER + squint * f) / LIGHT_SPEED)
        cycles = stretch[..., None] * (CARRIER + delay_drift * f) / LIGHT_SPEED + self.delay_s[:, None, None] * f
        return np.einsum("p,pbf,ptf->tbf", self.gain, space, np.exp(-2j * np.pi * cycles), optimize=True)[:, None]

    def episode(self, link, snr_db=20, samples=HISTORY, seed=0, **physics):
        """A noisy history and the clean future."""
        h = self.channel(link, np.arange(samples + HORIZON), **physics)
        return noisy(h[:samples], snr_db, seed), h[samples:]


def rays_of(world):
    arrival = Sources.from_angles(np.rad2deg(world.heading), 0, world.user_distance_m)
    departure = Sources.from_angles(world.azimuth_deg, world.elevation_deg, world.distance_m)
    gain, velocity = jnp.asarray(world.gain)[:, None, None], jnp.array([world.speed, 0, 0])
    return Rays(gain, departure, arrival, jnp.asarray(world.delay_s), velocity)


def noisy(h, snr_db, seed=0):
    deviation = np.sqrt(np.mean(np.abs(h) ** 2)) * 10 ** (-snr_db / 20)
    return (h + deviation * gaussian(np.random.default_rng(seed), *h.shape)).astype(np.complex64)


def error_db(estimate, truth):
    """The NMSE of each channel [ue, bs, subcarrier]."""
    error, power = (np.sum(np.abs(x) ** 2, (-3, -2, -1)) for x in (np.asarray(estimate, complex) - truth, truth))
    return 10 * np.log10(error / power + 1e-300)


def aligned_db(estimate, truth):
    """The same after the best gain, phase and delay of each. The tones are evenly spaced."""
    estimate = np.asarray(estimate, complex)
    overlap = np.abs(np.fft.fft(np.sum(estimate.conj() * truth, (1, 2)), 2**16)).max(1) ** 2
    powers = [np.sum(np.abs(x) ** 2, (1, 2, 3)) for x in (estimate, truth)]
    return 10 * np.log10(1 - overlap / (powers[0] * powers[1] + 1e-300))


@contextmanager
def compilations():
    """A list of the programs that are lowered meanwhile."""
    names = []

    def listen(event, _, fun_name=None, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def slope(function, x, step, size=1e-5):
    """A central finite difference along `step`."""
    return float(function(x + size * step) - function(x - size * step)) / (2 * size)


def quadriga_paths(columns, rows, scatterers, user, velocity, slots):
    """The element positions, and the coefficients and delays [rx, tx, path] at each slot, from quadriga-lib."""
    import quadriga_lib

    omni = quadriga_lib.arrayant.generate("omni", res=30.0, freq=CARRIER)
    positions = quadriga_lib.arrayant.generate("3gpp", res=30.0, freq=CARRIER, M=rows, N=columns, pol=1)["element_pos"]
    count, paths = columns * rows, len(scatterers)
    array = {name: np.repeat(np.atleast_3d(x), count, 2) for name, x in omni.items() if name.startswith("e_")}
    array = (
        omni | array | {"element_pos": positions, "coupling_re": np.eye(count), "coupling_im": np.zeros((count, count))}
    )
    transfer = np.zeros((8, paths))
    transfer[0], transfer[6] = 1, -1
    snapshots = [
        quadriga_lib.arrayant.get_channels_spherical(
            array, omni, scatterers.T, scatterers.T, np.ones(paths), np.zeros(paths), transfer,
            np.zeros(3), np.zeros(3), user + velocity * slot * SLOT, np.zeros(3), CARRIER, use_absolute_delays=True,
        )
        for slot in slots
    ]  # fmt: skip
    return positions.T, [s[0] + 1j * s[1] for s in snapshots], [s[2] for s in snapshots]


def quadriga_response(coefficients, delays, bandwidth, tones):
    """[rx, tx, subcarrier, time], as that library returns it."""
    import quadriga_lib

    return quadriga_lib.channel.baseband_freq_response(coefficients, delays, bandwidth, tones)
