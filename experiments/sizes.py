"""The error of `auto` against the length of the history and the size of the array, in an urban macro cell."""

import dataclasses

import numpy as np
from common import HISTORY, Run, curve, doubling_axis, launch
from jax import Array
from trials import simulate

from wtmp_jax import predict
from wtmp_jax.channel import Scenario
from wtmp_jax.evaluation import nmse
from wtmp_jax.evaluation.plots import panels
from wtmp_jax.predictors import Method

_HORIZON = 4
_CELL = {"carrier_hz": 3.5e9, "speed_kmh": 60.0, "slot_s": 1e-3, "tones": 32, "ue_slants_deg": (0.0,)}
_COLUMNS = 16  # of one row, while the history is varied


def trial(keys: Array, scene: Scenario, methods: dict[str, Method], history: int) -> dict[str, np.ndarray]:
    link, users = scene.link(), list(zip(*simulate(keys, scene, history=history), strict=True))
    return {
        name: np.array([nmse(predict(h, link, _HORIZON, method).h, future[:_HORIZON]) for h, future in users])
        for name, method in methods.items()
    }


def main(run: Run) -> None:
    scene, methods = run.scene("uma", rows=1, **_CELL), run.methods("auto", "hold")
    histories = [HISTORY] if run.quick else [2, 4, 8, 16, 64]
    columns = [_COLUMNS] if run.quick else [8, 16, 64]

    def at(columns: int, history: int) -> dict[str, np.ndarray]:
        own = dataclasses.replace(scene, columns=columns)
        return run.sweep(f"sizes-{columns}x1-{history}", trial, 8, scene=own, methods=methods, history=history)

    figure, axes = panels(2)
    curves = [at(_COLUMNS, n) for n in histories], [at(n, HISTORY) for n in columns]
    places = {"History (samples)": histories, "Antennas": columns}
    for each, points, (label, x) in zip(axes, curves, places.items(), strict=True):
        for name in methods:
            for ahead, line in ((1, "-"), (_HORIZON, "--")):
                drops = np.stack([point[name][:, ahead - 1] for point in points], 1)
                curve(each, x, drops, name, in_db=True, label=f"{name}, {ahead} ms ahead", linestyle=line)
        doubling_axis(each, x, label)
        each.set_ylabel("NMSE (dB)")
    axes[0].set_title(f"{_COLUMNS} antennas")
    axes[1].set_title(f"{HISTORY} samples")
    axes[0].legend(fontsize=9)
    run.save("sizes", figure)


if __name__ == "__main__":
    launch(main)
