"""Follows the paths from slot to slot, instead of finding them afresh."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._numerics import as_complex, cast, compiled, require, setting
from ..estimation.recording import as_history, checked, normalised
from ..model import Link
from ..pathwise.observed import Observed
from ..pathwise.rounds import Effort
from ..pathwise.state import Fit, advanced
from .base import Prediction, check_horizon, rescaled
from .paths import Paths, extrapolated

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
    return TrackerState(h, link, Observed.of(h, link).start(method), jnp.ones((), h.real.dtype), jnp.zeros((), int))


@compiled
def _update(tracker: Tracker, state: TrackerState, history: Array) -> tuple[TrackerState, Prediction]:
    h, scale = normalised(history)
    observed = Observed.of(h, state.link)
    known = state.fit.table.active.any()
    effort = Effort(routine=known, pursue=state.steps % _PURSUIT_EVERY == 0)
    moved = advanced(state.fit, observed.sampling, jnp.where(known, state.scale / scale, 1))
    fit = observed.fit(tracker.method, moved, effort)
    prediction = rescaled(extrapolated(observed, fit, tracker.horizon), h, state.link, scale)
    # A sample that is not finite spoils the windows that hold it, but not the fits after them.
    fit, scale = jax.tree.map(
        lambda new, old: jnp.where(prediction.ok, new, old),
        (fit, scale),
        (observed.start(tracker.method), state.scale),
    )
    return TrackerState(history, state.link, *lax.stop_gradient((fit, scale)), state.steps + 1), prediction
