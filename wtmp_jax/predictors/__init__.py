"""The predictors, one file a method, and `predict`, which runs any of them."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._numerics import require
from ..estimation.recording import as_history, checked
from ..model import Link
from .auto import Auto
from .base import Prediction, Predictor, check_horizon
from .hold import Hold
from .linear import Linear
from .pad import Pad
from .paths import Paths
from .tracker import Tracker
from .wtmp import Wtmp

__all__ = ["Auto", "Hold", "Linear", "Pad", "Paths", "Prediction", "Tracker", "Wtmp", "predict"]

Method = str | Callable[[Array, Link, int], Prediction | Array]
METHODS: dict[str, Predictor] = {
    "hold": Hold(),
    "linear": Linear(),
    "pad": Pad(),
    "wtmp": Wtmp(),
    "paths": Paths(),
    "auto": Auto(),
}


def predict(h: ArrayLike, link: Link, horizon: int, method: Method = "auto") -> Prediction:
    """Predict the next `horizon` slots of h[time, ue_antenna, bs_antenna, subcarrier], oldest first.

    Pure, compiled on first use, and fit for `jit` (with `horizon` and `method` static), `vmap` and `grad`.

    Args:
        method: "auto", "paths", "wtmp", "pad", "linear" or "hold"; a configured predictor such as
            `Wtmp(pursuit="omp")`; or your own function of (h, link, horizon) that returns the future.
    """
    if isinstance(method, str):
        require(method in METHODS, f"unknown method {method!r}; choose from {', '.join(METHODS)}")
        method = METHODS[method]
    if isinstance(method, Predictor):
        return method(h, link, horizon)
    require(callable(method) and not isinstance(method, type), f"method must be a name or a predictor, not {method!r}")
    h = checked(as_history(h), link)
    result = method(h, link, check_horizon(horizon))
    if not isinstance(result, Prediction):
        result = Prediction(jnp.asarray(result), ok=jnp.isfinite(h).all() & jnp.any(h != 0))
    shape = (horizon, *h.shape[1:])
    require(result.h.shape == shape, f"the predictor returned shape {result.h.shape}, not {shape}")
    return result
