"""How good a predicted channel is. Channels end in the axes [ue, bs, subcarrier]; all is differentiable."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._numerics import abs2, as_complex, cast, compiled, eps, plus_diagonal, require, times, tiny
from ..model import Link
from ..model.radio import aligned
from .modes import modes, unit

_CHANNEL = (-3, -2, -1)


def _pair(estimate: ArrayLike, truth: ArrayLike) -> tuple[Array, Array]:
    estimate, truth = as_complex(estimate), as_complex(truth)
    require(estimate.shape == truth.shape, f"the estimate has the shape {estimate.shape} but the truth {truth.shape}")
    require(truth.ndim >= 3, f"a channel must end in the axes [ue, bs, subcarrier], not have the shape {truth.shape}")
    return estimate.astype(truth.dtype), truth


def decibels(ratio: ArrayLike) -> Array:
    return 10 * jnp.log10(ratio)


@compiled
def nmse(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """‖Ĥ - H‖² / ‖H‖² as a power ratio, for each channel along the leading axes. Predicting zero scores 1."""
    estimate, truth = _pair(estimate, truth)
    scale = 1 / lax.stop_gradient(jnp.max(jnp.abs(truth), _CHANNEL, keepdims=True))
    return jnp.sum(abs2(times(estimate - truth, scale)), _CHANNEL) / jnp.sum(abs2(times(truth, scale)), _CHANNEL)


def _over_live_tones(values: Array, truth: Array) -> Array:
    """The mean of values[..., subcarrier, layer]. A subcarrier on which the truth is zero has no modes."""
    live = jnp.sum(jnp.any(truth != 0, (-3, -2)), -1, values.dtype, keepdims=True)
    return jnp.sum(values, -2) / jnp.maximum(live, 1)


@compiled
def sgcs_by_layer(estimate: ArrayLike, truth: ArrayLike, layers: int) -> Array:
    """[..., layer]: `sgcs` for each of the strongest eigenvectors, the strongest first."""
    estimate, truth = _pair(estimate, truth)
    return _over_live_tones(abs2(jnp.sum(modes(estimate, layers)[1].conj() * modes(truth, layers)[1], -1)), truth)


@compiled
def sgcs(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """The squared generalised cosine similarity |v̂ᴴv|² of the strongest eigenvectors, as a mean over subcarriers.

    Those on which the truth is zero have no eigenvector, and are left out.
    """
    return sgcs_by_layer(estimate, truth, 1)[..., 0]


@compiled
def beamforming_gain(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """‖H·v̂‖² / ‖H·v‖²: the power that the estimate's strongest eigenvector delivers, as a share of the most there is.

    It is a mean over subcarriers, as `sgcs` is, and equals that for one user antenna. With more, it does not punish
    the swap of two layers that are about as strong.
    """
    estimate, truth = _pair(estimate, truth)
    h = unit(truth, (-3, -2))
    ours, most = (
        jnp.sum(abs2(jnp.einsum("...ubf,...flb->...flu", h, modes(x, 1)[1].conj())), -1) for x in (estimate, truth)
    )
    return _over_live_tones(ours / (most + tiny(h)), truth)[..., 0]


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
        unit(estimate, _CHANNEL).reshape(-1, *truth.shape[-3:]),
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
    rows = jnp.swapaxes(modes(h, 1)[1][..., 0, :], 0, 1)
    normal = rows @ jnp.swapaxes(rows, 1, 2).conj() + eps(h) * jnp.eye(users, dtype=h.dtype)[None]
    return unit(jnp.linalg.solve(normal, rows).conj(), -1).transpose(1, 2, 0) / users**0.5


def _on_strongest_mode(truth: Array, precoder: Array, noise: Array) -> Array:
    rows = jnp.einsum("kfu,kubf->fkb", modes(truth, 1)[0][..., 0, :].conj(), truth)
    power = abs2(jnp.einsum("fkb,jbf->fkj", rows, precoder))
    own = jnp.eye(len(truth), dtype=bool)[None]
    signal, interference = (jnp.sum(jnp.where(mask, power, 0), 2) for mask in (own, ~own))
    return signal / (interference + noise)  # type: ignore[no-any-return]


def _after_mmse(truth: Array, precoder: Array, noise: Array) -> Array:
    (users, layers), streams = precoder.shape[:2], precoder.shape[0] * precoder.shape[1]
    heard = jnp.einsum("kubf,jbf->fkju", truth, precoder.reshape(streams, *precoder.shape[2:]))
    own = jnp.eye(streams, dtype=truth.dtype).reshape(users, layers, streams)
    wanted = jnp.einsum("klj,fkju->fklu", own, heard)
    rest = jnp.einsum("klj,fkju,fkjv->fkluv", 1 - own, heard, heard.conj())
    floor = eps(truth) * jnp.trace(rest, axis1=-2, axis2=-1).real[..., None]
    rest = plus_diagonal(rest, jnp.broadcast_to(noise + floor, wanted.shape))
    return jnp.sum(wanted.conj() * jnp.linalg.solve(rest, wanted[..., None])[..., 0], -1).real.reshape(-1, streams)


@compiled
def spectral_efficiency(truth: ArrayLike, precoder: ArrayLike, snr_db: ArrayLike) -> Array:
    """Σ log₂(1 + SINR) over the streams in bit/s/Hz, as a mean over subcarriers, for each value of `snr_db`.

    `truth` is [user, ue, bs, subcarrier], and the SNR is the total transmit power over the noise, for a
    channel of unit mean gain. Each user knows its present channel. With a precoder [user, bs, subcarrier] it listens
    along its strongest mode, and with one [user, layer, bs, subcarrier] it has a linear MMSE receiver.
    """
    truth = as_complex(truth)
    precoder = jnp.asarray(precoder, truth.dtype)
    suits = precoder.ndim in (3, 4) and (*precoder.shape[:1], *precoder.shape[-2:]) == (
        *truth.shape[:1],
        *truth.shape[2:],
    )
    require(suits, f"a precoder of shape {precoder.shape} does not suit channels of shape {truth.shape}")
    receiver = _on_strongest_mode if precoder.ndim == 3 else _after_mmse
    noise = 10 ** (-jnp.asarray(snr_db, truth.real.dtype) / 10)
    sinr = jax.vmap(receiver, (None, None, 0))(truth, precoder, noise.ravel())
    return jnp.mean(jnp.sum(jnp.log2(1 + sinr), 2), 1).reshape(noise.shape)
