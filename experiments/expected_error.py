"""Holds the error that `auto` expects against its real one, on channels of every kind, size, length and SNR."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from common import HORIZON, Run, launch
from jax import Array

from wtmp_jax import Link, Prediction, predict
from wtmp_jax.channel import (
    draw_radio,
    estimated,
    lasting,
    measure,
    scenario,
    with_changes,
    with_common_gain,
    with_diffuse,
)
from wtmp_jax.evaluation import align, nmse
from wtmp_jax.evaluation.plots import panels

SHOWN = np.array([1, 4, 8, 32])
SIZES = ((32, 2, 16), (8, 2, 16), (256, 2, 8), (16, 4, 4), (64, 1, 2), (16, 1, 64))  # columns, rows, samples
SCENES = ("sparse", "moving", "clusters", "street")
KINDS = (
    *SCENES,
    *("blockage", "birth", "fading", "gain step", "phase walk", "unsynchronised", "uncalibrated", "jammed"),
    *("denoised", "interpolated", "diffuse", "clipped"),
)
SNRS_DB, SPEEDS_KMH = (-25, 40), (3, 120)
_LINK = {"tones": 32, "tone_spacing_hz": 480e3, "ue_slants_deg": (0.0,)}


class Channel(NamedTuple):
    history: Array
    future: Array
    link: Link


def draw(key: Array, kind: str, columns: int, rows: int, samples: int) -> Channel:
    """Effects are added to the sparse scene. Their times and strengths are drawn too."""
    keys, rng = jax.random.split(key, 5), np.random.default_rng(np.asarray(jax.random.key_data(key)))
    snr_db, speed_kmh = rng.uniform(*SNRS_DB), float(np.exp(rng.uniform(*np.log(SPEEDS_KMH))))
    name, more = {"clusters": ("paper", {"clusters": 6, "rays": 10})}.get(
        kind, (kind if kind in SCENES else "sparse", {})
    )
    scene = scenario(
        name, columns=columns, rows=rows, **_LINK, **more, **{"delay_spread_s": 150e-9} if name != "street" else {}
    )
    rays, link = scene.draw(keys[0], speed_kmh=speed_kmh), scene.link()
    when = samples - min(int(rng.integers(1, 9)), samples - 1)

    def of(**kinds: dict[str, Any]) -> dict[str, Any]:
        return kinds.get(kind.replace(" ", "_"), {})

    blockage = {"blocked_at": when, "blockage_db": rng.uniform(6, 30), "transition": rng.choice([0.1, 2])}
    changes = of(blockage=blockage, birth={"born_at": when}, fading={"fade_db": rng.uniform(-0.1, 1)})
    h = scene.channel(with_changes(rays, **changes), np.arange(samples + HORIZON))
    step = {"gain_step_at": when, "gain_step_db": rng.choice([-1, 1]) * rng.uniform(1, 8)}
    h = with_common_gain(keys[1], h, **of(gain_step=step, phase_walk={"phase_walk_deg": rng.uniform(1, 10)}))
    if kind == "diffuse":
        h = with_diffuse(keys[2], h, link, rng.uniform(-25, -8), doppler_hz=speed_kmh / 3.6 / link.wavelength_m)
    faults = of(
        unsynchronised={"sample_phase_deg": 180, "sample_delay_s": 1e-8},
        uncalibrated={"antenna_phase_deg": rng.uniform(2, 20), "antenna_gain_db": 0.5},
        jammed={"bursts": 1},
    )
    radio = draw_radio(keys[3], link, samples, **faults)
    steps = of(
        denoised={"denoised_s": 1e-6}, interpolated={"interpolated": 2}, clipped={"clipped_at": rng.uniform(1.2, 2.5)}
    )
    history = estimated(measure(keys[4], h[:samples], link, snr_db, radio=radio), link, **steps)
    return Channel(history, lasting(h[samples:], radio), link)


def errors(channel: Channel, result: Prediction) -> np.ndarray:
    """[(expected, real), horizon]."""
    assert result.radio is not None and result.expected_nmse is not None
    h = align(result.h, channel.future, channel.link) if result.radio.unsynchronised else result.h
    return np.array([result.expected_nmse, nmse(h, channel.future)])[:, SHOWN - 1]


def channels(key: Array, size: tuple[int, int, int]) -> Iterator[Channel]:
    for index, kind in enumerate(KINDS):
        yield draw(jax.random.fold_in(key, 100 * sum(size) + index), kind, *size)


def trial(keys: Array, size: tuple[int, int, int]) -> dict[str, np.ndarray]:
    """[drop, kind, horizon]."""
    with warnings.catch_warnings(action="ignore"):
        both = [[errors(x, predict(x.history, x.link, HORIZON)) for x in channels(key, size)] for key in keys]
    return dict(zip(("expected", "real"), np.moveaxis(np.array(both), 2, 0), strict=True))


def main(run: Run) -> None:
    sizes = [(16, 1, 4)] if run.quick else SIZES
    results = [run.sweep("expected_error-{}x{}-{}".format(*size), trial, 6, size=size) for size in sizes]
    expected, real = (10 * np.log10(np.concatenate([x[name] for x in results])) for name in ("expected", "real"))
    print("| kind | within 5 dB | over 10 dB too hopeful | median of real less expected |\n| --- | --- | --- | --- |")
    gaps = real - expected
    rows = dict(zip(KINDS, np.swapaxes(gaps, 0, 1), strict=True))
    rows |= {f"all, {ahead} ahead": gaps[..., index] for index, ahead in enumerate(SHOWN)}
    for name, gap in (rows | {"all": gaps}).items():
        print(f"| {name} | {np.mean(abs(gap) <= 5):.0%} | {np.mean(gap > 10):.1%} | {np.median(gap):+.1f} dB |")
    figure, axes = panels(4)
    for group, each in enumerate(axes):
        for index in range(4 * group, 4 * group + 4):
            each.plot(expected[:, index].ravel(), real[:, index].ravel(), ".", markersize=4, label=KINDS[index])
        for offset, style in ((0, "-"), (-5, ":"), (5, ":"), (10, "--")):
            each.axline((-30, -30 + offset), slope=1, color="black", linewidth=0.6, linestyle=style)
        each.set(xlabel="Expected NMSE (dB)", ylabel="Real NMSE (dB)", xlim=(-80, 5), ylim=(-80, 5))
        each.legend(fontsize=9)
    run.save("expected_error", figure)


if __name__ == "__main__":
    launch(main, compares=False)
