"""How good a predicted channel is. Channels end in the axes [ue, bs, subcarrier]; all is differentiable."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._numerics import abs2, as_complex, cast, compiled, eps, require, times, tiny
from ..model import Link
from ..model.radio import aligned

_CHANNEL = (-3, -2, -1)


def _pair(estimate: ArrayLike, truth: ArrayLike) -> tuple[Array, Array]:
    estimate, truth = as_complex(estimate), as_complex(truth)
    require(estimate.shape == truth.shape, f"the estimate has the shape {estimate.shape} but the truth {truth.shape}")
    require(truth.ndim >= 3, f"a channel must end in the axes [ue, bs, subcarrier], not have the shape {truth.shape}")
    return estimate.astype(truth.dtype), truth


def _unit(x: Array, axis: int | tuple[int, ...]) -> Array:
    """At unit norm along `axis`, whatever the scale was."""
    peak = lax.stop_gradient(jnp.max(jnp.abs(x), axis, keepdims=True))
    x = times(x, 1 / jnp.where(peak > 0, peak, 1))
    return times(x, lax.rsqrt(jnp.sum(abs2(x), axis, keepdims=True) + tiny(x)))


def decibels(ratio: ArrayLike) -> Array:
    return 10 * jnp.log10(ratio)


@compiled
def nmse(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """‖Ĥ - H‖² / ‖H‖² as a power ratio, for each channel along the leading axes. Predicting zero scores 1."""
    estimate, truth = _pair(estimate, truth)
    scale = 1 / lax.stop_gradient(jnp.max(jnp.abs(truth), _CHANNEL, keepdims=True))
    return jnp.sum(abs2(times(estimate - truth, scale)), _CHANNEL) / jnp.sum(abs2(times(truth, scale)), _CHANNEL)


@jax.custom_jvp
def _top_eigenvector(matrix: Array) -> Array:
    return jnp.linalg.eigh(matrix)[1][..., -1]


@_top_eigenvector.defjvp
def _top_eigenvector_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Unlike the rule for all eigenvectors, this stays finite when the weaker eigenvalues coincide."""
    values, vectors = jnp.linalg.eigh(primals[0])
    top, gap = vectors[..., -1], values[..., -1:] - values
    distinct = gap > eps(values) * values[..., -1:]
    mixing = jnp.einsum("...ik,...ij,...j->...k", vectors.conj(), tangents[0], top, precision="highest")
    mixing = times(mixing, jnp.where(distinct, 1 / jnp.where(distinct, gap, 1), 0))
    return top, jnp.einsum("...ik,...k->...i", vectors, mixing, precision="highest")


def _strongest_mode(h: Array) -> tuple[Array, Array]:
    """The unit receive vector u [..., subcarrier, ue], and the unit row uᴴH [..., subcarrier, bs]."""
    h = jnp.moveaxis(_unit(h, (-3, -2)), -1, -3)
    left = _top_eigenvector(jnp.einsum("...ub,...vb->...uv", h, h.conj()))
    return left, _unit(jnp.einsum("...u,...ub->...b", left.conj(), h), -1)


@compiled
def sgcs(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """The squared generalised cosine similarity |v̂ᴴv|² of the strongest eigenvectors, as a mean over subcarriers.

    Those on which the truth is zero have no eigenvector, and are left out.
    """
    estimate, truth = _pair(estimate, truth)
    guess, right, live = _strongest_mode(estimate)[1], _strongest_mode(truth)[1], jnp.any(truth != 0, (-3, -2))
    return jnp.sum(abs2(jnp.sum(guess.conj() * right, -1)), -1) / jnp.maximum(jnp.sum(live, -1, right.real.dtype), 1)


@compiled
def align(estimate: ArrayLike, truth: ArrayLike, link: Link) -> Array:
    """The estimate with the common gain, phase and delay that bring each channel nearest the truth.

    None of those changes a beam, and with unsynchronised samples no method can know them. Entries that are zero
    in the truth do not count.
    """
    estimate, truth = _pair(estimate, truth)
    require(
        truth.shape[-1] == len(link.subcarrier_hz), f"the channel {truth.shape} does not have the tones of the link"
    )
    band, scale = cast(link, truth.dtype).band, lax.stop_gradient(jnp.max(jnp.abs(truth))) + tiny(truth) ** 2
    ours, theirs = (
        _unit(estimate, _CHANNEL).reshape(-1, *truth.shape[-3:]),
        times(truth, 1 / scale).reshape(-1, *truth.shape[-3:]),
    )
    return times(aligned(ours, theirs, band.tones, theirs != 0), scale).reshape(truth.shape)


@compiled
def ezf_precoder(h: ArrayLike) -> Array:
    """Eigen-based zero-forcing for h[user, ue, bs, subcarrier], with one stream a user.

    Each user is stood for by its strongest eigenvector. The result [user, bs, subcarrier] gives every
    stream the same power, and all together a power of 1 on each subcarrier.
    """
    h = as_complex(h)
    require(h.ndim == 4, f"h must have the axes [user, ue, bs, subcarrier], not the shape {h.shape}")
    users = len(h)
    require(users <= h.shape[2], f"zero-forcing cannot serve {users} users with {h.shape[2]} antennas")
    rows = jnp.swapaxes(_strongest_mode(h)[1], 0, 1)
    normal = rows @ jnp.swapaxes(rows, 1, 2).conj() + eps(h) * jnp.eye(users, dtype=h.dtype)[None]
    return _unit(jnp.linalg.solve(normal, rows).conj(), -1).transpose(1, 2, 0) / users**0.5


@compiled
def spectral_efficiency(truth: ArrayLike, precoder: ArrayLike, snr_db: ArrayLike) -> Array:
    """Σ log₂(1 + SINR) over the users in bit/s/Hz, as a mean over subcarriers, for each value of `snr_db`.

    `truth` is [user, ue, bs, subcarrier], and the SNR is the total transmit power over the noise, for a
    channel of unit mean gain. Each user knows its present channel, and listens along its strongest mode.
    """
    truth = as_complex(truth)
    precoder = jnp.asarray(precoder, truth.dtype)
    wanted = (*truth.shape[:1], *truth.shape[2:])
    require(
        truth.ndim == 4 and precoder.shape == wanted,
        f"a precoder of shape {precoder.shape} does not suit channels of shape {truth.shape}",
    )
    rows = jnp.einsum("kfu,kubf->fkb", _strongest_mode(truth)[0].conj(), truth)
    power = abs2(jnp.einsum("fkb,jbf->fkj", rows, precoder))
    own = jnp.eye(len(truth), dtype=bool)[None]
    signal, interference = (jnp.sum(jnp.where(mask, power, 0), 2)[None] for mask in (own, ~own))
    noise = 10 ** (-jnp.asarray(snr_db, power.dtype) / 10)
    rates = jnp.log2(1 + signal / (interference + noise.reshape(-1, 1, 1)))
    return jnp.mean(jnp.sum(rates, 2), 1).reshape(noise.shape)
