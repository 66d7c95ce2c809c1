"""The main engine: it detects paths, polishes them, weighs the evidence for each effect, and reports."""

from .fitted import ChannelModel, fit

__all__ = ["ChannelModel", "fit"]
