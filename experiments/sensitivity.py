"""Prediction error against the horizon, the pilot SNR and the length of the history."""

import numpy as np
from common import HORIZON, Run, curve, doubling_axis, launch
from jax import Array
from trials import errors, final_errors, simulate

from wtmp_jax.channel import Scenario
from wtmp_jax.evaluation.plots import panels
from wtmp_jax.predictors import Method


def trial(
    keys: Array, scene: Scenario, methods: dict[str, Method], snrs_db: list[float], histories: list[int]
) -> dict[str, np.ndarray]:
    by_axis = {
        "horizon": errors(simulate(keys, scene), scene, methods),
        "snr": final_errors([errors(simulate(keys, scene, snr_db=snr), scene, methods) for snr in snrs_db]),
        "history": final_errors([errors(simulate(keys, scene, history=n), scene, methods) for n in histories]),
    }
    return {f"{name} by {axis}": values for axis, results in by_axis.items() for name, values in results.items()}


def main(run: Run) -> None:
    scene, methods = run.scene(), run.methods("hold", "linear", "pad", "wtmp", "paths")
    snrs, histories = run.points(0, 10, 20, 30), run.points(8, 16, 32)
    results = run.sweep("sensitivity", trial, 8, scene=scene, methods=methods, snrs_db=snrs, histories=histories)
    figure, axes = panels(3)
    ahead_ms = 1e3 * scene.slot_s * np.arange(1, HORIZON + 1)
    for each, (axis, x) in zip(axes, {"horizon": ahead_ms, "snr": snrs, "history": histories}.items(), strict=True):
        for name in methods:
            curve(each, x, results[f"{name} by {axis}"], name, in_db=True)
        each.set_ylabel("NMSE (dB)")
        each.legend(fontsize=9)
    axes[0].set(xlabel="Time ahead (ms)", title="16 samples at 20 dB")
    axes[1].set(xlabel="Pilot SNR (dB)", title="16 samples, 16 ms ahead")
    axes[2].set_title("20 dB, 16 ms ahead")
    doubling_axis(axes[2], histories, "History (samples)")
    run.save("sensitivity", figure)


if __name__ == "__main__":
    launch(main)
