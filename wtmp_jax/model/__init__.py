"""What is measured: `pilots(radio(Σ paths)) + noise`. The simulator, the fit, the bounds and the forecast share it."""

from .link import Link
from .wavefront import Sources

__all__ = ["Link", "Sources"]
