"""A released import path of the wavefronts, which are defined in `wtmp_jax.model`."""

from ..model.wavefront import Sources, near_field_region, phase_error, steering

__all__ = ["Sources", "near_field_region", "phase_error", "steering"]
