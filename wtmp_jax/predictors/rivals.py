"""The forecasts that `auto` holds against that of the paths, each with the error to expect of it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import abs2, tiny
from ..estimation.filling import filled
from ..estimation.history import History
from ..model import Link, Radio
from ..model.radio import aligned, passing
from ..pathwise.outlook import NOISE_DOUBT
from .base import Request
from .linear import Filter, Linear, filter_order, from_taps, to_taps

_STALENESS = 0.3  # the share by which a filter's error grows over one more length of its history
_FLATTERY = 4.0  # errors of the paths that are added for a history of guesses alone
_EVEN = 0.1  # the share of a slot by which the mean interval may differ from it, for a filter to apply


class Candidate(NamedTuple):
    forecast: Callable[[], Array]
    error: Array  # [horizon]: the error power per entry that is expected, however far past the signal's


def _power(x: Array) -> Array:
    return jnp.mean(abs2(x), (0, 2))


def _linear(method: Linear, h: Array, link: Link, horizon: int, noise: Array) -> Candidate:
    """The filter's own error model, scaled by how a filter fitted without the last quarter did on it."""
    taps, order = to_taps(h, link), filter_order(method, len(h))
    model = Filter.fit(taps, order)
    past, frozen = lax.stop_gradient((taps, model))
    error, kept = jnp.mean(frozen.error(horizon), 1), len(h) - max(1, len(h) // 4)
    steps = jnp.arange(1, horizon + 1, dtype=error.dtype)
    if kept >= 2:
        early = Filter.fit(past[:, :kept], min(order, kept // 2))
        missed = _power(early.run(past[:, :kept], len(h) - kept) - past[:, kept:])
        error *= jnp.maximum(jnp.mean(missed / (jnp.mean(early.error(len(h) - kept), 1) + tiny(noise))), 1)
    else:  # too short to test: a change of phase alone could be chance
        error = jnp.maximum(error, _power(past[:, -1:] - past[:, -2:-1]) * steps)
    error = jnp.maximum(lax.cummax(error) * len(taps) / h.shape[3] - noise, NOISE_DOUBT * noise)
    return Candidate(
        lambda: from_taps(model.run(taps, horizon), link, h.shape[1]), (1 + _STALENESS * steps / len(h)) * error
    )


def _hold_error(h: Array, tones: Array, steps: Array) -> Array:
    """How far the earlier samples are from the last. Past those, it grows with the square of time."""
    past = lax.stop_gradient(h[::-1][: 1 + len(h) // 2])
    apart = jnp.mean(abs2(aligned(jnp.broadcast_to(past[:1], past.shape), past, tones) - past), (1, 2, 3))
    lags = np.arange(len(past), dtype=steps.dtype)
    return jnp.interp(steps, lags[1:], lax.cummax(apart[1:])) * jnp.maximum(steps / lags[-1], 1) ** 2


def rivals(
    method: Linear, history: History, request: Request, radio: Radio, noise: Array, to_beat: Array
) -> dict[str, Candidate]:
    """For the link's own tones, and without a combiner. `to_beat` is the error of the paths one slot ahead."""
    link, radio, samples = history.link, lax.stop_gradient(radio), len(history.h)
    assert radio.outliers is not None and radio.sample_gain is not None and radio.sample_delay_s is not None
    seen = history.seen & ~radio.outliers[:, None, None]
    offsets = passing(radio.sample_gain, radio.sample_delay_s, lax.stop_gradient(link.subcarrier_hz))
    offsets /= offsets[samples - 1 - jnp.argmax(seen.any((1, 2, 3))[::-1])][None]
    history = history._replace(h=jnp.where(seen, history.h / offsets[:, None, None], 0), seen=seen)
    # Filling gaps is slow, and no filter gets below its doubt about the noise.
    worth = ~history.gapped | (to_beat > NOISE_DOUBT * noise)
    h = filled(history._replace(seen=seen | ~worth), noise)
    tick_s = link.slot_s if history.age_s is None else -history.age_s[0] / (samples - 1)
    steps = lax.stop_gradient(request.ahead_s(link) / tick_s)
    even = jnp.all(jnp.abs(steps / jnp.arange(1, request.horizon + 1, dtype=steps.dtype) - 1) < _EVEN)
    linear = _linear(method, h, link, request.horizon, noise)
    tones = lax.stop_gradient(link.band.offset[link.band.place])
    never = jnp.full_like(steps, jnp.inf)
    held = lax.cond(radio.unsynchronised & worth, lambda: _hold_error(h, tones, steps), lambda: never)
    # A guess is smoother than a measurement, so it flatters both.
    guessed = _FLATTERY * to_beat * (1 - jnp.mean(seen, dtype=noise.dtype, where=history.wanted[None, None]))
    return {
        "linear": linear._replace(error=jnp.where(worth & even, linear.error + guessed, never)),
        "hold": Candidate(lambda: jnp.repeat(h[-1:], request.horizon, 0), held + guessed),
    }
