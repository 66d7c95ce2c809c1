"""Orthonormal polynomials over the array, the tones and the slots: the shapes that a path's terms bend to."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from .._numerics import cholesky, eps, places, plus_diagonal
from ..model.sampling import Sampling

DEGREE = 4
ARRAY, TONES, SLOTS = range(3)  # the domains, in the order of `config.OF_RADIO`
_LEGENDRE = np.array(
    [np.pad(np.polynomial.legendre.leg2poly(row), (0, DEGREE - k)) for k, row in enumerate(np.eye(DEGREE + 1))]
)


class Trends(NamedTuple):
    """The domains share one array, padded with zeros. A mode is zero where the measured points cannot hold it.

    The modes are a constant for each user antenna, which differ only if those sound in turn, and then each degree
    along each axis.
    """

    modes: Float[Array, "domain point mode"]

    @classmethod
    def of(cls, sampling: Sampling) -> "Trends":
        by_user, dims = sampling.pattern.cells.max(2), sampling.aperture.dims
        weights = sampling.site_weight, sampling.tone_weight, sampling.slot_weight
        size = max(map(len, weights))
        axes = [sampling.places, *(places(each[:, None]) for each in (sampling.tones, sampling.slots))]
        x = jnp.stack([jnp.pad(2 * each - 1, [(0, size - len(each)), (0, dims - each.shape[1])]) for each in axes])
        weight = jnp.stack([padded(each, size) for each in weights])[..., None]
        powers = jnp.polyval(
            _LEGENDRE[1:, ::-1].T[:, None, None, :, None].astype(x.dtype), x[:, :, None], unroll=DEGREE + 1
        )
        constants = jnp.where((np.arange(3) == SLOTS)[:, None, None], padded(by_user, size).T[None], 1)
        basis = jnp.concatenate([constants, powers.reshape(3, size, -1)], 2) * weight
        products = jnp.swapaxes(basis, 1, 2) @ basis
        factor = cholesky(plus_diagonal(products, 100 * eps(x) * (1 + weight.sum(1))))
        identity = jnp.broadcast_to(np.eye(factor.shape[1], dtype=factor.dtype), factor.shape)
        modes = basis @ solve_triangular(factor, identity, lower=True).mT
        return cls(jnp.where(jnp.sum(modes**2, 1, keepdims=True) > 0.75, modes, 0))

    def degrees(self, dims: int) -> np.ndarray:
        """[mode]."""
        return np.r_[np.zeros(self.modes.shape[2] - DEGREE * dims, int), np.repeat(np.arange(1, DEGREE + 1), dims)]


def padded(x: Array, size: int) -> Array:
    """With zeros, along the last axis."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, size - x.shape[-1])])


def within_samples(sampling: Sampling) -> Float[Array, "slot tone"]:
    """Each tone less the mean of those that its sample has."""
    cells, tones = sampling.pattern.cells.mean(0), sampling.tones
    return tones[None] - (cells @ tones / jnp.maximum(cells.sum(1), eps(tones)))[:, None]


def drift_degree(slots: int) -> int:
    """Of the part of the samples' timing that belongs to the paths. Over two or three, no drift can be seen."""
    return int(slots > 3)
