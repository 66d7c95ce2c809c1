"""Figure 3: prediction error against the number of antennas."""

import numpy as np
from common import Run, curve, doubling_axis, launch
from jax import Array
from trials import errors, final_errors, simulate

from wtmp_jax.channel import Scenario
from wtmp_jax.evaluation.plots import panels
from wtmp_jax.predictors import Method


def trial(keys: Array, scenes: list[Scenario], methods: dict[str, Method]) -> dict[str, np.ndarray]:
    return final_errors([errors(simulate(keys, scene), scene, methods) for scene in scenes])


def main(run: Run) -> None:
    scenes = [run.scene(columns=columns) for columns in sorted(run.points(256, 128, 64, 512))]
    results = run.sweep(
        "figure3", trial, 4, scenes=scenes, methods=run.methods("hold", "pad", "wtmp-omp", "wtmp", "paths")
    )
    figure, (axes,) = panels(1)
    antennas = [scene.columns * scene.rows for scene in scenes]
    for name, drops in results.items():
        curve(axes, antennas, drops, name, in_db=True)
    doubling_axis(axes, antennas, "Base-station antennas, in two rows")
    axes.set(ylabel="NMSE (dB)", title="120 km/h, 16 ms ahead")
    axes.legend(fontsize=9)
    run.save("figure3", figure)


if __name__ == "__main__":
    launch(main)
