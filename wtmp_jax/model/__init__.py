"""What is measured: `pilots(radio(Σ paths)) + noise`. The simulator, the fit, the bounds and the forecast share it."""

from .link import Link
from .pilots import Pilots
from .radio import Radio
from .wavefront import Sources

__all__ = ["Link", "Pilots", "Radio", "Sources"]
