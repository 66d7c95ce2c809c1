"""Metrics, precoding, and mapping over devices."""

from .metrics import align, beamforming_gain, decibels, ezf_precoder, nmse, sgcs, sgcs_by_layer, spectral_efficiency
from .precoding import rzf_precoder
from .sharding import sharded_map

__all__ = [
    "align",
    "beamforming_gain",
    "decibels",
    "ezf_precoder",
    "nmse",
    "rzf_precoder",
    "sgcs",
    "sgcs_by_layer",
    "sharded_map",
    "spectral_efficiency",
]
