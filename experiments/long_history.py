"""Spectral efficiency against the length of the history, up to the 2P + 2 samples of the paper's theorem."""

import numpy as np
from common import HISTORY, LONG_HISTORY, Run, curve, doubling_axis, launch, usual_drops
from jax import Array
from trials import SNRS_DB, efficiencies, errors, narrowed, simulate

from wtmp_jax.channel import Scenario
from wtmp_jax.evaluation.plots import panels

_AT_DB = 10


def in_motion(keys: Array, scenes: dict[str, Scenario], history: int) -> dict[str, np.ndarray]:
    """The NMSE of `wtmp` one slot ahead and at the last horizon."""
    each = {name: errors(simulate(keys, x, history=history), x, {"wtmp": "wtmp"}) for name, x in scenes.items()}
    return {name: error["wtmp"][:, [0, -1]] for name, error in each.items()}


def main(run: Run) -> None:
    scene, histories = narrowed(run.scene()), [HISTORY, run.long_history] if run.quick else [HISTORY, 64, LONG_HISTORY]
    methods = run.methods("hold", "pad", "wtmp-omp", "wtmp-plain", "wtmp", "linear", "paths", "auto")
    results = [
        run.sweep(
            f"history-{n}", efficiencies, usual_drops(n), scene=scene, methods=methods, users=run.users, history=n
        )
        for n in histories
    ]
    scenes = {name: run.scene(name, tones=1) for name in ("sparse", "moving", "street")}
    for name, error in run.sweep("history-motion", in_motion, 2, scenes=scenes, history=histories[-1]).items():
        print(f"wtmp on '{name}' from {histories[-1]} samples: {(10 * np.log10(error.mean(0))).round(1)} dB")
    at, (figure, (axes,)) = list(SNRS_DB).index(_AT_DB), panels(1)
    for name in methods:
        shares = [100 * each[name][:, at] / each["stationary"][:, at] for each in results]
        curve(axes, histories, np.stack(np.broadcast_arrays(*shares), 1), name)
    doubling_axis(axes, histories, "Samples in the history")
    axes.set(ylabel=f"Share of the stationary efficiency at {_AT_DB} dB (%)", title="120 km/h, 16 ms ahead, one tone")
    axes.legend(fontsize=9)
    run.save("long_history", figure)


if __name__ == "__main__":
    launch(main)
