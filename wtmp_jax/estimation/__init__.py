"""Estimators of where the paths come from and how they turn, and the limits to their accuracy."""

from .bounds import ParameterBound, parameter_bound, prediction_bound, velocity_bound
from .found import FoundPaths
from .noise import noise_power
from .pencil import Exponentials, matrix_pencil, prony
from .polar import PolarGrid
from .pursuit import omp, somp
from .refinement import refine, refinement_loss
from .spherical import SphericalGrid

__all__ = [
    "Exponentials",
    "FoundPaths",
    "ParameterBound",
    "PolarGrid",
    "SphericalGrid",
    "matrix_pencil",
    "noise_power",
    "omp",
    "parameter_bound",
    "prediction_bound",
    "prony",
    "refine",
    "refinement_loss",
    "somp",
    "velocity_bound",
]
