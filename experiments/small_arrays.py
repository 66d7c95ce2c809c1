"""The test of CSI-4CAST (arXiv 2510.12996), rebuilt: 32 antennas at 2.4 GHz on CDL channels, 4 steps from 16."""

import dataclasses
import itertools
import time
from collections.abc import Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import HISTORY, Run, curve, interval, launch
from jax import Array

from wtmp_jax import predict
from wtmp_jax.channel import Scenario, add_noise, synthesize
from wtmp_jax.comparison.recipes import uplink_rays
from wtmp_jax.comparison.suites import CSI_4CAST_SCENE
from wtmp_jax.evaluation.plots import panels
from wtmp_jax.predictors import Method

STEPS, DUPLEX_HZ = 4, 13.5e6  # the downlink lies so far above the uplink
SCENE = CSI_4CAST_SCENE
FACTORS = {"delay spread (ns)": (30, 100, 300), "speed (m/s)": (1, 10, 30), "SNR (dB)": (0, 5, 10, 15, 20, 25)}
PUBLISHED = {"TDD": {"CSI-4CAST": 0.128, "LLM4CP": 0.148, "PAD": 0.241}, "FDD": {"CSI-4CAST": 0.283}}


@partial(jax.jit, static_argnames="scene")
def both_bands(key: Array, spread_ns: float, speed_m_s: float, *, scene: Scenario) -> Array:
    """[band, time, ue, bs, tone]."""
    rays, link = uplink_rays(scene, key, jnp.float32(spread_ns * 1e-9), jnp.float32(speed_m_s)), scene.link()
    links = link, dataclasses.replace(link, subcarrier_hz=link.subcarrier_hz + DUPLEX_HZ)
    return jnp.stack([synthesize(rays, each, np.arange(HISTORY + STEPS), delay_drift=False) for each in links])


def scores(forecast: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The published figure, a mean of one ratio for each antenna and step, and one ratio for the whole channel."""
    error, power = (np.sum(np.abs(x) ** 2, -1) for x in (forecast - truth, truth))
    return np.mean(error / power), error.sum() / power.sum()


def _drop(
    key: Array, scene: Scenario, cases: Sequence[Sequence[int]], methods: Mapping[str, Method]
) -> dict[str, list]:
    results: dict[str, list] = {}
    link = scene.link()
    for index, (spread_ns, speed_m_s, snr_db) in enumerate(cases):
        keys = jax.random.split(jax.random.fold_in(key, index))
        bands = np.asarray(both_bands(keys[0], spread_ns, speed_m_s, scene=scene))
        history = np.asarray(add_noise(keys[1], bands[0, :HISTORY], snr_db))
        for name, method in methods.items():
            for duplex, band in zip(PUBLISHED, bands, strict=True):
                if duplex == "TDD" or name == "auto":  # the others refuse another band
                    start, shift_hz = time.perf_counter(), DUPLEX_HZ if duplex == "FDD" else 0.0
                    forecast = np.asarray(predict(history, link, STEPS, method, shift_hz=shift_hz).h)
                    row = *scores(forecast, band[HISTORY:]), time.perf_counter() - start
                    results.setdefault(f"{name} {duplex}", []).append(row)
    return results


def trial(
    keys: Array, scene: Scenario, cases: Sequence[Sequence[int]], methods: Mapping[str, Method]
) -> dict[str, np.ndarray]:
    """[drop, case, 3]: the two `scores` and the seconds."""
    own = (jax.random.fold_in(key, ord(scene.cdl or "A")) for key in keys)
    drops = [_drop(key, scene, cases, methods) for key in own]
    return {name: np.array([drop[name] for drop in drops]) for name in drops[0]}


def _summary(rows: np.ndarray) -> str:
    figure, pooled, seconds = rows.reshape(-1, 3).T
    low, high = interval(figure)
    return (
        f"{figure.mean():.3f} ({low:.3f} to {high:.3f}), pooled {pooled.mean():.3f}, "
        f"median {np.median(seconds):.2f} s, {len(figure)} channels"
    )


def main(run: Run) -> None:
    scene = dataclasses.replace(SCENE, tones=12) if run.quick else SCENE
    factors = {name: values[-1:] if run.quick else values for name, values in FACTORS.items()}
    cases, methods = list(itertools.product(*factors.values())), run.methods("auto", "hold")
    by_model = {
        model: run.sweep(
            f"small_arrays-{model}",
            trial,
            3 if model in "ACD" else 1,
            scene=dataclasses.replace(scene, cdl=model),
            cases=cases,
            methods=methods,
        )
        for model in ("A" if run.quick else "ACDBE")
    }
    # The networks were trained and tested on these three. No constant of ours was chosen on the other two.
    usual = {name: np.concatenate([x[name] for m, x in by_model.items() if m in "ACD"]) for name in by_model["A"]}
    for label, results in {"A, C and D": usual, **by_model}.items():
        for name, rows in results.items():
            print(f"CDL-{label}, {name}: {_summary(rows)}")

    figure, axes = panels(len(factors))
    for each, column, (label, values) in zip(axes, np.transpose(cases), factors.items(), strict=True):
        for name, rows in usual.items():
            method, duplex = name.rsplit(" ", 1)
            groups = np.stack([rows[:, column == value, 0].ravel() for value in values], 1)
            curve(each, values, groups, method, label=name, linestyle="-" if duplex == "TDD" else "--")
            print(f"{name} by {label} {values}: {groups.mean(0).round(3)}")
        each.set(xlabel=label, ylabel="NMSE", yscale="log", xticks=values)
    axes[0].legend(fontsize=9)
    run.save("small_arrays", figure)


if __name__ == "__main__":
    launch(main)
