"""The channel of rays that share their delays: each cluster is summed first, and then spread over the tones."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import TWO_PI, cast, phasor, times
from ..model.link import Link
from ..model.wavefront import Wavefront, excess
from .rays import Rays


def drift_terms(largest_rad: float, dtype: np.dtype, most: int) -> int | None:
    """How many terms of its series hold the delay drift to the rounding error of a phase. None if over `most`."""
    rounding = 2e-5 if np.dtype(dtype) == np.complex64 else 1e-13
    return next((n for n in range(1, min(most, 16) + 1) if largest_rad**n / math.factorial(n) < rounding), None)


def synthesize_clusters(rays: Rays, link: Link, samples: int, size: int, terms: int, wavefront: Wavefront) -> Array:
    """As `synthesize` without squint, for the first `samples` slots, if each run of `size` rays has one delay.

    A line of sight may come first, by itself. The delay drift is a series in f/fc of so many `terms`.
    """
    rays, link = cast((rays, link), rays.gain.dtype)
    real, (count, users, polarizations) = rays.delay_s.dtype, rays.gain.shape
    members = np.arange(-(-count % size), count).reshape(-1, size)
    gain = jnp.where(members[..., None, None] >= 0, rays.gain[np.maximum(members, 0)], 0)
    index = np.maximum(members, 0).ravel()
    clusters = len(gain)

    track = jnp.arange(samples, dtype=real)[:, None] * link.slot_s * rays.velocity[None]
    stretch = excess(track, rays.arrival.direction[index], rays.arrival.curvature[index]) / link.wavelength_m
    spatial = excess(link.bs_positions, rays.departure.direction[index], rays.departure.curvature[index], wavefront)
    space = phasor(-spatial.T / link.wavelength_m).reshape(clusters, size, 1, -1)
    if polarizations == 2:
        served = jnp.stack([link.bs_polarization == 0, link.bs_polarization == 1])
        space = jnp.where(served[None, None], space, 0)

    reach = jnp.max(jnp.abs(link.subcarrier_hz)) + 1
    lag, tones = -TWO_PI * stretch * reach / link.carrier_hz, link.subcarrier_hz / reach
    series = jnp.stack([times(1j**n * phasor(-stretch), lag**n / math.factorial(n)) for n in range(terms)])
    series = series.reshape(terms, samples, clusters, size).transpose(2, 0, 1, 3)
    weights = series[:, :, :, None, :, None] * gain.transpose(0, 2, 1, 3)[:, None, None]
    weights = weights.reshape(clusters, terms * samples * users, -1)
    delays = phasor(-rays.delay_s[index[::size], None] * link.subcarrier_hz[None])
    spectra = jnp.stack([times(delays, tones[None] ** n) for n in range(terms)], 1)

    # Both products are real: [cluster, (part, term, time, ue), bs], and then [(time, ue, bs), (part, tone)].
    space = space.reshape(clusters, size * polarizations, -1)
    taps = jnp.block([[weights.real, -weights.imag], [weights.imag, weights.real]]) @ jnp.concatenate(
        [space.real, space.imag], 1
    )
    spectra = jnp.stack([spectra, 1j * spectra], 1).reshape(2 * clusters * terms, -1)
    h = taps.reshape(len(spectra), -1).T @ jnp.concatenate([spectra.real, spectra.imag], 1)
    return lax.complex(*jnp.split(h, 2, 1)).reshape(samples, users, -1, len(tones))
