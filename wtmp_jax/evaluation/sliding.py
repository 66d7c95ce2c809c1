"""Scores predictors along a recording."""

from collections.abc import Iterator

import numpy as np

from .._numerics import require
from ..model import Link
from ..predictors import Method, Tracker, predict
from .metrics import nmse, sgcs


def window_starts(samples: int, history: int, horizon: int, stride: int | None) -> range:
    """Where each history begins. Without a stride there is one, at the start."""
    require(min(history, horizon) >= 1, f"history and horizon must be at least 1, not {history} and {horizon}")
    require(stride is None or stride >= 1, f"stride must be at least 1, not {stride}")
    require(
        samples >= history + horizon,
        f"the recording is too short: {samples} samples cannot hold a history of {history} and a horizon of {horizon}",
    )
    return range(0, samples - history - horizon + 1, stride or samples)


def slide(
    h: np.ndarray, truth: np.ndarray, link: Link, method: Method | Tracker, history: int, horizon: int, starts: range
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The NMSE and the SGCS [horizon] from each window. A tracker also sees the samples between windows."""
    state = None
    for start in starts:
        end = start + history
        if not isinstance(method, Tracker):
            result = predict(h[start:end], link, horizon, method)
        elif state is None:
            state, result = method.start(h[start:end], link)
        else:
            for sample in h[end - starts.step : end]:
                state, result = method.step(state, sample)
        future = truth[end : end + horizon]
        yield np.asarray(nmse(result.h, future)), np.asarray(sgcs(result.h, future))
