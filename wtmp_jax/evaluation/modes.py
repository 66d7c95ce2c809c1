"""The strongest singular modes of a channel on each subcarrier, with derivatives that stay finite."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import abs2, eps, require, times, tiny


def unit(x: Array, axis: int | tuple[int, ...]) -> Array:
    """At unit norm along `axis`, whatever the scale was."""
    peak = lax.stop_gradient(jnp.max(jnp.abs(x), axis, keepdims=True))
    x = times(x, 1 / jnp.where(peak > 0, peak, 1))
    return times(x, lax.rsqrt(jnp.sum(abs2(x), axis, keepdims=True) + tiny(x)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _top_eigenvectors(matrix: Array, count: int) -> Array:
    """As columns."""
    return jnp.linalg.eigh(matrix)[1][..., ::-1][..., :count]


@_top_eigenvectors.defjvp
def _top_eigenvectors_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Unlike the usual rule, this stays finite when eigenvalues coincide."""
    values, vectors = (x[..., ::-1] for x in jnp.linalg.eigh(primals[0]))
    top, gap = vectors[..., :count], values[..., None, :count] - values[..., None]
    distinct = jnp.abs(gap) > eps(values) * values[..., :1, None]
    mixing = jnp.einsum("...ik,...ij,...jl->...kl", vectors.conj(), tangents[0], top, precision="highest")
    mixing = times(mixing, jnp.where(distinct, 1 / jnp.where(distinct, gap, 1), 0))
    return top, jnp.einsum("...ik,...kl->...il", vectors, mixing, precision="highest")


def modes(h: Array, layers: int) -> tuple[Array, Array]:
    """The unit receive vectors u [..., subcarrier, layer, ue], and the unit rows uᴴH [..., subcarrier, layer, bs]."""
    most = min(h.shape[-3:-1])
    whole = isinstance(layers, int) and 1 <= layers <= most
    require(whole, f"layers must be a whole number from 1 to {most} for these antennas, not {layers!r}")
    h = jnp.moveaxis(unit(h, (-3, -2)), -1, -3)
    left = jnp.swapaxes(_top_eigenvectors(jnp.einsum("...ub,...vb->...uv", h, h.conj()), layers), -1, -2)
    return left, unit(jnp.einsum("...lu,...ub->...lb", left.conj(), h), -1)
