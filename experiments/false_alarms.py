"""How often an ideal radio with the right element order is reported as faulty, and how often a wrong order is seen."""

import warnings

import jax
import numpy as np
from common import HISTORY, Run, launch
from jax import Array

from wtmp_jax import Link, Paths, predict
from wtmp_jax._numerics import LIGHT_SPEED
from wtmp_jax.channel import planar_array
from wtmp_jax.io import ChannelWarning

_TONES, _CARRIER_HZ, _SNR_DB = 24, 3.5e9, 30.0
REPORTS = ("element order", "filter", "unsynchronised", "shuffled order")


def _channel(rng: np.random.Generator, elements: int, rays: int, doppler: float) -> np.ndarray:
    """Equal plane waves from all directions, within three delay cells and so many cycles a slot."""
    phase, speed, cosine, delay = rng.uniform(-1, 1, (4, rays, 1, 1, 1, 1))
    t, _, n, f = np.indices((HISTORY, 1, elements, _TONES), sparse=True)
    h = np.exp(2j * np.pi * (phase + doppler * speed * t + cosine * n / 2 - (1 + delay) * 1.5 * f / _TONES)).sum(0)
    noise = rng.normal(size=(*h.shape, 2)) @ [1, 1j] * np.sqrt(rays / 2) * 10 ** (-_SNR_DB / 20)
    return (h + noise).astype(np.complex64)  # type: ignore[no-any-return]


def reports(key: Array, link: Link, elements: int, rays: int, doppler: float) -> list[float]:
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    h = _channel(rng, elements, rays, doppler)
    right = predict(h, link, 1, "paths")
    shuffled = predict(h[:, :, rng.permutation(elements)], link, 1, Paths(max_rounds=1))
    assert right.paths and right.radio and shuffled.paths
    flags = right.paths.free_signatures, right.radio.filtered, right.radio.unsynchronised
    return [*map(float, flags), float(shuffled.paths.free_signatures)]


def trial(keys: Array, channels: dict[str, list[float]]) -> dict[str, np.ndarray]:
    """[drop, report]."""
    results = {}
    for name, (elements, rays, doppler) in channels.items():
        link = Link(
            bs_positions=planar_array(int(elements), 1, LIGHT_SPEED / _CARRIER_HZ / 2),
            carrier_hz=_CARRIER_HZ,
            subcarrier_hz=360e3 * (np.arange(_TONES) - _TONES // 2),
            slot_s=0.5e-3,
        )
        results[name] = np.array([reports(key, link, int(elements), int(rays), doppler) for key in keys])
    return results


def main(run: Run) -> None:
    sizes = run.points((16, 12, 0.5), (16, 3, 0.5), (16, 12, 0.02), (64, 12, 0.5))
    channels = {"{} elements, {} rays, up to {} cycles a slot".format(*size): list(size) for size in sizes}
    with warnings.catch_warnings(action="ignore", category=ChannelWarning):
        results = run.sweep("false_alarms", trial, 400, channels=channels)
    for name, flags in results.items():
        counts = ", ".join(f"{report} {count:.0f}" for report, count in zip(REPORTS, flags.sum(0), strict=True))
        print(f"{name}, of {len(flags)} draws: {counts}")


if __name__ == "__main__":
    launch(main, compares=False)
