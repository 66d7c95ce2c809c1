"""Predicts the radio channel of a moving user near a very large antenna array."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import channel, estimation, evaluation, io, transforms
    from .comparison import Comparison, benchmark, suite_channels
    from .model import Link, Pilots, Radio
    from .predictors import (
        Auto,
        ChannelModel,
        Hold,
        Kalman,
        Linear,
        Mdmp,
        Pad,
        Paths,
        Prediction,
        Status,
        Tracker,
        Wtmp,
        calibrate,
        fit,
        predict,
    )

__all__ = [
    "Auto",
    "ChannelModel",
    "Comparison",
    "Hold",
    "Kalman",
    "Linear",
    "Link",
    "Mdmp",
    "Pad",
    "Paths",
    "Pilots",
    "Prediction",
    "Radio",
    "Status",
    "Tracker",
    "Wtmp",
    "benchmark",
    "calibrate",
    "channel",
    "estimation",
    "evaluation",
    "fit",
    "io",
    "predict",
    "suite_channels",
    "transforms",
]


def __getattr__(name: str) -> Any:
    """Names load at first use, so that the command can take Ctrl-C in hand before JAX is imported."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in ("channel", "estimation", "evaluation", "io", "transforms"):
        return import_module(f".{name}", __name__)
    homes = (import_module(f".{home}", __name__) for home in ("model", "predictors", "comparison"))
    return globals().setdefault(name, next(getattr(home, name) for home in homes if name in home.__all__))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
