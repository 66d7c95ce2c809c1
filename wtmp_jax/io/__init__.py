"""Channel files in the formats and layouts of the common simulators, and sweeps that save as they go."""

from .channel_file import ChannelFile, load, save
from .options import ChannelWarning
from .sweeps import read_sweep, sweep

__all__ = ["ChannelFile", "ChannelWarning", "load", "read_sweep", "save", "sweep"]
