"""What a receiver does to its noisy measurements before anyone sees them."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics import as_complex, join, require, split
from ..model import Link

_KEPT = 1e-6  # of the largest eigenvalue: the weakest direction of the delays that a denoiser keeps


def _filter(tones: np.ndarray, denoised_s: float | None, interpolated: int) -> np.ndarray:
    """[tone, tone]."""
    pilots = np.union1d(np.sort(tones)[::interpolated], tones.max())
    matrix = np.array([np.interp(tones, pilots, pilots == tone) for tone in tones])
    if denoised_s is None:
        return matrix
    gap = np.subtract.outer(tones, tones) * denoised_s
    values, vectors = np.linalg.eigh(np.sinc(gap) * np.exp(-1j * np.pi * gap))
    basis = vectors[:, values > _KEPT * values[-1]]
    return matrix @ basis.conj() @ basis.T


def estimated(
    h: ArrayLike, link: Link, *, denoised_s: float | None = None, interpolated: int = 1, clipped_at: float | None = None
) -> Array:
    """The estimates that a receiver saves of measurements h[time, ue, bs, subcarrier], after these steps in turn.

    Args:
        interpolated: only every so many tones and the last are used, with straight lines between them.
        denoised_s: only the delays from 0 to this are kept.
        clipped_at: real and imaginary parts are limited to so many of their standard deviations.
    """
    h = as_complex(h)
    for name, value in (("denoised_s", denoised_s), ("interpolated", interpolated), ("clipped_at", clipped_at)):
        require(value is None or 0 < value < np.inf, f"{name} must be positive, not {value}")
    if denoised_s is not None or interpolated > 1:
        h @= jnp.asarray(_filter(np.asarray(link.subcarrier_hz), denoised_s, interpolated), h.dtype)
    if clipped_at is None:
        return h
    rail = clipped_at * jnp.nanstd(split(h))
    return join(jnp.clip(split(h), -rail, rail))
