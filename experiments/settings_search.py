"""Searches the settings that the paper leaves out for those under which WTMP nears the stationary curve."""

from functools import partial
from typing import NamedTuple

import numpy as np
from common import LABELS, Run, interval, launch, usual_drops
from jax import Array
from trials import SNRS_DB, efficiencies

from wtmp_jax import Pad, Wtmp
from wtmp_jax.channel import Scenario
from wtmp_jax.evaluation.plots import panels, style
from wtmp_jax.predictors import Method

_AT_DB = 10


class Choice(NamedTuple):
    history: int
    pilot_snr_db: float = 20
    pencil_share: float = 0.5  # of the history; PAD's order is the pencil's column count
    gamma: float = 0.99
    max_poles: int = 12

    def __str__(self) -> str:
        size = round(self.pencil_share * self.history) + 1
        return (
            f"{self.history} samples, {self.pilot_snr_db:g} dB, Q = {size}, γ₁ = {self.gamma:g}, {self.max_poles} poles"
        )

    def methods(self) -> dict[str, Method]:
        size = round(self.pencil_share * self.history) + 1
        on_grid = partial(Wtmp, refined=False, pencil_size=size, gamma=self.gamma, max_poles=self.max_poles)
        return {
            "pad": Pad(order=self.history - size + 1, gamma=self.gamma, max_poles=self.max_poles),
            "wtmp-omp": on_grid("omp"),
            "wtmp-somp": on_grid("somp"),
        }


def trial(keys: Array, scene: Scenario, users: int, choice: Choice) -> dict[str, np.ndarray]:
    return efficiencies(keys, scene, choice.methods(), users, history=choice.history, pilot_snr_db=choice.pilot_snr_db)


def main(run: Run) -> None:
    scene = run.scene(tones=13, tone_spacing_hz=360e3, ue_slants_deg=(0.0,))
    choices = run.points(
        *(Choice(history, snr) for history in (16, 32, 64, 128) for snr in (20, 40)),
        *(Choice(64, 40, pencil_share=share) for share in (0.25, 0.75)),
        *(Choice(64, 40, gamma=gamma) for gamma in (0.9, 1.0)),
        Choice(128, 40, gamma=1.0, max_poles=24),
    )
    at = list(SNRS_DB).index(_AT_DB)
    results = [
        run.sweep(f"settings-{i + 1:02}", trial, usual_drops(c.history), scene=scene, users=run.users, choice=c)
        for i, c in enumerate(choices)
    ]
    figure, (axes,) = panels(1)
    figure.set_size_inches(9, 7)
    for offset, name in ((-0.28, "pad"), (0, "wtmp-omp"), (0.28, "wtmp-somp")):
        drops = [100 * result[name][:, at] / result["stationary"][:, at] for result in results]
        shares, places = np.array([each.mean() for each in drops]), np.arange(len(choices)) + offset
        spread = np.abs(np.transpose([interval(each) for each in drops]) - shares)
        bars = axes.barh(places, shares, 0.28, xerr=spread, color=style(name)["color"], label=LABELS[name])
        axes.bar_label(bars, fmt="%.0f", fontsize=8, padding=2)
    axes.set_yticks(range(len(choices)), [str(choice) for choice in choices])
    axes.invert_yaxis()
    axes.set(
        xlabel=f"Share of the stationary spectral efficiency at {_AT_DB} dB (%)",
        xlim=(0, 105),
        title="120 km/h, 16 ms ahead",
    )
    axes.legend()
    run.save("settings", figure)


if __name__ == "__main__":
    launch(main, compares=False)
