"""Blends `paths` and `linear` by how well each predicts the end of the history."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import TWO_PI, abs2, eps, setting, times, tiny
from ..channel import Link
from ..estimation import FoundPaths, noise_power
from ..estimation.ageing import phases_related
from ..estimation.pathwise.model import RATE
from ..estimation.pathwise.report import phase_variance
from ..estimation.pathwise.search import Effort
from ..estimation.pathwise.state import Fit
from ..estimation.recording import live_parts
from .base import Prediction, Predictor
from .linear import Filter, Linear, from_taps, to_taps
from .paths import Observed, Paths

_NOISE_DOUBT = 0.05  # the share by which the noise estimate may be off
_NO_SHARE = 1e-4  # a forecast with less weight would change the error by under a percent


class _Candidate(NamedTuple):
    forecast: Callable[[], Array]
    error: Array  # [horizon]: the error power per entry that is expected, however far past the signal's
    paths: FoundPaths | None = None


def _power(x: Array, time_axis: int) -> Array:
    return jnp.mean(abs2(x), tuple(axis for axis in range(x.ndim) if axis != time_axis))


def _linear(method: Linear, h: Array, link: Link, horizon: int, noise: Array) -> _Candidate:
    """The filter's own error model, scaled by how a filter fitted without the last quarter did on it."""
    taps = to_taps(h, link)
    model = Filter.fit(taps, method._order(len(h)))
    run = partial(model.run, taps, horizon)
    taps, model = lax.stop_gradient((taps, model))
    error, kept = jnp.mean(model.error(horizon), 1), len(h) - max(1, len(h) // 4)
    if kept >= 2:
        early = Filter.fit(taps[:, :kept], min(method._order(len(h)), kept // 2))
        missed = _power(early.run(taps[:, :kept], len(h) - kept) - taps[:, kept:], 1)
        error *= jnp.maximum(jnp.mean(missed / (jnp.mean(early.error(len(h) - kept), 1) + tiny(noise))), 1)
    else:  # too short to test: a change of phase alone could be chance
        change = _power(taps[:, -1:] - taps[:, -2:-1], 1)
        error = jnp.maximum(error, change * jnp.arange(1, horizon + 1, dtype=error.dtype))
    error *= len(taps) / h.shape[3]
    ageing = 1 + 0.3 * jnp.arange(1, horizon + 1, dtype=error.dtype) / len(h)  # the filter itself goes out of date
    error = ageing * jnp.maximum(error - noise, _NOISE_DOUBT * noise)
    return _Candidate(lambda: from_taps(run(), link, h.shape[1]), error)


def _paths(method: Paths, h: Array, link: Link, horizon: int, noise: Array) -> _Candidate:
    """Fit twice from nothing, once without the last sample. Where the two forecasts part, neither is sure."""
    observed = Observed.of(h, link)
    sampling = observed.sampling

    def fit_with(weight: Array) -> Fit:
        masked = observed._replace(sampling=sampling._replace(slot_weight=weight))
        return method._improve(masked, method._start(observed), Effort(method.max_rounds))

    fits = lax.map(fit_with, jnp.ones((2, len(h)), noise.dtype).at[0, -1].set(0))
    early, fit = (jax.tree.map(lambda leaf, i=i: leaf[i], fits) for i in range(2))
    prediction = observed.prediction(fit, horizon)

    slots = sampling.slots[-1] + jnp.arange(horizon + 1, dtype=noise.dtype)
    rival = lax.stop_gradient(observed).at(early, slots)
    apart = _power(rival[1:] - lax.stop_gradient(prediction.h), 0)
    antennas, tones = live_parts(h)
    missed = jnp.mean(abs2(rival[0] - lax.stop_gradient(h[-1])), where=(antennas[:, None] & tones[None])[None])
    left = fit.beliefs.noise
    absorbed = 3 * left * fit.table.size.astype(left.dtype) / sampling.entries  # each path takes up some noise
    # Overlapping paths are each unsure, yet the data pin their sum: its error can only grow from the last sample.
    from_last = (jnp.sqrt(absorbed) + jnp.sqrt(_own_error(fit, slots[0], slots[1:]))) ** 2
    expected = jnp.minimum(_own_error(fit, 0.0, slots[1:]), from_last)
    # The fit's own error is blind to a wrong set of paths, and the gap to errors that both fits share.
    # The weights were fitted on 80 varied channels; the first factor allows for the shorter history.
    error = (1 - 1 / len(h)) ** 4 * (0.6 * apart + jnp.sqrt(apart * expected)) + 0.1 * expected
    error += absorbed + _curving_error(fit, len(h), slots[1:])
    error = jnp.maximum(error, 2 * (missed - (1 + 2 * _NOISE_DOUBT) * left))
    error += jnp.where(fit.table.active.any(), jnp.maximum(left - (1 + _NOISE_DOUBT) * noise, 0), 1)
    return _Candidate(lambda: jnp.where(antennas[None, None, :, None], prediction.h, 0), error, prediction.paths)


def _path_power(fit: Fit) -> Array:
    return jnp.where(fit.table.active, jnp.mean(abs2(fit.table.gains), 1), 0)


def _lost(power: Array, variance: Array) -> Array:
    """The error power [slot] of paths whose phases are off with the variance [slot, path]."""
    return jnp.sum(power[None] * 2 * -jnp.expm1(-variance / 2), 1)


def _own_error(fit: Fit, start: Array | float, slots: Array) -> Array:
    """What the standard errors of the Dopplers and their rates add from `start` on."""
    return _lost(_path_power(fit), jax.vmap(lambda slot: phase_variance(fit.table.variance, start, slot))(slots))


def _curving_error(fit: Fit, samples: int, slots: Array) -> Array:
    """A Doppler rate μ itself changes by about μ² a slot as the user moves. The model leaves that out."""
    cubic = slots**3 - 0.15 * samples**2 * slots  # less the straight line that the fitted Doppler has taken up
    return _lost(_path_power(fit), (TWO_PI * fit.table.paths[None, :, RATE] ** 2 * cubic[:, None] / 6) ** 2)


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
        if link._aperture is not None and link._aperture.searchable:
            candidates["paths"] = _paths(self.paths, h, link, horizon, noise)
            found = candidates["paths"].paths
        errors = lax.cummax(lax.stop_gradient(jnp.stack([each.error for each in candidates.values()])), 1)
        errors = jnp.clip(jnp.nan_to_num(errors, nan=1e6), eps(h) ** 2, 1e6)
        shares = jax.nn.softmax(-2 * jnp.log(errors), 0)
        error = jnp.sum(shares * errors, 0)

        def part(name: str) -> Array:
            return times(candidates[name].forecast(), shares[list(candidates).index(name), :, None, None, None])

        if "paths" in candidates:
            counts = jnp.max(shares[0]) > _NO_SHARE
            blend = lax.cond(counts, lambda rest: rest + part("linear"), lambda rest: rest, part("paths"))
        else:
            blend = part("linear")

        # A forecast of power p and error e is best scaled by about 1 - e/(p + signal); err on the safe side.
        signal, power = jnp.maximum(1 - noise, _NOISE_DOUBT), _power(lax.stop_gradient(blend), 0)
        trust = jnp.clip(1 - 1.6 * error / (signal + power), 0, 1)
        trust *= jnp.minimum(signal / (power + tiny(h)), 1) ** jnp.minimum(2 * error / signal, 0.5)
        coherent = lax.cond(error[0] < 0.1 * signal, lambda _: jnp.ones((), bool), phases_related, lax.stop_gradient(h))
        trust = jnp.where(coherent, trust, 0)
        weights = shares * trust[None]
        return Prediction(
            times(blend, trust[:, None, None, None]),
            paths=found,
            expected_nmse=jnp.minimum(trust * error / signal + (1 - trust) ** 2, 1),
            weights={"paths": 0 * trust, **dict(zip(candidates, weights, strict=True))},
        )
