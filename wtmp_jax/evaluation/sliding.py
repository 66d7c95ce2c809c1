"""Scores predictors along a recording."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._numerics import require
from ..estimation.gaps import Gaps
from ..model import Link, Pilots, Radio
from ..predictors.base import Prediction, Predictor, Request
from ..predictors.own import Own
from ..predictors.tracker import Tracker, started, stepped
from .metrics import align, nmse, sgcs


def window_starts(samples: int, history: int, horizon: int, stride: int | None) -> range:
    """Where each history begins. Without a stride there is one, at the start."""
    require(min(history, horizon) >= 1, f"history and horizon must be at least 1, not {history} and {horizon}")
    require(stride is None or stride >= 1, f"stride must be at least 1, not {stride}")
    require(
        samples >= history + horizon,
        f"the recording is too short: {samples} samples cannot hold a history of {history} and a horizon of {horizon}",
    )
    return range(0, samples - history - horizon + 1, stride or samples)


class Track(NamedTuple):
    """One channel of a recording, and what its predictions are held against."""

    h: np.ndarray
    pilots: Pilots
    truth: np.ndarray
    truth_pilots: Pilots
    link: Link
    calibration: Radio | None = None

    def request(self, end: int, horizon: int) -> Request:
        """The samples that follow, at their own times."""
        times = self.pilots.simplified(self.link.slot_s).time_s
        return Request(horizon, times_s=None if times is None else times[end : end + horizon] - times[end - 1])

    def predicted(self, method: Predictor | Own, window: slice, horizon: int) -> Prediction:
        h, request = self.h[window], self.request(window.stop, horizon)
        pilots = self.pilots.simplified(self.link.slot_s).samples(window)
        return method.predicted(h, self.link, pilots, self.calibration, request)


def slide(
    track: Track, method: Predictor | Own | Tracker, history: int, horizon: int, starts: range, aligning: bool
) -> Iterator[np.ndarray]:
    """[(NMSE, SGCS), horizon] from each window, over the entries that the truth has; NaN where it has none.

    A tracker also sees the samples between windows.
    """
    state, pilots, seen = (
        None,
        track.pilots.simplified(track.link.slot_s),
        Gaps.of(track.truth, track.truth_pilots.observed).seen,
    )
    for start in starts:
        end = start + history
        if not isinstance(method, Tracker):
            result = track.predicted(method, slice(start, end), horizon)
        elif state is None:
            first = pilots.samples(slice(start, end))
            state, result = started(
                method,
                jnp.asarray(track.h[start:end]),
                track.link,
                first,
                track.calibration,
                track.request(end, horizon),
            )
        else:
            for k in range(end - starts.step, end):
                state, result = stepped(
                    method, state, track.h[k], pilots.samples(slice(k, k + 1)), track.request(k + 1, horizon)
                )
        future, estimate = slice(end, end + horizon), np.asarray(result.h)
        if track.truth_pilots.combiner is not None:
            estimate = (track.truth_pilots.combiner[future, None] @ estimate).astype(estimate.dtype)
        estimate, truth = (np.where(seen[future], x, 0) for x in (estimate, track.truth[future]))
        scores = nmse(align(estimate, truth, track.link) if aligning else estimate, truth), sgcs(estimate, truth)
        yield np.where(truth.any((1, 2, 3)) & bool(result.ok), scores, np.nan)
