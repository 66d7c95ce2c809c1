"""The linear operators of sections III-B to III-D. Each is applied fast, and has a `dense` form."""

from .angular import AngularBasis
from .support import select_support
from .time_frequency import TimeFrequencyBasis
from .wavefront import WavefrontTransform, wavefront_transform

__all__ = ["AngularBasis", "TimeFrequencyBasis", "WavefrontTransform", "select_support", "wavefront_transform"]
