"""What a sum of lasting rays lacks: blockage, birth and fading, a common gain that changes, and diffuse multipath."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics import NEPERS_PER_DB, TWO_PI, abs2, as_complex, phasor, require, times
from ..model import Link
from ..model.effects import EFFECTS, index_of
from ..model.effects.blockage import ABRUPT, NEVER
from .rays import Rays

_UNBORN = 10.0  # nepers below its later amplitude
_TAPS, _WAVES = 48, 32  # of diffuse multipath: delays, and Dopplers at each


def _cluster(rays: Rays, rank: int) -> Array:
    """The rays that share the delay with the most power, or with the second most."""
    together = rays.delay_s[:, None] == rays.delay_s[None]
    power = jnp.sum(jnp.where(together & rays.departure.active[None], jnp.sum(abs2(rays.gain), (1, 2))[None], 0), 1)
    first = together[jnp.argmax(power)]
    return together[jnp.argmax(jnp.where(first, -1, power))] if rank else first


def with_changes(
    rays: Rays,
    *,
    blocked_at: float | None = None,
    blocked_for: float | None = None,
    blockage_db: float | None = None,
    born_at: float | None = None,
    transition: float | None = None,
    fade_db: float = 0.0,
) -> Rays:
    """Rays whose amplitudes change. Times are in slots, and a cluster is the rays that share a delay.

    Args:
        blocked_at: the first slot in which the strongest cluster is blocked...
        blocked_for: ...for so many slots, or for good...
        blockage_db: ...and by so much, or by 20 dB.
        born_at: the first slot that has the second strongest cluster.
        transition: the slots in which either change goes from a tenth to nine tenths of its decibels, if not at once.
        fade_db: what the strongest cluster loses with each slot. It grows if this is negative.
    """
    for name, value in (("blocked_for", blocked_for), ("blockage_db", blockage_db), ("transition", transition)):
        require(value is None or 0 < value < np.inf, f"{name} must be positive, not {value}")
    require(blocked_at is not None or not (blocked_for or blockage_db), "blocked_for and blockage_db need blocked_at")
    require(not transition or (blocked_at, born_at) != (None, None), "transition needs blocked_at or born_at")
    effects, real = dict(rays.effects or {}), rays.delay_s.dtype

    def give(name: str, rank: int, *values: float) -> None:
        off = EFFECTS[index_of(name)].off.astype(real)[None]
        effects[name] = jnp.where(_cluster(rays, rank)[:, None], np.array([values], real), effects.get(name, off))

    width = math.log(max((transition or 0) / (2 * math.log(9)), ABRUPT))
    if blocked_at is not None:
        end = blocked_at + blocked_for - 0.5 if blocked_for else NEVER
        give("blockage", 0, blocked_at - 0.5, end, NEPERS_PER_DB * (blockage_db or 20), width)
    if born_at is not None:
        give("blockage", 1, -NEVER, born_at - 0.5, _UNBORN, width)
    if fade_db:
        give("fading", 0, NEPERS_PER_DB * fade_db)
    return dataclasses.replace(rays, effects=effects or None)


def with_common_gain(
    key: Array, h: ArrayLike, *, gain_step_at: int | None = None, gain_step_db: float = 0.0, phase_walk_deg: float = 0.0
) -> Array:
    """h[time, ue, bs, subcarrier] times a gain that all of its entries share, and that carries over into the future.

    Args:
        gain_step_at, gain_step_db: from that sample on, the gain is so much higher.
        phase_walk_deg: the standard deviation of the step that the phase takes with each sample.
    """
    h = as_complex(h)
    require((gain_step_at is None) == (not gain_step_db), "gain_step_at and gain_step_db go together")
    require(0 <= phase_walk_deg < np.inf, f"phase_walk_deg must be zero or more, not {phase_walk_deg}")
    level = np.where(np.arange(len(h)) >= (gain_step_at or 0), 10 ** (gain_step_db / 20), 1)
    phase = jnp.cumsum(jax.random.normal(key, (len(h),), h.real.dtype)) * (phase_walk_deg / 360)
    return h * times(phasor(phase), level)[:, None, None, None]


def with_diffuse(
    key: Array,
    h: ArrayLike,
    link: Link,
    diffuse_db: float,
    *,
    doppler_hz: float,
    decay_s: float = 200e-9,
    slots: ArrayLike | None = None,
) -> Array:
    """h[time, ue, bs, subcarrier] plus diffuse multipath, of `diffuse_db` relative to its mean power.

    That is Gaussian, and independent between the antennas. Its power falls with the delay as exp(-delay/`decay_s`). It
    has Clarke's Doppler spectrum, up to `doppler_hz`. The samples are at the `slots`, or one slot apart.
    """
    h = as_complex(h)
    require(0 < decay_s < np.inf, f"decay_s must be positive, not {decay_s}")
    real, time_s = h.real.dtype, link.slot_s * np.asarray(np.arange(len(h)) if slots is None else slots)
    delay_s = -decay_s * np.log((np.arange(_TAPS) + 0.5) / _TAPS)  # each with an equal share of the power
    band = jnp.asarray(np.exp(-1j * TWO_PI * np.outer(delay_s, link.subcarrier_hz)), h.dtype)
    keys = jax.random.split(key)
    heading = (np.arange(_WAVES, dtype=real)[None] + jax.random.uniform(keys[0], (_TAPS, 1), real)) * (np.pi / _WAVES)
    waves = phasor(jnp.asarray(time_s * doppler_hz, real)[:, None, None] * jnp.cos(heading)[None])
    gains = jax.random.normal(keys[1], (*h.shape[1:3], _TAPS, _WAVES), h.dtype)
    diffuse = jnp.einsum("tdw,ubdw->tubd", waves, gains) @ band
    return h + times(diffuse, jnp.sqrt(jnp.mean(abs2(h)) * 10 ** (diffuse_db / 10) / (_TAPS * _WAVES)))
