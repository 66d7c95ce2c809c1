"""A Kalman filter on an autoregressive model of each delay tap and group of beams."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import chunked, require, setting
from .._stages import stage
from ..estimation.autoregression import learnt
from ..estimation.filling import filled
from ..estimation.history import History
from ..solver.layout import Geometry
from ..transforms import AngularBasis
from ..transforms.time_frequency import from_delay, to_delay
from .base import Prediction, Predictor, Target, check_guards, without_weak

_ORDERS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
_AT_ONCE = 2**15  # entries of the history


class Kalman(Predictor):
    """Learns the order, the weights and the noise from the history, filters it, and runs the model on.

    The user's antennas, the polarisations and neighbouring beams supply the examples that one model is learnt from.
    Without positions, all antennas do.

    Attributes:
        beams: how many neighbouring beams share a model.
        max_order: up to 32. An order is never more than half the history.
    """

    beams: int = setting(16)
    max_order: int = setting(8)

    def __check_init__(self) -> None:
        check_guards(beams=self.beams, max_order=self.max_order)
        require(self.max_order <= _ORDERS[-1], f"max_order must be at most {_ORDERS[-1]}, not {self.max_order}")

    def _forecast(self, history: History, target: Target, geometry: Geometry) -> Prediction:
        return self._extrapolated(history._replace(h=filled(history)), horizon=len(target.ahead_s))

    @stage
    def _extrapolated(self, history: History, *, horizon: int) -> Prediction:
        h, link = history.h, history.link
        if link.aperture is None:
            return Prediction(from_delay(self._by_group(to_delay(h, link), h.shape[2], horizon), link))
        basis, count = AngularBasis(link), link.aperture.lattice.size
        bins = to_delay(basis.project(h), link)
        future = self._by_group(bins.reshape(len(h), -1, count, bins.shape[-1]), min(self.beams, count), horizon)
        future = basis.expand(from_delay(future.reshape(horizon, *bins.shape[1:]), link))
        return Prediction(without_weak(future, history))

    def _by_group(self, bins: Array, size: int, horizon: int) -> Array:
        """For bins[time, example, beam, tap], in groups of `size` beams. A model has no derivative."""
        samples, examples, beams, taps = bins.shape
        highest = min(self.max_order, samples // 2)
        orders = (*(order for order in _ORDERS if order < highest), highest)
        bins = jnp.pad(bins, [(0, 0), (0, 0), (0, -beams % size), (0, 0)], "wrap")
        groups = bins.reshape(samples, examples, -1, size, taps).transpose(2, 4, 0, 1, 3)
        series = groups.reshape(-1, samples, examples * size)
        each = jax.vmap(lambda y: learnt(lax.stop_gradient(y), orders).forecast(y, horizon))
        future = chunked(each, series, max(1, _AT_ONCE // series[0].size))
        future = future.reshape(-1, taps, horizon, examples, size).transpose(2, 3, 0, 4, 1)
        return future.reshape(horizon, examples, -1, taps)[:, :, :beams]  # type: ignore[no-any-return]
