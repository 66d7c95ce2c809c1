"""Figure 3: prediction error against the number of antennas."""

import numpy as np
from common import HISTORY, Run, curve, doubling_axis, launch
from jax import Array
from trials import AT_LENGTH, errors, final_errors, narrowed, simulate

from wtmp_jax.channel import Scenario
from wtmp_jax.evaluation.plots import panels
from wtmp_jax.predictors import Method


def trial(
    keys: Array, scenes: list[Scenario], methods: dict[str, Method], history: int = HISTORY
) -> dict[str, np.ndarray]:
    return final_errors([errors(simulate(keys, scene, history=history), scene, methods) for scene in scenes])


def main(run: Run) -> None:
    scenes = [run.scene(columns=columns) for columns in sorted(run.points(256, 128, 64, 512))]
    methods = run.methods("hold", "pad", "wtmp-omp", "wtmp", "paths")
    short = run.sweep("figure3", trial, 8, scenes=scenes, methods=methods)
    narrow, methods = [narrowed(scene) for scene in scenes], run.methods(*AT_LENGTH)
    long = run.sweep("figure3-long", trial, 2, scenes=narrow, methods=methods, history=run.long_history)
    figure, axes = panels(2)
    antennas = [scene.columns * scene.rows for scene in scenes]
    titles = f"{HISTORY} samples", f"{run.long_history} samples, one tone"
    for each, results, title in zip(axes, (short, long), titles, strict=True):
        for name, drops in results.items():
            curve(each, antennas, drops, name, in_db=True)
        doubling_axis(each, antennas, "Base-station antennas, in two rows")
        each.set(ylabel="NMSE (dB)", title=title)
        each.legend(fontsize=9)
    run.save("figure3", figure)


if __name__ == "__main__":
    launch(main)
