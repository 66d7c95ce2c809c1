"""Finds every path, polishes all of them together, and extrapolates each by itself."""

from jax import Array

from ..model import Link
from ..pathwise.observed import Observed
from ..pathwise.report import report
from ..pathwise.settings import Settings
from ..pathwise.state import Fit
from .base import Prediction, Predictor


def extrapolated(observed: Observed, fit: Fit, horizon: int) -> Prediction:
    fit, sampling = observed.attached(fit), observed.sampling
    return Prediction(observed.at(fit, sampling.ahead(horizon).slots), paths=report(fit, sampling, observed.link))


class Paths(Predictor, Settings):
    """The most accurate method wherever the element positions are known and the array is calibrated.

    It learns from the history the noise level and the number of paths; which sources move, and which paths
    reach only part of the array; and whether Dopplers drift, delays drift, beams squint or amplitudes spread.

    Attributes:
        max_paths: the capacity, rounded up to a multiple of 32. Unused capacity costs no time, except
            in a gradient.
        max_rounds: the most rounds of detection and polish; the fit ends when a round gains nothing.
        grid: where new paths are looked for.
        without: ingredients to leave out, for ablations: any of "refinement", "pencil", "twins", "annealing",
            "gain_prior", "delay_drift", "doppler_rate", "squint", "motion", "spreading" and "visibility".
    """

    def _forecast(self, h: Array, link: Link, horizon: int) -> Prediction:
        observed = Observed.of(h, link)
        return extrapolated(observed, observed.fit(self), horizon)
