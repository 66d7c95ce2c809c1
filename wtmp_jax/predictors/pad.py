"""PAD, by Yin, Wang, Liu and Gesbert (2020), which the paper compares itself with."""

import jax.numpy as jnp
from jax import Array

from .._numerics import abs2, setting
from .._stages import stage
from ..estimation import prony
from ..estimation.history import History
from ..transforms import AngularBasis, select_support
from ..transforms.support import noise_ceiling
from ..transforms.time_frequency import from_delay, to_delay
from .base import Prediction, check_guards, without_weak
from .gapless import Gapless


class Pad(Gapless):
    """Extrapolates each strong angle-delay bin by its own linear predictor.

    Attributes:
        order: the order N of the predictor; by default half the history.
        gamma, max_poles, truncate, unit_circle: the same guards against noise as in `Wtmp`.
    """

    order: int | None = setting(None)
    gamma: float = setting(0.99)
    max_poles: int | None = setting(None)
    truncate: bool = setting(True)
    unit_circle: bool = setting(True)

    def __check_init__(self) -> None:
        check_guards(self.gamma, order=self.order, max_poles=self.max_poles)

    @stage
    def _extrapolated(self, history: History, noise: Array, *, horizon: int) -> Prediction:
        h, link = history.h, history.link
        basis = AngularBasis(link)
        bins = to_delay(basis.project(h), link)
        support = select_support(jnp.mean(abs2(bins), 0), self.gamma, floor=noise_ceiling(noise, len(h)))
        series = jnp.moveaxis(jnp.where(support[None], bins, 0), 0, -1)
        fit = prony(
            series,
            noise if self.truncate else 0.0,
            order=self.order,
            max_poles=self.max_poles,
            unit_circle=self.unit_circle,
        )
        future = jnp.moveaxis(fit.at(len(h) + jnp.arange(horizon)), -1, 0)
        return Prediction(without_weak(basis.expand(from_delay(future, link)), history))
