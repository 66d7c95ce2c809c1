"""Finds every path, refines all of them together, and extrapolates each by itself."""

from typing import Any, ClassVar

from jax import Array

from ..estimation.history import History
from ..model import Link, Pilots
from ..solver.config import Settings
from ..solver.layout import Geometry, Layout
from ..solver.result import Solution
from .base import Prediction, Predictor, Target

EVERYTHING = ("observed", "time_s", "combiner", "shift_hz")


def extrapolated(solution: Solution, target: Target, status: Array) -> Prediction:
    paths, radio = solution.found()
    return Prediction(solution.channel(*target), paths=paths, radio=radio, status=status)


class Paths(Predictor, Settings):
    """The most accurate method wherever the channel is a sum of paths.

    It learns from the history the noise level and the number of paths; which sources move, and which paths
    are blocked, fade or reach only part of the array; whether Dopplers drift, delays drift, beams squint or amplitudes
    spread; and the radio. Without positions, or with wrong ones, each path has a free signature over the antennas.

    Attributes:
        max_paths: the capacity, rounded up to a multiple of 32. Unused capacity costs no time, except
            in a gradient.
        max_rounds: the most rounds of detection and refinement; the fit ends when a round gains nothing.
        grid: where new paths are looked for.
        without: ingredients to leave out, for ablations: any of "refinement" (of new peaks, before they join a
            block), "twins" (path splitting), "annealing", "gain_prior", "delay_drift", "doppler_rate", "squint",
            "motion", "spreading", "antenna_gains", "filter", "sample_offsets", "outliers", "clipping",
            "coloured_noise", "signatures", and each effect in `model/effects`: "blockage", "fading", "visibility" and
            "visibility_across". Blockage and fading are left out with motion, and the last with "visibility".
        calibrated: false fits a gain for each antenna if the data ask for it, as `auto` and `fit` do.
    """

    uses: ClassVar[tuple[str, ...]] = EVERYTHING
    costly_to_compile: ClassVar[bool] = True

    def _geometry(self, h: Any, link: Link, pilots: Pilots) -> Geometry:
        return Geometry.of(h, link, pilots, self, must_search=True)

    def _forecast(self, history: History, target: Target, geometry: Geometry) -> Prediction:
        layout = Layout.of(history, self, geometry)
        fit, status = layout.fit()
        return extrapolated(Solution.of(layout, fit), target, geometry.status(status))
