"""Metrics, precoding, and mapping over devices."""

from .metrics import align, decibels, ezf_precoder, nmse, sgcs, spectral_efficiency
from .sharding import sharded_map

__all__ = ["align", "decibels", "ezf_precoder", "nmse", "sgcs", "sharded_map", "spectral_efficiency"]
