"""Channel files in the formats and layouts of the common simulators, and sweeps that save as they go."""

from .calibration_file import load_calibration, save_calibration
from .channel_file import ChannelFile, load, save
from .options import ChannelWarning
from .sweeps import read_sweep, sweep

__all__ = [
    "ChannelFile",
    "ChannelWarning",
    "load",
    "load_calibration",
    "read_sweep",
    "save",
    "save_calibration",
    "sweep",
]
