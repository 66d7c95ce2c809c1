"""A history laid out for the path-wise fit, and the way back to the user's axes."""

from typing import NamedTuple

from jax import Array, lax
from jaxtyping import Complex

from ..estimation.recording import Recording, restore
from ..model import Link
from ..model.render import BLOCK, squint_terms
from ..model.sampling import Sampling
from .implicit import attached, extrapolate
from .rounds import Effort
from .search import search
from .settings import Settings
from .state import Fit, empty_fit


class Observed(NamedTuple):
    data: Complex[Array, "site channel slot tone"]
    sampling: Sampling
    link: Link

    @classmethod
    def of(cls, h: Array, link: Link) -> "Observed":
        """From a history of unit power."""
        recording = Recording.of(h, link)
        return cls(recording.data, Sampling.of(link, len(h), recording.sites, recording.tones), link)

    def start(self, settings: Settings) -> Fit:
        """A fit without paths."""
        sites, channels, slots, tones = self.data.shape
        capacity = min(settings.max_paths, 1 + sites * slots * tones // 16)
        return empty_fit(self.sampling, -(-capacity // BLOCK) * BLOCK, channels)

    def fit(self, settings: Settings, start: Fit | None = None, effort: Effort | None = None) -> Fit:
        """The result has no derivative until it is `attached`."""
        data, sampling, link, start = lax.stop_gradient((*self, start or self.start(settings)))
        return search(data, sampling, link.band.lattice, settings, start, effort or Effort())

    def attached(self, fit: Fit) -> Fit:
        return attached(self.data, self.sampling, fit, squint_terms(self.link.squint_rad))

    def at(self, fit: Fit, slots: Array) -> Complex[Array, "slot ue bs subcarrier"]:
        """The fitted channel at whole slots, counted from the middle of the history."""
        return restore(extrapolate(fit, self.sampling.at(slots), squint_terms(self.link.squint_rad)), self.link)
