"""Blends `paths` and `linear` by how well each predicts the end of the history."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import abs2, eps, setting, times, tiny
from ..estimation import FoundPaths, noise_power
from ..estimation.ageing import phases_related
from ..model import Link
from ..pathwise.crosscheck import crosschecked
from ..pathwise.outlook import NOISE_DOUBT
from .base import Prediction, Predictor
from .linear import Filter, Linear, filter_order, from_taps, to_taps
from .paths import Paths

_NO_SHARE = 1e-4  # a forecast with less weight would change the error by under a percent
_STALENESS = 0.3  # the share by which a filter's error grows over one more length of its history
_CAUTION = 1.6  # an expected error is taken to be so much larger when a forecast is shrunk: too little costs more
_WORST = 1e6  # signal powers


class _Candidate(NamedTuple):
    forecast: Callable[[], Array]
    error: Array  # [horizon]: the error power per entry that is expected, however far past the signal's
    allowance: Array | float = 0.0  # for what the history cannot show
    paths: FoundPaths | None = None


def _power(x: Array, time_axis: int) -> Array:
    return jnp.mean(abs2(x), tuple(axis for axis in range(x.ndim) if axis != time_axis))


def _linear(method: Linear, h: Array, link: Link, horizon: int, noise: Array) -> _Candidate:
    """The filter's own error model, scaled by how a filter fitted without the last quarter did on it."""
    taps = to_taps(h, link)
    model = Filter.fit(taps, filter_order(method, len(h)))
    run = partial(model.run, taps, horizon)
    taps, model = lax.stop_gradient((taps, model))
    error, kept = jnp.mean(model.error(horizon), 1), len(h) - max(1, len(h) // 4)
    if kept >= 2:
        early = Filter.fit(taps[:, :kept], min(filter_order(method, len(h)), kept // 2))
        missed = _power(early.run(taps[:, :kept], len(h) - kept) - taps[:, kept:], 1)
        error *= jnp.maximum(jnp.mean(missed / (jnp.mean(early.error(len(h) - kept), 1) + tiny(noise))), 1)
    else:  # too short to test: a change of phase alone could be chance
        change = _power(taps[:, -1:] - taps[:, -2:-1], 1)
        error = jnp.maximum(error, change * jnp.arange(1, horizon + 1, dtype=error.dtype))
    error *= len(taps) / h.shape[3]
    ageing = 1 + _STALENESS * jnp.arange(1, horizon + 1, dtype=error.dtype) / len(h)
    error = ageing * jnp.maximum(error - noise, NOISE_DOUBT * noise)
    return _Candidate(lambda: from_taps(run(), link, h.shape[1]), error)


def _paths(method: Paths, h: Array, link: Link, horizon: int, noise: Array) -> _Candidate:
    future, found, outlook = crosschecked(h, link, method, horizon, noise)
    return _Candidate(lambda: future, outlook.shown(), outlook.allowance, found)


class Auto(Predictor):
    """The default. It weighs `paths` and `linear` at each horizon, and shrinks what it cannot trust toward zero.

    The result holds the weights and the expected error. Without positions only `linear` takes part.
    A gradient passes through the forecasts, and takes the weights as given.

    Attributes:
        paths, linear: the settings of the two methods.
    """

    paths: Paths = setting(Paths())
    linear: Linear = setting(Linear())
    _serves_weak_antennas: ClassVar[bool] = True

    def _forecast(self, h: Array, link: Link, horizon: int) -> Prediction:
        noise = noise_power(lax.stop_gradient(h), link)
        candidates = {"linear": _linear(self.linear, h, link, horizon, noise)}
        found = None
        if link.aperture is not None and link.aperture.searchable:
            candidates["paths"] = _paths(self.paths, h, link, horizon, noise)
            found = candidates["paths"].paths
        errors = lax.cummax(lax.stop_gradient(jnp.stack([each.error for each in candidates.values()])), 1)
        errors = jnp.clip(jnp.nan_to_num(errors, nan=_WORST), eps(h) ** 2, _WORST)
        shares = jax.nn.softmax(-2 * jnp.log(errors), 0)
        error = jnp.sum(shares * errors, 0)

        def part(name: str) -> Array:
            return times(candidates[name].forecast(), shares[list(candidates).index(name), :, None, None, None])

        if "paths" in candidates:
            counts = jnp.max(shares[0]) > _NO_SHARE
            blend = lax.cond(counts, lambda rest: rest + part("linear"), lambda rest: rest, part("paths"))
        else:
            blend = part("linear")

        # A forecast of power p and error e is best scaled by about 1 - e/(p + signal).
        signal, power = jnp.maximum(1 - noise, NOISE_DOUBT), _power(lax.stop_gradient(blend), 0)
        trust = jnp.clip(1 - _CAUTION * error / (signal + power), 0, 1)
        trust *= jnp.minimum(signal / (power + tiny(h)), 1) ** jnp.minimum(2 * error / signal, 0.5)
        coherent = lax.cond(error[0] < 0.1 * signal, lambda _: jnp.ones((), bool), phases_related, lax.stop_gradient(h))
        trust = jnp.where(coherent, trust, 0)
        weights = shares * trust[None]
        error += jnp.nan_to_num(
            sum(share * each.allowance for share, each in zip(shares, candidates.values(), strict=True))
        )
        return Prediction(
            times(blend, trust[:, None, None, None]),
            paths=found,
            expected_nmse=jnp.minimum(trust * error / signal + (1 - trust) ** 2, 1),
            weights={"paths": 0 * trust, **dict(zip(candidates, weights, strict=True))},
        )
