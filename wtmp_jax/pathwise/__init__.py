"""The main engine: it detects paths, polishes them, weighs the evidence for each effect, and reports."""

from .fitted import ChannelModel, fit
from .pooling import calibrate

__all__ = ["ChannelModel", "calibrate", "fit"]
