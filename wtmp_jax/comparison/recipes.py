"""What a suite is made of: cases that draw channels, a metric, and the columns of its table."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import compiled
from ..channel import Rays, Scenario, add_noise
from ..channel.arrays import element_field
from ..channel.clusters import uniforms
from ..estimation import prediction_bound
from ..evaluation import sgcs
from ..model.wavefront import unit_vector


class Channel(NamedTuple):
    history: np.ndarray  # with noise
    future: np.ndarray  # what a forecast is held against
    rays: Rays
    noise_power: float


@dataclasses.dataclass(frozen=True)
class Case:
    """One kind of channel.

    Attributes:
        speed_kmh: the range that each drop's speed is drawn from, or None for the scenario's own.
        snrs_db: each drop takes one of these.
        noisy_future: forecasts are scored against samples with noise.
    """

    name: str
    scene: Scenario
    history: int
    horizon: int
    speed_kmh: tuple[float, float] | None = None
    snrs_db: tuple[float, ...] = (20.0,)
    noisy_future: bool = False

    def rays(self, key: Array, speed_kmh: float) -> Rays:
        return self.scene.draw(key, speed_kmh=speed_kmh)

    def drawn(self, key: Array) -> Channel:
        keys = jax.random.split(key, 3)
        speed, snr = np.asarray(jax.random.uniform(keys[0], (2,), jnp.float32)).tolist()
        low, high = self.speed_kmh or (self.scene.speed_kmh,) * 2
        rays, snr_db = self.rays(keys[1], low + speed * (high - low)), self.snrs_db[int(snr * len(self.snrs_db))]
        clean = np.asarray(self.scene.channel(rays, np.arange(self.history + self.horizon)))
        heard = clean if self.noisy_future else clean[: self.history]
        noisy, noise = np.asarray(_with_noise(keys[2], heard, np.float32(snr_db))), 10 ** (-snr_db / 10)
        future = (noisy if self.noisy_future else clean)[self.history :]
        return Channel(noisy[: self.history], future, rays, noise * float(np.mean(np.abs(heard) ** 2)))

    def bound(self, channel: Channel, horizon: int) -> np.ndarray:
        """The Cramér-Rao bound of the NMSE. Overlapping rays make the Fisher matrix too ill-conditioned for float32."""
        with jax.enable_x64():
            rays = dataclasses.replace(channel.rays, gain=jnp.asarray(channel.rays.gain, complex))
            drifts = bool(np.any(np.asarray(rays.arrival.curvature)))
            link, noise = self.scene.link(), channel.noise_power
            return np.asarray(prediction_bound(rays, link, self.history, noise, horizon, doppler_rate=drifts))


_with_noise = jax.jit(add_noise)


@dataclasses.dataclass(frozen=True)
class Uplink(Case):
    """A CDL model of unit delay spread, as Sionna draws its uplink with a sector antenna and any heading in space.

    Attributes:
        spreads_s: each drop takes one of these delay spreads.
    """

    spreads_s: tuple[float, ...] = (30e-9, 100e-9, 300e-9)

    def rays(self, key: Array, speed_kmh: float) -> Rays:
        keys = jax.random.split(key)
        spread_s = self.spreads_s[int(jax.random.randint(keys[0], (), 0, len(self.spreads_s), jnp.int32))]
        return uplink_rays(self.scene, keys[1], jnp.float32(spread_s), jnp.float32(speed_kmh / 3.6))


@compiled
def uplink_rays(scene: Scenario, key: Array, spread_s: Array, speed_m_s: Array) -> Rays:
    """The zenith and the azimuth of the user's heading are both uniform."""
    keys = jax.random.split(key)
    rays, (azimuth, zenith) = scene.draw(keys[0]), np.pi * uniforms(keys[1], (2,))[0]
    return dataclasses.replace(
        rays,
        gain=rays.gain * element_field(rays.departure.direction, (0.0,), 0.0, True)[:, :1].astype(rays.gain.dtype),
        delay_s=rays.delay_s * spread_s,
        velocity=speed_m_s * unit_vector(2 * azimuth, zenith),
    )


class Metric(NamedTuple):
    """`score` gives one figure for each step ahead. A table shows the mean over steps and channels."""

    name: str
    score: Callable[[np.ndarray, np.ndarray], np.ndarray]
    in_db: bool = False  # each channel's figure is turned into decibels first
    higher_is_better: bool = False


def _energy(h: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return np.sum(np.abs(h.astype(complex)) ** 2, axes)  # type: ignore[no-any-return]


def _by_step(forecast: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return _energy(forecast - truth, (1, 2, 3)) / _energy(truth, (1, 2, 3))  # type: ignore[no-any-return]


def _by_antenna(forecast: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.mean(_energy(forecast - truth, (3,)) / _energy(truth, (3,)), (1, 2))  # type: ignore[no-any-return]


def _by_record(forecast: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return _energy(forecast - truth, (1, 2, 3)) / np.mean(_energy(truth, (1, 2, 3)))  # type: ignore[no-any-return]


NMSE_DB = Metric("NMSE (dB)", _by_step, in_db=True)
NMSE_BY_ANTENNA = Metric("NMSE", _by_antenna)  # one ratio for each antenna and step
NMSE_BY_RECORD = Metric("NMSE", _by_record)  # the mean over the steps is one ratio for the whole future
SGCS = Metric("SGCS", lambda forecast, truth: np.asarray(sgcs(forecast, truth)), higher_is_better=True)


class Column(NamedTuple):
    """Some cases, or all, at one step ahead, or as the mean over all steps."""

    title: str
    cases: tuple[str, ...] | None = None
    step: int | None = None


@dataclasses.dataclass(frozen=True)
class Suite:
    """Its `version` rises with any change to the channels or to their scores.

    Attributes:
        drops: of each case, by default.
        columns: methods are ranked on the last.
        methods: those that run by default.
        bound_steps: how far ahead the Cramér-Rao bound is given, if at all.
        published: figures from other channels, by method and column.
    """

    name: str
    version: int
    cases: tuple[Case, ...]
    drops: int
    metric: Metric
    columns: tuple[Column, ...]
    methods: tuple[str, ...]
    bound_steps: int = 0
    published: Mapping[str, Mapping[str, float]] = dataclasses.field(default_factory=dict)

    @property
    def steps(self) -> int:
        return max(case.horizon for case in self.cases)

    def channel(self, seed: int, case: int, drop: int) -> Channel:
        """The same whatever else is run, and in single precision."""
        with jax.enable_x64(False):
            return self.cases[case].drawn(jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), case), drop))
