"""Real radios and real pilots for a simulated channel: measured = pilots(radio(channel)) + noise."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._numerics import NEPERS_PER_DB, abs2, as_complex, phasor, require, times
from ..model import Link, Pilots, Radio
from ..model.radio import passing
from .rays import add_noise

_RIPPLES = 6  # echoes in a drawn filter
_JAMMED_SHARE = 3  # a burst covers one part in so many of the band


def draw_radio(
    key: Array,
    link: Link,
    samples: int,
    *,
    antenna_phase_deg: float = 0.0,
    antenna_gain_db: float = 0.0,
    ripple_db: float = 0.0,
    sample_phase_deg: float = 0.0,
    sample_gain_db: float = 0.0,
    sample_delay_s: float = 0.0,
    bursts: int = 0,
) -> Radio:
    """A radio for so many samples. Each strength is a standard deviation, and a part without any is None.

    Args:
        ripple_db: of the filter. Its phase ripples by as much, in radians for nepers.
        bursts: how many samples a jammer falls on, each on a third of the band.
    """
    strengths = {name: x for name, x in locals().items() if name.endswith(("_deg", "_db", "_s"))}
    for name, value in strengths.items():
        require(0 <= value < np.inf, f"{name} must be zero or more, not {value}")
    require(0 <= bursts <= samples, f"bursts must be from 0 to the {samples} samples, not {bursts}")
    keys, tones = jax.random.split(key, 6), len(link.subcarrier_hz)

    def gains(key: Array, count: int, gain_db: float, phase_deg: float) -> Array | None:
        level, phase = jax.random.normal(key, (2, count), jnp.float32)
        return (
            times(phasor(phase * (phase_deg / 360)), 10 ** (level * (gain_db / 20))) if gain_db or phase_deg else None
        )

    wanted = antenna_gain_db or antenna_phase_deg
    require(link.bs_positions is not None or not wanted, "antenna gains need bs_positions, to count the antennas")
    place = np.argsort(np.argsort(link.subcarrier_hz))
    echoes = np.exp(-2j * np.pi * np.outer(place / tones, np.linspace(1, 3, _RIPPLES))).astype(np.complex64)
    ripple = echoes @ jax.random.normal(keys[1], (_RIPPLES,), jnp.complex64) * (NEPERS_PER_DB * (2 / _RIPPLES) ** 0.5)
    width = max(tones // _JAMMED_SHARE, 1)
    start = jax.random.randint(keys[4], (samples, 1), 0, tones - width + 1, jnp.int32)
    hit, run = jax.random.permutation(keys[5], samples) < bursts, place.astype(np.int32)[None] - start
    return Radio(
        gains(keys[0], len(link.bs_positions), antenna_gain_db, antenna_phase_deg) if wanted else None,
        jnp.exp(ripple_db * ripple) if ripple_db else None,
        gains(keys[2], samples, sample_gain_db, sample_phase_deg),
        sample_delay_s * jax.random.normal(keys[3], (samples,), jnp.float32) if sample_delay_s else None,
        hit[:, None] & (run >= 0) & (run < width) if bursts else None,
    )


def draw_pilots(
    key: Array,
    link: Link,
    samples: int,
    ue_antennas: int = 1,
    *,
    lost: Sequence[int] = (),
    hops: int = 1,
    comb: int = 1,
    in_turn: bool = False,
    jitter: float = 0.0,
    chains: int | None = None,
) -> Pilots:
    """A pattern of pilots for so many samples. Not for use under `jit`.

    Args:
        lost: the samples that are missing.
        hops: each sounding covers one of so many parts of the band, in the bit-reversed order of NR.
        comb: only every so many tones carry a pilot.
        in_turn: one user antenna sounds in each sample.
        jitter: each time is off its slot by up to this share of a slot, which must be below 0.5.
        chains: a hybrid array. Each chain sums a run of antennas, through phases that change with every sample.
    """
    tones, keys = len(link.subcarrier_hz), jax.random.split(key)
    require(
        1 <= hops * comb <= tones and hops >= 1,
        f"hops and comb must be at least 1, and leave each hop one of the {tones} tones",
    )
    require(all(0 <= k < samples for k in lost), f"lost must name samples from 0 to {samples - 1}, not {list(lost)}")
    require(0 <= jitter < 0.5, f"jitter must be from 0 to below 0.5, not {jitter}")
    sample, place = np.arange(samples)[:, None, None, None], np.argsort(np.argsort(link.subcarrier_hz))
    order = np.array(sorted(range(hops), key=lambda hop: f"{hop:016b}"[::-1]))
    turns = ue_antennas if in_turn else 1
    observed = ~np.isin(sample, lost) & (order[sample // turns % hops] == place * hops // tones) & (place % comb == 0)
    observed = observed & (sample % turns == np.arange(turns)[:, None, None])
    offsets, combiner = np.asarray(jax.random.uniform(keys[0], (samples,), minval=-jitter, maxval=jitter), float), None
    if chains is not None:
        antennas = 0 if link.bs_positions is None else len(link.bs_positions)
        require(
            1 <= chains <= antennas, f"chains must be from 1 to the {antennas} antennas with positions, not {chains}"
        )
        wired = np.arange(antennas) * chains // antennas == np.arange(chains)[:, None]
        phases = np.asarray(phasor(jax.random.uniform(keys[1], (samples, 1, antennas), jnp.float32)))
        combiner = (phases * wired / np.sqrt(wired.sum(1, keepdims=True))).astype(np.complex64)
    return Pilots(
        observed=None if observed.all() else observed,
        time_s=link.slot_s * (np.arange(samples) + offsets) if jitter else None,
        combiner=combiner,
    )


def lasting(h: ArrayLike, radio: Radio) -> Array:
    """h[..., bs, subcarrier] through the antenna gains and the filter: the truth that a prediction aims at."""
    h = as_complex(h)
    for gain, axis in ((radio.antenna_gain, h.ndim - 2), (radio.filter, h.ndim - 1)):
        if gain is not None:
            require(gain.shape == (h.shape[axis],), f"a radio with {gain.shape} gains does not suit h {h.shape}")
            h *= lax.broadcast_in_dim(jnp.asarray(gain, h.dtype), h.shape, (axis,))
    return h


def measure(
    key: Array,
    h: ArrayLike,
    link: Link,
    snr_db: ArrayLike | None,
    *,
    radio: Radio | None = None,
    pilots: Pilots | None = None,
    jammer_db: float = 10.0,
) -> Array:
    """What a base station records of the channel h[time, ue, bs, subcarrier], which is at the pilots' times.

    Noise is added at the antennas, `snr_db` below the channel, and a jammer `jammer_db` above it at the radio's
    `outliers`. Entries that are not observed are NaN.
    """
    radio, pilots = radio or Radio(), pilots or Pilots()
    y = lasting(h, radio)
    real, samples = y.real.dtype, len(y)
    pilots.check((samples, y.shape[1], y.shape[2] if pilots.combiner is None else pilots.combiner.shape[1], y.shape[3]))
    if radio.sample_gain is not None or radio.sample_delay_s is not None:
        gain = jnp.ones(samples) if radio.sample_gain is None else radio.sample_gain
        delay_s = jnp.zeros(samples) if radio.sample_delay_s is None else radio.sample_delay_s
        require(len(gain) == len(delay_s) == samples, f"the radio is not for the {samples} samples of h")
        y *= passing(gain.astype(y.dtype), delay_s.astype(real), jnp.asarray(link.subcarrier_hz, real))[:, None, None]
    level = jnp.sqrt(jnp.mean(abs2(y)) * 10 ** (jammer_db / 10))
    y = y if snr_db is None else add_noise(key, y, snr_db)
    if radio.outliers is not None:
        keys = jax.random.split(jax.random.fold_in(key, 1))
        space = jax.random.normal(keys[0], (*y.shape[:3], 1), y.dtype)
        symbols = phasor(jax.random.uniform(keys[1], radio.outliers.shape, real))
        y += times(space * jnp.where(radio.outliers, symbols, 0)[:, None, None], level)
    if pilots.combiner is not None:
        y = jnp.einsum("tcb,tubf->tucf", jnp.asarray(pilots.combiner, y.dtype), y, precision="highest")
    return y if pilots.observed is None else jnp.where(jnp.broadcast_to(pilots.observed, y.shape), y, jnp.nan)
