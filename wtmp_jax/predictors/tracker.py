"""Follows the paths from slot to slot, instead of finding them afresh."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics import as_complex, is_traced, require, setting
from .._settings import Configured
from .._stages import driver, either, frozen, stage, when
from ..estimation.gaps import inspected
from ..estimation.history import History, accepted, history_of
from ..model import Link, Pilots, Radio
from ..solver.layout import Geometry, Layout
from ..solver.loop import Effort
from ..solver.result import Solution
from ..solver.state import Fit
from ..solver.status import warn_of
from .base import Prediction, Request, check_horizon, rescaled
from .paths import Paths, extrapolated

_PURSUIT_EVERY = 4  # steps between searches for paths too weak to show in the residual power


class _Carried(NamedTuple):
    fit: Fit
    basis: Array | None  # of the signatures
    scale: Array
    most: Array  # paths that any fit has had, from the last fresh one up to this one


class TrackerState(NamedTuple):
    """What a `Tracker` carries between slots. Only `history`, the last samples, is for reading."""

    history: Array
    link: Link
    pilots: Pilots
    calibration: Radio | None
    geometry: Geometry
    tick_s: Array
    carried: _Carried
    steps: Array


class Tracker(Configured):
    """`paths` on a sliding window. Each step refines the last fit, and lets paths appear and die.

        state, first = tracker.start(h[:16], link)
        state, rest = jax.lax.scan(tracker.step, state, h[16:])

    The state is carried without a gradient: a prediction is differentiated by its own window alone.
    """

    horizon: int = eqx.field(static=True, converter=check_horizon)
    method: Paths = setting(Paths())

    def start(
        self, h: ArrayLike, link: Link, *, pilots: Pilots | None = None, calibration: Radio | None = None
    ) -> tuple[TrackerState, Prediction]:
        """Fit the history h[time, ue, bs, subcarrier], whose length becomes that of the window. See `predict`."""
        h = accepted(h, link, pilots)[0]
        state, result = started(self, h, link, pilots or Pilots(), calibration, Request(self.horizon))
        warn_of(result.status)
        return state, result

    def step(
        self, state: TrackerState, sample: ArrayLike, pilots: Pilots | None = None
    ) -> tuple[TrackerState, Prediction]:
        """Take in the next sample [ue, bs, subcarrier], and predict the `horizon` slots after it.

        Its `pilots` have a time axis of length 1, or none. They need a time or a combiner if those of `start` had.
        Outside `jit`, a NaN that is no gap raises. Inside, `ok` is false until that sample has left the window.
        """
        require(isinstance(state, TrackerState), f"state must come from start or step, not be a {type(state).__name__}")
        require(pilots is None or isinstance(pilots, Pilots), f"pilots must be a wtmp_jax.Pilots, not {pilots!r}")
        pilots = pilots or Pilots()
        if not is_traced((sample, pilots.observed)) and np.shape(sample) == state.history.shape[1:]:
            Pilots(observed=pilots.observed).check((1, *np.shape(sample)))
            inspected(np.asarray(sample)[None], pilots.observed, lambda index: list(index[1:]))
        state, result = stepped(self, state, sample, pilots, Request(self.horizon))
        warn_of(result.status)
        return state, result


def started(
    tracker: Tracker, h: Array, link: Link, pilots: Pilots, calibration: Radio | None, request: Request
) -> tuple[TrackerState, Prediction]:
    require(len(h) >= 2, f"the history is too short: tracking needs at least 2 samples, not {len(h)}")
    geometry = Geometry.of(h, link, pilots, tracker.method, must_search=True)
    state = _blank(tracker.method, as_complex(h), link, pilots, calibration, geometry)
    return _update(tracker.method, state, state.history, state.pilots, request)


def stepped(
    tracker: Tracker, state: TrackerState, sample: ArrayLike, pilots: Pilots, request: Request
) -> tuple[TrackerState, Prediction]:
    sample, shape = as_complex(sample), state.history.shape
    require(sample.shape == shape[1:], f"a sample must have the shape {shape[1:]}, not {sample.shape}")
    history = jnp.concatenate([state.history[1:], sample[None].astype(state.history.dtype)])
    return _update(tracker.method, state, history, state.pilots.followed_by(pilots, shape), request)


@stage
def _in_full(pilots: Pilots, h: Array) -> Pilots:
    """With a mask of the shape of h, which can then slide along."""
    return dataclasses.replace(
        pilots, observed=jnp.broadcast_to(True if pilots.observed is None else pilots.observed, h.shape)
    )


@stage
def _nothing(history: History, fit: Fit, basis: Array | None) -> tuple[_Carried, Array, Array]:
    """Also the tick, and a count of no steps."""
    basis, zero = None if basis is None else jnp.zeros_like(basis), jnp.zeros((), int)
    return _Carried(fit, basis, jnp.ones_like(history.response.scale), zero), history.tick_s, zero


@driver
def _blank(
    method: Paths, h: Array, link: Link, pilots: Pilots, calibration: Radio | None, geometry: Geometry
) -> TrackerState:
    history = history_of(h, link, pilots := _in_full(pilots, h), calibration, strict=False)
    layout = Layout.of(history, method, geometry)
    carried, tick_s, steps = _nothing(history, layout.empty, layout.basis)
    return TrackerState(h, history.link, pilots, calibration, geometry, tick_s, carried, steps)


def _ticks(state: TrackerState, pilots: Pilots) -> tuple[Array, Array]:
    """How far the middle of the window has moved, and how far its start."""
    before, now = state.pilots.age_s(), pilots.age_s()
    if before is None or now is None:
        return 2 * (jnp.ones_like(state.tick_s),)
    start, end = ((x[1] - x[0]).astype(state.tick_s.dtype) / state.tick_s for x in (before[:2], now[-2:]))
    return (start + end) / 2, start


def _in_basis(last: _Carried, basis: Array | None) -> Fit:
    if basis is None or last.basis is None:
        return last.fit
    table, (antennas, parts) = last.fit.table, basis.shape
    gains = table.gains.reshape(-1, parts) @ (last.basis.T @ basis.conj()) * (parts / antennas)
    return last.fit._replace(table=table.but(gains=gains.reshape(table.capacity, -1)))


@stage
def _moved(state: TrackerState, pilots: Pilots, layout: Layout) -> tuple[Fit, Effort, Array]:
    """Where the next search starts, how hard it tries, and its `most`."""
    last, steps, blank = state.carried, state.steps, layout.empty
    known = last.fit.table.active.any()
    ratio = jnp.where(known, last.scale / layout.history.response.scale, 1)
    moved = _in_basis(last, layout.basis).advanced(layout.problem.sampling, *_ticks(state, pilots), ratio)
    # An impairment and a set of paths can hold each other in place, so such a fit is renewed once a window.
    known &= ~last.fit.radio.fitted.any() | (steps % len(state.history) > 0)
    # A sudden change takes many paths while it is in the window. What was learned from those must go with them.
    most = jnp.maximum(last.most, last.fit.table.size)
    known &= 2 * last.fit.table.size >= most
    start, effort = either(known, moved, blank), Effort(known, steps % _PURSUIT_EVERY == 0)
    return start, effort, jnp.where(known, most, 0)


@driver
def _update(
    method: Paths, state: TrackerState, h: Array, pilots: Pilots, request: Request
) -> tuple[TrackerState, Prediction]:
    history = history_of(h, state.link, pilots, state.calibration, strict=False)
    target = request.target(history.link)
    layout = Layout.of(history, method, state.geometry, state.tick_s if "time_s" in pilots.given else None)
    start, effort, most = _moved(*frozen((state, pilots, layout)))
    fit, status = layout.fit(start, effort)
    # A sample that is not finite spoils the windows that hold it, but not the fits after them.
    kept, dropped = _Carried(fit, layout.basis, history.response.scale, most), state.carried._replace(fit=layout.empty)
    state = state._replace(
        history=h, pilots=pilots, carried=frozen(when(history.ok, lambda: kept, dropped)), steps=state.steps + 1
    )
    return state, rescaled(
        extrapolated(Solution.of(layout, fit), target, state.geometry.status(status)), history, target
    )
