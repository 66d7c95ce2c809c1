"""Sets predictors side by side on fixed suites of simulated channels."""

from .results import Comparison
from .runs import benchmark, suite_channels

__all__ = ["Comparison", "benchmark", "suite_channels"]
