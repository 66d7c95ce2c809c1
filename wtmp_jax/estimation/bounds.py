"""Cramér-Rao bounds for the parameters of known rays, and for the channel predicted from them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.typing import ArrayLike
from jaxtyping import Float

from .._numerics import abs2, cast, compiled, eps, phasor, require
from ..channel import Link, Rays
from ..channel.link import aperture_of
from .pathwise.fisher import gauss_newton
from .pathwise.model import DELAY, DOPPLER, DRIFT, RATE, Sampling, join, render_smoothly
from .pathwise.polish import cholesky


class ParameterBound(NamedTuple):
    """The least variance of an unbiased estimate, in squared units. Infinite where the data say nothing.

    `direction` is for the x, y and z direction cosines; delay and Doppler are those in the middle of the history.
    """

    direction: Float[Array, "ray 3"]
    curvature: Float[Array, " ray"]
    delay_s: Float[Array, " ray"]
    doppler_hz: Float[Array, " ray"]
    doppler_rate_hz_s: Float[Array, " ray"]


def _covariance(
    rays: Rays, link: Link, samples: int, noise_power: ArrayLike, doppler_rate: bool
) -> tuple[Array, Array, Sampling, Array, Array]:
    """The inverse Fisher matrix, which unknowns it says anything about, and the rays in the fit's own terms."""
    require(samples >= 1, f"samples must be at least 1, not {samples}")
    sampling, middle, count = Sampling.of(link, samples), (samples - 1) / 2, len(rays.delay_s)
    rate = rays.doppler_rate_hz_s(link.wavelength_m) * link.slot_s**2
    doppler = rays.doppler_hz(link.wavelength_m) * link.slot_s + rate * middle
    travelled = (doppler - rate * middle / 2) * middle
    delay = rays.delay_s - travelled / link.carrier_hz
    paths = jnp.stack([delay * link._band.spacing_hz, doppler, doppler, rate], 1)
    paths = jnp.concatenate([aperture_of(link).localise(rays.departure), paths], 1)
    gains = rays.gain.reshape(count, -1) * phasor(travelled - delay * link._band.centre_hz)[:, None]

    # The drift is the Doppler itself, so the two are one unknown.
    width = paths.shape[1]
    tie = np.eye(width + 2 * gains.shape[1], dtype=paths.dtype)
    tie[width + DRIFT] = tie[width + DOPPLER]
    tie[width + RATE] *= doppler_rate
    tie_all = jnp.kron(tie, jnp.diag(rays.departure.active.astype(paths.dtype)))
    fisher = tie_all.T @ gauss_newton(sampling, paths, gains) @ tie_all
    known = jnp.diag(fisher) > 0
    scale = jnp.where(known, lax.rsqrt(jnp.where(known, jnp.diag(fisher), 1)), 0)
    factor = cholesky(
        fisher * scale[:, None] * scale[None] + jnp.diag(jnp.where(known, 10 * eps(scale), 1).astype(scale.dtype))
    )
    inverse = scale[:, None] * cho_solve((factor, True), jnp.diag(scale)) * jnp.asarray(noise_power, scale.dtype) / 2
    return tie_all @ inverse @ tie_all.T, known, sampling, paths, gains


@compiled
def parameter_bound(
    rays: Rays, link: Link, samples: int, noise_power: ArrayLike, *, doppler_rate: bool = False
) -> ParameterBound:
    """The bound for `samples` slots from time zero, in white noise of `noise_power` per entry.

    The gains are unknown, and the Doppler rates too if `doppler_rate` is set. Rays that are barely
    resolved need complex128 gains, because the Fisher matrix is then ill-conditioned.
    """
    rays, link = cast((rays, link), rays.gain.dtype)
    covariance, known, sampling, paths, _ = _covariance(rays, link, samples, noise_power, doppler_rate)
    (count, width), aperture = paths.shape, sampling.aperture
    variance = jnp.where(known, jnp.diag(covariance), jnp.inf).reshape(-1, count)[:width].T
    own, axes = np.arange(count), aperture.frame[: aperture.dims]
    block = covariance.reshape(len(covariance) // count, count, -1, count)[: aperture.dims, own, : aperture.dims, own]
    direction = jnp.einsum("ix,pij,jx->px", axes, block, axes)
    spanned = (jnp.sum(axes**2, 0) > 1 - 1e-4)[None] & jnp.isfinite(variance[:, :1])
    return ParameterBound(
        jnp.where(spanned, direction, jnp.inf),
        variance[:, DELAY - 1] / link.wavelength_m**2,
        variance[:, DELAY] / link._band.spacing_hz**2,
        variance[:, DOPPLER] / link.slot_s**2,
        variance[:, RATE] / link.slot_s**4,
    )


@compiled
def prediction_bound(
    rays: Rays, link: Link, samples: int, noise_power: ArrayLike, horizon: int, *, doppler_rate: bool = False
) -> Float[Array, " horizon"]:
    """The least NMSE, as a power ratio, of an unbiased prediction 1 to `horizon` slots ahead. See `parameter_bound`."""
    rays, link = cast((rays, link), rays.gain.dtype)
    covariance, _, sampling, paths, gains = _covariance(rays, link, samples, noise_power, doppler_rate)
    gains = jnp.where(rays.departure.active[:, None], gains, 0)

    def at(slot: Array) -> Array:
        future = sampling.at(slot[None])
        power = jnp.sum(abs2(join(render_smoothly(future, paths, gains, jnp.zeros((), bool), 1))))
        return jnp.sum(covariance * gauss_newton(future, paths, gains)) / power

    return lax.map(at, sampling.ahead(horizon).slots)
