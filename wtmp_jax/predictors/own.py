"""Runs a user's own function as a predictor."""

import contextlib
import dataclasses
import functools
import inspect
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._notice import InputError
from .._numerics import as_complex, require, times
from .._stages import driver, stage
from ..estimation.filling import filled
from ..estimation.gaps import has_signal
from ..estimation.history import History, history_of
from ..model import Link, Pilots, Radio
from ..model.pilots import on_antennas
from .base import Prediction, Request


@stage
def _at_scale(h: Array, history: History, complete: Array) -> Array:
    return jnp.where(history.seen, h, times(complete, history.response.scale))


@driver
def _completed(h: Array, link: Link, pilots: Pilots) -> tuple[Array, Array]:
    history = history_of(h, link, pilots, None)
    return _at_scale(h, history, filled(history)), history.ok


def _keywords(function: Callable[..., Any]) -> set[str]:
    with contextlib.suppress(ValueError, TypeError):
        return set(inspect.signature(function).parameters)
    return set()


def by_function(
    function: Callable[..., Prediction | ArrayLike],
    h: Array,
    pilots: Pilots,
    link: Link,
    request: Request,
    calibration: Radio | None,
) -> Prediction:
    h, takes, name = as_complex(h), _keywords(function), getattr(function, "__name__", "this predictor")
    given = {"shift_hz": request.shift_hz, "calibration": calibration}
    keywords = {key: value for key, value in given.items() if value is not None}
    for key in (*keywords, *(key for key in pilots.given if key != "observed")):
        keyword = key if key in given else "pilots"
        require(keyword in takes, f"{name} cannot use {key}, as it has no keyword {keyword}")
    if "pilots" in takes:
        result, ok = function(h, link, request.horizon, pilots=pilots, **keywords), history_of(h, link, pilots, None).ok
    else:
        complete, ok = _completed(h, link, pilots)
        result = function(complete, link, request.horizon, **keywords)
    result = result if isinstance(result, Prediction) else Prediction(jnp.asarray(result), ok=ok)
    shape = _future_shape(h, pilots, request)
    require(result.h.shape == shape, f"the predictor returned shape {result.h.shape}, not {shape}")
    return result


def _future_shape(h: Array | np.ndarray, pilots: Pilots, request: Request) -> tuple[int, ...]:
    return request.horizon, *on_antennas(h.shape, pilots.combiner)[1:]


class MethodError(InputError):
    """A user's function has failed on one history."""


def _is_users(file: str) -> bool:
    """Neither installed, nor of this package."""
    installed = map(sysconfig.get_path, ("stdlib", "purelib", "platlib"))
    return not file.startswith((*installed, str(Path(__file__).parents[1]) + os.sep, "<frozen"))


def users_files() -> set[str]:
    """Of the modules that are loaded."""
    files = {vars(module).get("__file__") for module in list(sys.modules.values()) if inspect.ismodule(module)}
    return {file for file in files if isinstance(file, str) and _is_users(file) and Path(file).is_file()}


def described(error: BaseException) -> str:
    """In one line, with the last place in the user's own code."""
    frames = [x for x in traceback.extract_tb(error.__traceback__) if _is_users(x.filename)]
    place = f" at {Path(frames[-1].filename).name} line {frames[-1].lineno}" if frames else ""
    return f"{type(error).__name__}{place}: {' '.join(str(error).split())[:300]}".removesuffix(": ")


@dataclasses.dataclass(frozen=True)
class Own:
    """A user's function among other methods. It gets NumPy arrays of its own, and any failure is a `MethodError`."""

    name: str
    function: Callable[..., Any]

    def predicted(self, h: Any, link: Link, pilots: Pilots, calibration: Radio | None, request: Request) -> Prediction:
        shape = _future_shape(h, pilots, request)
        require(request.times_s is None, f"{self.name} predicts whole slots, and these samples have times of their own")
        if not has_signal(h, pilots):
            return Prediction(jnp.zeros(shape, h.dtype), jnp.zeros((), bool))

        @functools.wraps(self.function, updated=())
        def guarded(history: Array, link: Link, horizon: int, **keywords: Any) -> Any:
            history, link, keywords = jax.tree.map(np.array, (history, link, keywords))
            try:
                result = self.function(history, link, horizon, **keywords)
                future = np.asarray(result.h if isinstance(result, Prediction) else result)
            except (Exception, SystemExit) as error:
                raise MethodError(f"{self.name} raised {described(error)}") from error
            if future.dtype.kind not in "iufc":
                raise MethodError(f"{self.name} returned {type(result).__name__}, not an array of numbers")
            if future.shape != shape:
                raise MethodError(
                    f"{self.name} returned the shape {future.shape}, not [horizon, ue, bs, subcarrier] = {shape}"
                )
            with np.errstate(over="ignore"):
                future = future.astype(history.dtype)
            if not np.isfinite(future).all():
                raise MethodError(f"{self.name} returned NaN or infinity")
            return future

        guarded.__name__ = self.name
        return by_function(guarded, h, pilots, link, request, calibration)
