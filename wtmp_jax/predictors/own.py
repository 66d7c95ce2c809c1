"""Runs a user's own function as a predictor."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._numerics import as_complex, require, times
from .._stages import driver, stage
from ..estimation.filling import filled
from ..estimation.history import History, history_of
from ..model import Link, Pilots, Radio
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
    function: Callable[..., Prediction | Array],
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
    shape = (
        request.horizon,
        h.shape[1],
        h.shape[2] if pilots.combiner is None else pilots.combiner.shape[2],
        h.shape[3],
    )
    require(result.h.shape == shape, f"the predictor returned shape {result.h.shape}, not {shape}")
    return result
