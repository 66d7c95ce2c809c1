"""Finds every path, polishes all of them together, and extrapolates each by itself."""

from typing import NamedTuple

from jax import Array, lax

from .._numerics import require, setting
from ..channel import Link
from ..estimation import PolarGrid
from ..estimation.pathwise.implicit import attached, extrapolate
from ..estimation.pathwise.model import BLOCK, Sampling, squint_terms
from ..estimation.pathwise.report import report
from ..estimation.pathwise.search import Effort, Recipe, search
from ..estimation.pathwise.state import Fit, empty_fit
from ..estimation.recording import Recording, restore
from .base import Prediction, Predictor


class Observed(NamedTuple):
    """A history laid out for the path-wise fit."""

    data: Array
    sampling: Sampling
    link: Link

    @classmethod
    def of(cls, h: Array, link: Link) -> "Observed":
        recording = Recording.of(h, link)
        return cls(recording.data, Sampling.of(link, len(h), recording.sites, recording.tones), link)

    def at(self, fit: Fit, slots: Array) -> Array:
        """The fitted channel [slot, ue, bs, subcarrier], with slots counted from the middle of the history."""
        return restore(extrapolate(fit, self.sampling.at(slots), squint_terms(self.link)), self.link)

    def prediction(self, fit: Fit, horizon: int) -> Prediction:
        fit = attached(self.data, self.sampling, fit, squint_terms(self.link))
        return Prediction(self.at(fit, self.sampling.ahead(horizon).slots), paths=report(fit, self.sampling, self.link))


class Paths(Predictor):
    """The most accurate method wherever the element positions are known and the array is calibrated.

    It learns from the history the noise level, the number of paths, and whether Dopplers drift, delays
    drift or beams squint.

    Attributes:
        max_paths: the capacity, rounded up to a multiple of 32. Unused capacity costs no time, except
            in a gradient.
        max_rounds: the most rounds of detection and polish; the fit ends when a round gains nothing.
        grid: where new paths are looked for.
        without: ingredients to leave out, for ablations: any of "refinement", "pencil", "twins",
            "annealing", "gain_prior", "delay_drift", "doppler_rate" and "squint".
    """

    max_paths: int = setting(512)
    max_rounds: int = setting(20)
    grid: PolarGrid = setting(PolarGrid())
    without: tuple[str, ...] = setting((), converter=lambda names: (names,) if isinstance(names, str) else tuple(names))

    def __check_init__(self) -> None:
        require(self.max_paths >= 1 and self.max_rounds >= 1, "max_paths and max_rounds must be at least 1")
        for name in self.without:
            require(name in Recipe._fields, f"unknown ingredient {name!r}; choose from {', '.join(Recipe._fields)}")

    def _start(self, observed: Observed) -> Fit:
        sites, channels, slots, tones = observed.data.shape
        capacity = min(self.max_paths, 1 + sites * slots * tones // 16)
        return empty_fit(observed.sampling, -(-capacity // BLOCK) * BLOCK, channels)

    def _improve(self, observed: Observed, fit: Fit, effort: Effort) -> Fit:
        data, sampling, link = lax.stop_gradient(observed)
        recipe = Recipe(*(name not in self.without for name in Recipe._fields))
        return search(data, sampling, link, self.grid, recipe, lax.stop_gradient(fit), effort)

    def _forecast(self, h: Array, link: Link, horizon: int) -> Prediction:
        observed = Observed.of(h, link)
        return observed.prediction(self._improve(observed, self._start(observed), Effort(self.max_rounds)), horizon)
