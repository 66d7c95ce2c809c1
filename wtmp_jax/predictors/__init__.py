"""The predictors, one file a method, and `predict`, which runs any of them."""

from collections.abc import Callable

from jax.typing import ArrayLike

from .._numerics import require
from ..estimation.history import accepted
from ..model import Link, Pilots, Radio
from ..solver.status import Status
from .auto import Auto
from .base import Prediction, Predictor, Request
from .fitted import ChannelModel, fit
from .hold import Hold
from .joint_calibration import calibrate
from .kalman import Kalman
from .linear import Linear
from .mdmp import Mdmp
from .own import by_function
from .pad import Pad
from .paths import Paths
from .tracker import Tracker
from .wtmp import Wtmp

__all__ = [
    "Auto",
    "ChannelModel",
    "Hold",
    "Kalman",
    "Linear",
    "Mdmp",
    "Pad",
    "Paths",
    "Prediction",
    "Status",
    "Tracker",
    "Wtmp",
    "calibrate",
    "fit",
    "predict",
]

Method = str | Callable[..., Prediction | ArrayLike]
METHODS: dict[str, Predictor] = {
    "hold": Hold(),
    "linear": Linear(),
    "kalman": Kalman(),
    "pad": Pad(),
    "mdmp": Mdmp(),
    "wtmp": Wtmp(),
    "paths": Paths(),
    "auto": Auto(),
}


def resolved(method: Method) -> Callable[..., Prediction | ArrayLike]:
    """A name may have come from a file, so it never imports code."""
    if isinstance(method, str):
        hint = ", or pass your function itself" * (":" in method)
        require(method in METHODS, f"unknown method {method!r}; choose from {', '.join(METHODS)}{hint}")
        return METHODS[method]
    require(callable(method) and not isinstance(method, type), f"method must be a name or a predictor, not {method!r}")
    return method


def predict(
    h: ArrayLike,
    link: Link,
    horizon: int,
    method: Method = "auto",
    *,
    pilots: Pilots | None = None,
    shift_hz: ArrayLike = 0.0,
    calibration: Radio | None = None,
) -> Prediction:
    """Predict the next `horizon` slots of h[time, ue_antenna, bs_antenna, subcarrier], oldest first.

    Pure, compiled on first use, and fit for `jit` (with `horizon` and `method` static), `vmap` and `grad`.
    A whole sample, tone or antenna that is zero or NaN counts as not measured. A method refuses by name
    whatever it cannot use.

    Args:
        method: "auto", "paths", "wtmp", "mdmp", "pad", "kalman", "linear" or "hold"; a configured predictor such as
            `Wtmp(pursuit="omp")`; or your own function of (h, link, horizon) that returns the future. It gets
            `pilots`, `shift_hz` and `calibration` if it has such keywords, and otherwise h with its gaps filled.
        pilots: which entries were measured, when, and through which combiner.
        shift_hz: predict the tones `subcarrier_hz + shift_hz`.
        calibration: a radio whose antenna gains and filter are known, as from `calibrate`.
    """
    method = resolved(method)
    if isinstance(method, Predictor):
        return method(h, link, horizon, pilots=pilots, shift_hz=shift_hz, calibration=calibration)
    return by_function(method, *accepted(h, link, pilots), link, Request.of(horizon, link, shift_hz), calibration)
