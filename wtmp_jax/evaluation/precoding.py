"""A precoder that allows for noise and for the error of a forecast. Channels end in the axes [ue, bs, subcarrier].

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
    h = as_complex(h)
    require(h.ndim == 4, f"h must have the axes [user, ue, bs, subcarrier], not the shape {h.shape}")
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
