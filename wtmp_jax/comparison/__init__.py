"""Sets predictors side by side on fixed suites of simulated channels."""

from .results import Comparison
from .runs import benchmark

__all__ = ["Comparison", "benchmark"]
