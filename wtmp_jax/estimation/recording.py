"""A history in the estimators' own order, and what can be read off it directly: dead parts and noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._numerics import abs2, as_complex, compiled, eps, gram, require, times, tiny
from ..model import Link
from ..model.link import aperture_of

_DEAD = 0.03  # an element below this share of the usual power is left out of geometric fits
_QUIET = 0.1  # the share of a spectrum that is taken to be free of signal


def check_values(h: ArrayLike) -> None:
    """Refuse a history that is not finite or all zeros, if its values can be seen."""
    if isinstance(h, jax.core.Tracer):
        return
    values = np.asarray(h)
    require(values.dtype.kind in "iufc", f"h must hold numbers, not {values.dtype}")
    bad = ~np.isfinite(values)
    if bad.any():
        first = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        kind = "NaN" if np.isnan(values[first]) else "infinity"
        raise ValueError(f"h holds {kind} at index {list(first)} ({bad.sum()} values in all are not finite)")
    require(values.any() or not values.size, "h is all zeros")


def as_history(h: ArrayLike) -> Array:
    """`h` as a JAX array, if its values pass `check_values` and survive a cast to single precision."""
    check_values(h)
    if isinstance(h, np.ndarray) and h.size and jax.dtypes.canonicalize_dtype(h.dtype) != h.dtype:
        peak = float(np.abs(h).max())
        require(1e-30 < peak < 1e30, f"h peaks at {peak:.3g}, out of reach of single precision; rescale it or use x64")
    return jnp.asarray(h)


def checked(h: ArrayLike, link: Link) -> Array:
    """`h` as a complex array, if its shape agrees with the link."""
    h = as_complex(h)
    require(h.ndim == 4, f"h must have the axes [time, ue_antenna, bs_antenna, subcarrier], not shape {h.shape}")
    require(h.size, f"h is empty: its shape is {h.shape}")
    tones = len(link.subcarrier_hz)
    require(h.shape[3] == tones, f"h has {h.shape[3]} subcarriers but subcarrier_hz has {tones}")
    for name in ("bs_positions", "bs_polarization"):
        if (given := getattr(link, name)) is not None:
            require(h.shape[2] == len(given), f"h has {h.shape[2]} base-station antennas but {name} has {len(given)}")
    return h


def normalised(h: Array) -> tuple[Array, Array]:
    """`h` at unit mean power, and the scale that undoes it. No square of the raw values is taken."""
    peak = lax.stop_gradient(jnp.max(jnp.maximum(jnp.abs(h.real), jnp.abs(h.imag))))
    peak = jnp.where(peak > 0, peak, 1)
    h = times(h, 1 / peak)
    rms = jnp.sqrt(jnp.maximum(jnp.mean(abs2(h)), tiny(h)))
    return times(h, 1 / rms), peak * rms


def live_parts(h: Array) -> tuple[Array, Array]:
    """Which antennas and which tones of h[time, ue, bs, subcarrier] carry a signal."""
    power = jnp.sum(abs2(lax.stop_gradient(h)), (0, 1))
    antennas, tones = power.sum(1), power.sum(0)
    # The lower quartile, not the median, so that a weak polarisation is not taken for dead.
    usual = jnp.sort(antennas)[len(antennas) // 4]
    return antennas > _DEAD * usual, tones > 0


class Recording(NamedTuple):
    """Data with sorted sites and tones. A channel is one user antenna with one polarisation."""

    data: Array  # [site, channel, time, tone], zero where dead
    sites: Array  # [site]: 1 where every polarisation is alive, else 0
    tones: Array  # [tone]: 1 or 0

    @classmethod
    def of(cls, h: Array, link: Link) -> "Recording":
        aperture, real = aperture_of(link), h.real.dtype
        antennas, tones = live_parts(h)
        alive = aperture.gather(antennas.astype(real), 0) > 0
        sites = jnp.all(alive | ~alive.any(1, keepdims=True), 0).astype(real)
        data = jnp.take(aperture.gather(h, 2), link.band.order, -1, mode="clip").transpose(3, 1, 2, 0, 4)
        data = times(data.reshape(len(sites), -1, *data.shape[3:]), sites[:, None, None, None])
        return cls(data, sites, tones[link.band.order].astype(real))

    @property
    def snapshots(self) -> Array:
        return self.data.reshape(len(self.data), -1)


def by_antenna(data: Array, link: Link) -> Array:
    """From the axes of `Recording.data` to [time, ue, bs, tone], with the antennas in the user's order."""
    aperture = aperture_of(link)
    data = data.reshape(len(data), -1, len(aperture.antenna), *data.shape[2:]).transpose(3, 1, 2, 0, 4)
    return aperture.scatter(data, 2)


def restore(data: Array, link: Link) -> Array:
    """`by_antenna`, with the link's tones in the user's order too."""
    return jnp.take(by_antenna(data, link), link.band.place, -1, mode="clip")


def _taper(live: Array) -> Array:
    """A Hann window over the live entries, with unit mean square over all."""
    window = live * jnp.sin(np.pi * jnp.cumsum(live) / (jnp.sum(live) + 1)) ** 2
    return window * lax.rsqrt(jnp.mean(window**2) + tiny(window))


def _low_quantile(x: Array, share: float) -> Array:
    """As `jnp.quantile`, without sorting the values above it."""
    index, part = divmod(share * (len(x) - 1), 1)
    lowest = -lax.top_k(-x, min(int(index) + 2, len(x)))[0]
    return (1 - part) * lowest[int(index)] + part * lowest[-1]


@compiled
def noise_power(h: ArrayLike, link: Link) -> Array:
    """The power of white noise in one entry of h[time, ue, bs, subcarrier].

    Signal can only raise each of two estimates, so the lower is taken: the quiet part of the
    angle-delay-Doppler spectrum, and the weakest eigenvalue of the covariance over time.
    """
    h, scale = normalised(checked(h, link))
    antennas, tones = (mask.astype(h.real.dtype) for mask in live_parts(h))
    order = np.arange(h.shape[2]) if link.aperture is None else jnp.argsort(link.aperture.place)
    h, antennas, tones = h[:, :, order][..., link.band.order], antennas[order], tones[link.band.order]

    window = _taper(jnp.ones_like(tones, shape=len(h)))[:, None, None] * _taper(antennas)[None, :, None]
    spectrum = jnp.fft.fft(times(h, (window * _taper(tones)[None, None])[:, None]), norm="ortho")
    spectrum = spectrum[..., :: -(-h.size // 40_000)]  # this many cells fix a quantile to 2%
    spectrum = abs2(jnp.fft.fft(jnp.fft.fft(spectrum, axis=0, norm="ortho"), axis=2, norm="ortho"))
    noise = _low_quantile(spectrum.ravel(), _QUIET) / -float(np.log1p(-_QUIET))

    series = h[-32:].reshape(min(len(h), 32), -1)
    if series.shape[1] >= 16 * len(series):
        count = series.shape[1] * jnp.mean(antennas) * jnp.mean(tones) + 1
        weakest = jnp.linalg.eigvalsh(gram(series.T))[0] / count
        noise = jnp.minimum(noise, weakest / jnp.maximum(1 - jnp.sqrt(len(series) / count), 0.5) ** 2)
    return jnp.maximum(noise, eps(h) ** 1.25) * scale**2
