"""The level of the noise, read off a history without fitting it."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._numerics import abs2, compiled, eps, gram, times, tiny
from .._stages import stage
from ..model import Link, Pilots
from .history import History

_QUIET = 0.1  # the share of a spectrum that is taken to be free of signal
_LONGEST = 32  # samples in the covariance over time


def _taper(live: Array) -> Array:
    """Along the last axis, a Hann window over the live entries, with unit mean square over all."""
    window = live * jnp.sin(np.pi * jnp.cumsum(live, -1) / (jnp.sum(live, -1, keepdims=True) + 1)) ** 2
    return window * lax.rsqrt(jnp.mean(window**2, -1, keepdims=True) + tiny(window))


def _low_quantile(x: Array, share: float) -> Array:
    """As `jnp.quantile`, without sorting the values above it."""
    index, part = divmod(share * (len(x) - 1), 1)
    lowest = -lax.top_k(-x, min(int(index) + 2, len(x)))[0]
    return (1 - part) * lowest[int(index)] + part * lowest[-1]


def _by_spectrum(h: Array, seen: Array, gapped: Array) -> Array:
    """Gaps would smear the Dopplers, so then each sample counts by itself. A lost one gives way to a neighbour."""
    (samples, users, _, _), real = h.shape, h.real.dtype
    h, seen = (x.reshape(samples * users, *x.shape[2:]) for x in (h, seen))
    distance = np.abs(np.subtract.outer(*2 * [np.arange(len(h))]))
    nearest = jnp.argmin(jnp.where(seen.any((1, 2))[None], distance, len(h)), 1)
    window = _taper(seen.any(2).astype(real))[:, :, None] * _taper(seen.any(1).astype(real))[:, None]
    share = jnp.mean(window**2 * seen.astype(real), (1, 2), keepdims=True)
    spectrum = jnp.fft.fft(times(h, window * lax.rsqrt(share + tiny(h))), norm="ortho")
    spectrum = spectrum[..., :: -(-h.size // 40_000)][nearest]  # this many cells fix a quantile to 2%
    spectrum = jnp.fft.fft(spectrum, axis=1, norm="ortho").reshape(samples, -1)
    dopplers = jnp.fft.fft(times(spectrum, _taper(jnp.ones(samples, real))[:, None]), axis=0, norm="ortho")
    return _low_quantile(abs2(jnp.where(gapped, spectrum, dopplers)).ravel(), _QUIET) / -float(np.log1p(-_QUIET))


def _by_eigenvalue(h: Array, seen: Array) -> Array:
    series, count = h.reshape(len(h), -1), jnp.sum(seen, (1, 2, 3), h.real.dtype)
    enough = count >= 16 * len(h)
    scale = jnp.where(enough, lax.rsqrt(count + 1), 0)
    covariance = times(gram(series.T), scale[:, None] * scale[None])
    unused = jnp.where(enough, 0, 1 + 2 * jnp.trace(covariance).real)
    weakest = jnp.linalg.eigvalsh(covariance + jnp.diag(unused).astype(h.dtype))[0]
    return weakest / jnp.maximum(1 - jnp.sqrt(len(h) / jnp.min(count, where=enough, initial=jnp.inf)), 0.5) ** 2


@stage
def noise_of(history: History) -> Array:
    """At the history's unit power. Signal can only raise each of two estimates, so the lower is taken."""
    link, seen = history.link, history.seen
    if history.combiner is None:
        seen &= ~history.weak[None, None, :, None]
    h, order = jnp.where(seen, history.h, 0), np.arange(seen.shape[2])
    if link.aperture is not None and history.combiner is None:
        order = jnp.argsort(link.aperture.place)  # type: ignore[assignment]
    h, seen = (x[:, :, order][..., link.band.order] for x in (h, seen))
    noise = _by_spectrum(h, seen, history.gapped)
    if h[0].size >= 16 * min(len(h), _LONGEST):
        noise = jnp.minimum(noise, _by_eigenvalue(h[-_LONGEST:], seen[-_LONGEST:]))
    return jnp.maximum(noise, eps(h) ** 1.25)


@compiled
def noise_power(h: ArrayLike, link: Link, *, pilots: Pilots | None = None) -> Array:
    """The power of white noise in one measured entry of h[time, ue, bs, subcarrier].

    It is the lower of the quiet part of the angle-delay-Doppler spectrum and the weakest eigenvalue of the
    covariance over time. Behind a combiner it is the power at one antenna.
    """
    history = History.of(h, link, pilots)
    return noise_of(history) * history.response.scale**2
