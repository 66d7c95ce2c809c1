"""Spectral efficiency against the length of the history, up to the 2P + 2 samples of the paper's theorem."""

import numpy as np
from common import Run, curve, doubling_axis, launch
from trials import SNRS_DB, efficiencies

from wtmp_jax import Wtmp
from wtmp_jax.evaluation.plots import panels

_AT_DB = 10


def main(run: Run) -> None:
    scene, histories = run.scene(tones=1, ue_slants_deg=(0.0,)), run.points(16, 64, 362)
    methods = run.methods("hold", "pad", "wtmp") | {"wtmp without the matrix": Wtmp(wavefront=False)}
    results = [
        run.sweep(f"history-{n}", efficiencies, 1, scene=scene, methods=methods, users=run.users, history=n)
        for n in histories
    ]
    at, (figure, (axes,)) = list(SNRS_DB).index(_AT_DB), panels(1)
    for name in methods:
        shares = np.stack([100 * each[name][:, at] / each["stationary"][:, at] for each in results], 1)
        curve(axes, histories, shares, name)
    doubling_axis(axes, histories, "Samples in the history")
    axes.set(ylabel=f"Share of the stationary efficiency at {_AT_DB} dB (%)", title="120 km/h, 16 ms ahead, one tone")
    axes.legend(fontsize=9)
    run.save("long_history", figure)


if __name__ == "__main__":
    launch(main)
