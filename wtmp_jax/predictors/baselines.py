"""The forecasts that `auto` holds against that of the paths, each with the error to expect of it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import abs2, tiny
from .._stages import frozen, rarely, stage
from ..estimation.filling import filled
from ..estimation.history import History
from ..model import Link, Radio
from ..model.radio import aligned, passing
from ..uncertainty.predicted_error import NOISE_DOUBT
from .linear import Filter, Linear, filter_order, from_taps, to_taps

_STALENESS = 0.3  # the share by which a filter's error grows over one more length of its history
_FLATTERY = 4.0  # errors of the paths that are added for a history of guesses alone
_EVEN = 0.1  # the share of a slot by which the mean interval may differ from it, for a filter to apply


class Candidate(NamedTuple):
    forecast: Callable[[], Array]
    error: Array  # [horizon]: the error power per entry that is expected, however far past the signal's


class _Setting(NamedTuple):
    """The history without the passing part of the radio, and what a baseline has to beat on it."""

    history: History
    steps: Array  # [horizon] in ticks
    open_: Array  # [horizon]: where a baseline has a chance
    even: Array  # the steps are those of the history
    guessed: Array  # the error that filled gaps hide
    unsynchronised: Array
    never: Array  # [horizon]: an infinite error


@stage
def without_offsets(history: History, radio: Radio) -> History:
    """With each sample's gain, phase and timing brought to those of the last, and without the outliers."""
    radio, tones = lax.stop_gradient((radio, history.link.subcarrier_hz))
    assert radio.outliers is not None and radio.sample_gain is not None and radio.sample_delay_s is not None
    seen, offsets = (
        history.seen & ~radio.outliers[:, None, None],
        passing(radio.sample_gain, radio.sample_delay_s, tones),
    )
    offsets /= offsets[len(seen) - 1 - jnp.argmax(seen.any((1, 2, 3))[::-1])][None]
    return history._replace(h=jnp.where(seen, history.h / offsets[:, None, None], 0), seen=seen)


@stage
def _setting(history: History, ahead_s: Array, radio: Radio, noise: Array, to_beat: Array) -> tuple[_Setting, Array]:
    """Also whether any baseline has a chance."""
    steps = lax.stop_gradient(ahead_s / history.tick_s)
    even = jnp.all(jnp.abs(steps / jnp.arange(1, len(steps) + 1, dtype=steps.dtype) - 1) < _EVEN)
    # No filter gets below its doubt about the noise, and one on guesses only gains where it does so at once.
    open_ = jnp.where(history.gapped, to_beat[0], to_beat) > NOISE_DOUBT * noise
    # A guess is smoother than a measurement, so it flatters a baseline.
    guesses = 1 - jnp.mean(history.seen, dtype=noise.dtype, where=history.wanted[None, None])
    guessed = jnp.where(jnp.isfinite(to_beat[0]), _FLATTERY * to_beat[0] * guesses, 0)
    return _Setting(
        history, steps, open_, even, guessed, radio.unsynchronised, jnp.full_like(steps, jnp.inf)
    ), open_.any()


def _power(x: Array) -> Array:
    return jnp.mean(abs2(x), (0, 2))


@stage
def _linear(method: Linear, h: Array, setting: _Setting, noise: Array) -> tuple[Filter, Array]:
    """The filter, and its own error model, scaled by how one fitted without the last quarter did on it."""
    past, order, horizon = to_taps(h, setting.history.link), filter_order(method, len(h)), len(setting.steps)
    whole, kept = Filter.fit(past, order), len(h) - max(1, len(h) // 4)
    past, setting, noise = lax.stop_gradient((past, setting, noise))
    error = jnp.mean(lax.stop_gradient(whole).error(horizon), 1)
    steps = jnp.arange(1, horizon + 1, dtype=error.dtype)
    if kept >= 2:
        early = Filter.fit(past[:, :kept], min(order, kept // 2))
        missed = _power(early.run(past[:, :kept], len(h) - kept) - past[:, kept:])
        error *= jnp.maximum(jnp.mean(missed / (jnp.mean(early.error(len(h) - kept), 1) + tiny(noise))), 1)
    else:  # too short to test: a change of phase alone could be chance
        error = jnp.maximum(error, _power(past[:, -1:] - past[:, -2:-1]) * steps)
    error = jnp.maximum(lax.cummax(error) * len(past) / h.shape[3] - noise, NOISE_DOUBT * noise)
    error = (1 + _STALENESS * steps / len(h)) * error + setting.guessed
    return whole, jnp.where(setting.open_ & setting.even, error, jnp.inf)


@stage
def _filtered(whole: Filter, h: Array, link: Link, *, horizon: int) -> Array:
    return from_taps(whole.run(to_taps(h, link), horizon), link, h.shape[1])


@stage
def _hold_error(h: Array, setting: _Setting, noise: Array) -> Array:
    """How far the earlier samples are from the last, less their noise. Past those, it grows with the square of time."""
    past, steps = h[::-1][: 1 + len(h) // 2], setting.steps
    held = jnp.broadcast_to(past[:1], past.shape)
    held = jnp.where(setting.unsynchronised, aligned(held, past, setting.history.link.band.tones), held)
    apart, lags = jnp.mean(abs2(held - past), (1, 2, 3)), np.arange(len(past), dtype=steps.dtype)
    change = jnp.interp(steps, lags[1:], lax.cummax(jnp.maximum(apart[1:] - 2 * noise, 0)))
    # No steady change outruns its last step. One that seems to is a jump, which will not happen again.
    error = jnp.minimum(change * jnp.maximum(steps / lags[-1], 1) ** 2, apart[1] * jnp.maximum(steps, 1) ** 2) + noise
    return jnp.where(setting.open_, error + setting.guessed, jnp.inf)


def baselines(
    method: Linear, history: History, ahead_s: Array, radio: Radio, noise: Array, to_beat: Array
) -> dict[str, Candidate]:
    """For a history `without_offsets` or a combiner, and the link's own tones. `to_beat` is the error of the paths."""
    setting, promising = _setting(history, ahead_s, radio, noise, to_beat)
    h, horizon = rarely(promising, lambda: filled(setting.history, noise), setting.history.h), len(ahead_s)
    past, setting = frozen((h, setting))
    taps, dtype = jax.eval_shape(to_taps, h, history.link).shape[0], h.dtype
    none = Filter(np.zeros((taps, filter_order(method, len(h))), dtype), np.zeros(taps, np.finfo(dtype).dtype))  # type: ignore[arg-type]
    whole, linear = rarely(promising, lambda: _linear(method, h, setting, noise), (none, setting.never))
    held = rarely(promising, lambda: _hold_error(past, setting, noise), setting.never)
    return {
        "linear": Candidate(lambda: _filtered(whole, h, history.link, horizon=horizon), linear),
        "hold": Candidate(lambda: jnp.repeat(h[-1:], horizon, 0), held),
    }
