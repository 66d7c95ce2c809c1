"""Follows the paths from slot to slot, instead of finding them afresh."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._numerics import as_complex, cast, compiled, require, setting
from ..channel import Link
from ..estimation.pathwise.search import Effort
from ..estimation.pathwise.state import Fit, advanced
from ..estimation.recording import checked, normalised
from .base import Prediction, as_history, check_horizon, rescaled
from .paths import Observed, Paths

_PURSUIT_EVERY = 4  # steps between searches for paths too weak to show in the residual power


class TrackerState(NamedTuple):
    """What a `Tracker` carries between slots. Only `history`, the last samples, is for reading."""

    history: Array
    link: Link
    fit: Fit
    scale: Array
    steps: Array


class Tracker(eqx.Module):
    """`paths` on a sliding window. Each step polishes the last fit, and lets paths appear and die.

        state, first = tracker.start(h[:16], link)
        state, rest = jax.lax.scan(tracker.step, state, h[16:])

    The state is carried without a gradient: a prediction is differentiated by its own window alone.
    """

    horizon: int = eqx.field(static=True, converter=check_horizon)
    method: Paths = setting(Paths())

    def start(self, h: ArrayLike, link: Link) -> tuple[TrackerState, Prediction]:
        """Fit the history h[time, ue, bs, subcarrier], whose length becomes that of the window."""
        history = checked(as_history(h), link)
        require(len(history) >= 2, f"the history is too short: tracking needs at least 2 samples, not {len(history)}")
        return _update(self, _blank(self.method, history, link), history)

    def step(self, state: TrackerState, sample: ArrayLike) -> tuple[TrackerState, Prediction]:
        """Take in the next sample [ue, bs, subcarrier], and predict the `horizon` slots after it."""
        sample, shape = as_complex(sample), state.history.shape[1:]
        require(sample.shape == shape, f"a sample must have the shape {shape}, not {sample.shape}")
        history = jnp.concatenate([state.history[1:], sample[None].astype(state.history.dtype)])
        return _update(self, state, history)


@compiled
def _blank(method: Paths, h: Array, link: Link) -> TrackerState:
    link = cast(link, h.dtype)
    return TrackerState(h, link, method._start(Observed.of(h, link)), jnp.ones((), h.real.dtype), jnp.zeros((), int))


@compiled
def _update(tracker: Tracker, state: TrackerState, history: Array) -> tuple[TrackerState, Prediction]:
    h, scale = normalised(history)
    observed = Observed.of(h, state.link)
    known = state.fit.table.active.any()
    effort = Effort(tracker.method.max_rounds, routine=known, pursue=state.steps % _PURSUIT_EVERY == 0)
    moved = advanced(state.fit, observed.sampling, jnp.where(known, state.scale / scale, 1))
    fit = tracker.method._improve(observed, moved, effort)
    prediction = rescaled(observed.prediction(fit, tracker.horizon), h, scale)
    # A sample that is not finite spoils the windows that hold it, but not the fits after them.
    fit, scale = jax.tree.map(
        lambda new, old: jnp.where(prediction.ok, new, old),
        (fit, scale),
        (tracker.method._start(observed), state.scale),
    )
    return TrackerState(history, state.link, *lax.stop_gradient((fit, scale)), state.steps + 1), prediction
