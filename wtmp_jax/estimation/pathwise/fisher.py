"""The Gauss-Newton matrix of all paths at once, for bounds and for implicit differentiation."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics import times
from .model import Sampling
from .polish import jacobian_gram


def pack(paths: Array, gains: Array) -> Array:
    """The real unknowns [unknown, path]: the parameters, the real parts of the gains, their imaginary parts."""
    return jnp.concatenate([paths, gains.real, gains.imag], 1).T


def unpack(unknowns: Array, channels: int) -> tuple[Array, Array]:
    paths, real, imaginary = jnp.split(unknowns.T, [len(unknowns) - 2 * channels, len(unknowns) - channels], 1)
    return paths, lax.complex(real, imaginary)


def gauss_newton(sampling: Sampling, paths: Array, gains: Array) -> Array:
    """Re(JᴴJ) for the flattened unknowns of `pack`."""
    (count, width), channels = paths.shape, gains.shape[1]
    time = sampling.time(paths).reshape(count, -1).T[:, None]
    time = jnp.concatenate([time, times(time, sampling.time_slopes().reshape(-1, 4, 1))], 1)
    products = jacobian_gram(sampling.space(paths), sampling.space_slopes(paths), time)
    feature = np.r_[1 : width + 1, [0] * 2 * channels]
    unit = jnp.broadcast_to(jnp.eye(channels, dtype=gains.dtype)[:, None], (channels, count, channels))
    weight = jnp.concatenate([jnp.broadcast_to(1j * gains, (width, count, channels)), unit, 1j * unit])
    weight = weight.reshape(-1, channels)
    return (products[feature][:, :, feature].reshape(len(weight), -1) * (weight.conj() @ weight.T)).real
