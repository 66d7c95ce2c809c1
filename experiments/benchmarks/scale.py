"""How the time grows when one size of the sparse channel does."""

from functools import partial
from typing import Any

import jax
import numpy as np
from common import HISTORY, HORIZON, PILOT_SNR_DB
from jax import Array

from wtmp_jax import Link, predict
from wtmp_jax.channel import Scenario, add_noise, estimated, with_changes
from wtmp_jax.evaluation import sharded_map

from .timing import Bench, Rows, beside, episode, peak_mb, timed


def _changing(scene: Scenario, samples: int) -> Array:
    """The strongest ray is blocked for the last quarter of the history, and the receiver denoises and clips."""
    keys = jax.random.split(jax.random.key(0))
    h = scene.channel(with_changes(scene.draw(keys[0]), blocked_at=3 * samples // 4), np.arange(samples))
    return estimated(add_noise(keys[1], h, PILOT_SNR_DB), scene.link(), denoised_s=2e-6, clipped_at=3.0)


def _grown(bench: Bench, title: str, samples: int = HISTORY, **changes: Any) -> Rows:
    sizes, rows = ((bench.scene(**changes), samples), (bench.scene(), HISTORY)), {}
    plain = [(episode(scene, length)[0], scene.link()) for scene, length in sizes]
    changing = [(_changing(scene, length), scene.link()) for scene, length in sizes]
    cases = [("paths", plain, ""), ("auto", plain, ""), ("auto", changing, ", with changes"), ("wtmp", plain, "")]
    for method, inputs, kind in [("linear", changing, "")] if bench.quick else cases:
        works = [partial(predict, h, link, HORIZON, method) for h, link in jax.device_put(inputs)]
        large, usual = timed(*works, turns=1 if method == "wtmp" else bench.count(3))
        rows[f"`{method}`, {title}{kind}"] = beside(large, "the usual size", usual) | {"peak_mb": peak_mb()}
    return rows


def antennas(bench: Bench) -> Rows:
    return _grown(bench, "10 × the rows", rows=10 * bench.scene().rows)


def aperture(bench: Bench) -> Rows:
    """Eight times the aperture moves the Fresnel limit, and the scatterers with it, out to 156 m."""
    return _grown(bench, "8 × the columns", columns=8 * bench.scene().columns, distance_m=(200, 900))


def tones(bench: Bench) -> Rows:
    return _grown(bench, "12 × the tones", tones=12 * bench.scene().tones, tone_spacing_hz=30e3)


def samples(bench: Bench) -> Rows:
    return _grown(bench, "10 × the samples", samples=10 * HISTORY)


def user_antennas(bench: Bench) -> Rows:
    return _grown(bench, "10 × the user antennas", ue_slants_deg=tuple(range(0, 180, 18)))


def _forecast(h: Array, link: Link, method: str) -> Array:
    return predict(h, link, HORIZON, method).h


def users(bench: Bench) -> Rows:
    """Copies of one channel, so that each takes the same rounds."""
    h, link, rows = episode(bench.scene())[0], bench.scene().link(), {}
    for method in ("linear",) if bench.quick else ("paths", "auto"):
        ten, one = timed(*(partial(sharded_map, _forecast, np.stack([h] * n), link, method) for n in (10, 1)))
        rows[f"`{method}`, 10 users by `sharded_map`"] = beside(ten, "one user", one) | {"peak_mb": peak_mb()}
    return rows
