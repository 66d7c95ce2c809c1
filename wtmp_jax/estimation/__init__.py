"""Grids, pursuit, refinement, the matrix pencil and bounds."""

from .pencil import Exponentials, matrix_pencil, prony
from .polar import PolarGrid
from .pursuit import omp, somp
from .recording import noise_power
from .refinement import refine, refinement_loss
from .spherical import SphericalGrid

__all__ = [
    "Exponentials",
    "PolarGrid",
    "SphericalGrid",
    "matrix_pencil",
    "noise_power",
    "omp",
    "prony",
    "refine",
    "refinement_loss",
    "somp",
]
