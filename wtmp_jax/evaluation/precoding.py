"""What a forecast is worth to a transmitter. Channels end in the axes [ue, bs, subcarrier].

A user's *layers* are the strongest singular modes of its channel on each subcarrier. With their rows uᴴH stacked in S,

    regularised zero-forcing:  W = (E[SᴴS] + α·I)⁻¹ · E[S]ᴴ,   α = streams / SNR

The expectation is over what is not known of the channel.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._numerics import abs2, as_complex, compiled, eps, plus_diagonal, require, times, tiny
from .modes import modes, unit


def _users(h: ArrayLike, name: str = "h") -> Array:
    h = as_complex(h)
    require(h.ndim == 4, f"{name} must have the axes [user, ue, bs, subcarrier], not the shape {h.shape}")
    return h


@compiled
def ezf_precoder(h: ArrayLike) -> Array:
    """Eigen-based zero-forcing for h[user, ue, bs, subcarrier], with one stream a user.

    Each user is stood for by its strongest eigenvector. The result [user, bs, subcarrier] gives every
    stream the same power, and all together a power of 1 on each subcarrier.
    """
    h = _users(h)
    users = len(h)
    require(users <= h.shape[2], f"zero-forcing cannot serve {users} users with {h.shape[2]} antennas")
    rows = jnp.swapaxes(modes(h, 1)[1][..., 0, :], 0, 1)
    normal = rows @ jnp.swapaxes(rows, 1, 2).conj() + eps(h) * jnp.eye(users, dtype=h.dtype)[None]
    return unit(jnp.linalg.solve(normal, rows).conj(), -1).transpose(1, 2, 0) / users**0.5


@compiled
def rzf_precoder(
    h: ArrayLike,
    snr_db: ArrayLike,
    layers: int = 1,
    *,
    expected_nmse: ArrayLike | None = None,
    errors: ArrayLike | None = None,
) -> Array:
    """Regularised zero-forcing for h[user, ue, bs, subcarrier], as [user, layer, bs, subcarrier].

    Every stream has the same power, and all together a power of 1 on each subcarrier. Either keyword makes the precoder
    robust to the error of a forecast.

    Args:
        snr_db: the total transmit power over the noise, for a channel of unit mean gain. Scale `h` to that.
        expected_nmse: [user], of `h`. That error is taken as white, and adds to the user's noise. Less is then
            spent on nulls toward a user whose channel is uncertain.
        errors: [draw, user, ue, bs, subcarrier], draws of the truth less `h`, such as `model.sample` less `model.at`.
            The beams then also avoid the directions in which the other users' channels are uncertain.
    """
    h = _users(h)
    (users, _, antennas, tones), real = h.shape, h.real.dtype
    require(jnp.shape(snr_db) == (), f"snr_db must be one number, not of shape {jnp.shape(snr_db)}")
    left, streams = modes(h, layers)[0].conj(), users * layers
    require(streams <= antennas, f"zero-forcing cannot send {streams} streams from {antennas} antennas")
    noise = 10 ** (-jnp.asarray(snr_db, real) / 10)
    if expected_nmse is not None:
        share = jnp.asarray(expected_nmse, real)
        require(
            share.shape == (users,), f"expected_nmse must have one value for each user, not the shape {share.shape}"
        )
        error = share * jnp.mean(abs2(h), (1, 2, 3))
        left = times(left, jax.lax.rsqrt(1 + error / noise)[:, None, None, None])
    rows = jnp.einsum("kflu,kubf->fklb", left, h).reshape(tones, streams, antennas)
    if errors is not None:
        errors = jnp.asarray(errors, h.dtype)
        require(errors.shape[1:] == h.shape, f"errors must be [draw, *{h.shape}], not of the shape {errors.shape}")
        doubts = jnp.einsum("kflu,dkubf->fdklb", left, errors).reshape(tones, -1, antennas)
        rows = jnp.concatenate([rows, times(doubts, len(errors) ** -0.5)], 1)
    # The smaller of the two Gram matrices gives the same precoder.
    wide, flipped = rows.shape[1] <= antennas, jnp.swapaxes(rows, 1, 2).conj()
    normal = rows @ flipped if wide else flipped @ rows
    floor = eps(h) * jnp.max(jnp.abs(jnp.diagonal(normal, axis1=1, axis2=2)), 1, keepdims=True) + tiny(h)
    normal = plus_diagonal(normal, jnp.broadcast_to(streams * noise + floor, normal.shape[:2]))
    if wide:
        beams = jnp.linalg.solve(normal, rows)[:, :streams].conj()
    else:
        beams = jnp.swapaxes(jnp.linalg.solve(normal, flipped[..., :streams]), 1, 2)
    return unit(beams, -1).transpose(1, 2, 0).reshape(users, layers, antennas, tones) / streams**0.5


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
