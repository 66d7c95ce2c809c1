"""A released import path of `Link`, which is defined in `wtmp_jax.model`."""

from ..model.link import Link

__all__ = ["Link"]
