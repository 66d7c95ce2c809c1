"""The time-frequency projection D_d (algorithm 2), and the plain delay DFT that it generalises."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from .._numerics import abs2, cast, chunked, phasor, require, times
from ..model import Link
from ..model.link import check_link

_MOST_BLOCKS = 256
_CHUNK = 2**21  # entries of [beam, block, delay] in flight at once


def _on_lattice(h: Array, link: Link) -> Array:
    return link.band.lattice.fill(jnp.take(h, link.band.order, -1, mode="clip"))


def _off_lattice(h: Array, link: Link) -> Array:
    return jnp.take(link.band.lattice.take(h), link.band.place, -1, mode="clip")


def to_delay(h: Array, link: Link) -> Array:
    """The unitary DFT from tones (the last axis, in the link's order) to delay taps."""
    return jnp.fft.ifft(_on_lattice(h, link), norm="ortho")


def from_delay(taps: Array, link: Link) -> Array:
    return _off_lattice(jnp.fft.fft(taps, norm="ortho"), link)


class TimeFrequencyBasis(eqx.Module):
    """The paper's D_d for `samples` = Ns: Ns² blocks, each a DFT times a phase ramp over the tones.

    The blocks are unitary, so the pseudo-inverse is D_dᴴ/Ns². With `samples` = 1 this is the plain DFT.
    Block (n_t, n_s) depends only on the product n_t·(n_s - 1), so `power` and `keep` work on the
    distinct blocks, and `multiplicity` says how often each occurs. Past 256 of them, which is past 27 samples,
    neighbours count as one: their delays differ by about samples·bandwidth/carrier/256 of a tap.
    """

    link: Link
    samples: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_link(self.link)
        whole = isinstance(self.samples, int | np.integer)
        require(whole and self.samples >= 1, f"samples must be a whole number, at least 1, not {self.samples!r}")

    @property
    def _products(self) -> np.ndarray:
        return np.outer(np.arange(1, self.samples + 1), np.arange(self.samples)).ravel()

    @property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        products, counts = np.unique(self._products, return_counts=True)
        if len(products) <= _MOST_BLOCKS:
            return products, counts
        group = np.unique(products * _MOST_BLOCKS // (products[-1] + 1), return_inverse=True)[1]
        totals = np.bincount(group, counts).astype(int)
        return np.bincount(group, products * counts) / totals, totals

    @property
    def multiplicity(self) -> np.ndarray:
        return self._distinct[1]

    def _ramps(self, products: np.ndarray, steps: np.ndarray, like: Array) -> Array:
        """[block, step]: the phase that a block gains over a number of tone spacings."""
        link = cast(self.link, like.dtype)
        relative = link.band.spacing_hz / (link.carrier_hz + jnp.min(link.subcarrier_hz))
        return phasor(jnp.asarray(np.outer(products, steps) / self.samples, relative.dtype) * relative)

    def _factors(self, like: Array) -> tuple[Array, Array]:
        """Block b is diag(ramp[b]) · DFT · diag(shift); the shift refers delays to the carrier."""
        link, index = cast(self.link, like.dtype), np.arange(self.link.band.lattice.size)
        real = link.carrier_hz.dtype
        start = phasor(jnp.asarray(self._products % self.samples / self.samples, real))
        shift = phasor(-jnp.min(link.subcarrier_hz) / link.band.spacing_hz * jnp.asarray(index / len(index), real))
        return start[:, None] * self._ramps(self._products, index, like), shift

    def project(self, h: Complex[Array, "*batch subcarrier"]) -> Complex[Array, "*batch block delay"]:
        """D_d⁺h, with all Ns² blocks."""
        ramp, shift = self._factors(h)
        flat = _on_lattice(h, self.link).reshape(-1, 1, len(shift))
        taps = jnp.fft.ifft(flat * ramp.conj()[None], norm="ortho") * shift.conj()[None, None] / self.samples**2
        return taps.reshape(*h.shape[:-1], *ramp.shape)

    def expand(self, taps: Complex[Array, "*batch block delay"]) -> Complex[Array, "*batch subcarrier"]:
        """D_d times the coefficients."""
        ramp, shift = self._factors(taps)
        tones = jnp.fft.fft(taps.reshape(-1, *ramp.shape) * shift[None, None], norm="ortho") * ramp[None]
        return _off_lattice(tones.sum(1), self.link).reshape(*taps.shape[:-2], -1)

    def dense(self) -> Complex[Array, "subcarrier column"]:
        tones = len(self.link.subcarrier_hz)
        return self.project(jnp.eye(tones, dtype=complex)).reshape(tones, -1).conj() * self.samples**2

    def _lag_ramps(self, like: Array) -> tuple[Array, Array]:
        """The ramps of the distinct blocks at tone lags k and k - Nf, which the same DFT bin sees."""
        index, products = np.arange(self.link.band.lattice.size), self._distinct[0]
        return self._ramps(products, index, like), self._ramps(products, index - len(index), like)

    def power(self, h: Complex[Array, "time beam subcarrier"]) -> Float[Array, "beam distinct delay"]:
        """The mean over time of |Wᴴh|² for each distinct block W, from the autocorrelation over tones."""
        ahead, behind = (ramp.conj()[None] for ramp in self._lag_ramps(h))
        size = ahead.shape[-1]
        spectrum = jnp.mean(abs2(jnp.fft.fft(_on_lattice(h, self.link), 2 * size)), 0)
        lags = jnp.fft.ifft(spectrum)[:, None]
        return chunked(
            lambda part: jnp.fft.ifft(part[..., :size] * ahead + part[..., size:] * behind).real,
            lags,
            max(1, _CHUNK // ahead.size),
        )

    def keep(
        self, h: Complex[Array, "time beam subcarrier"], support: Bool[Array, "beam distinct delay"]
    ) -> Complex[Array, "time beam subcarrier"]:
        """D_d·diag(support)·D_d⁺ for each beam. That matrix is Toeplitz, so it is applied as a convolution."""
        ahead, behind = (times(ramp, self.multiplicity[:, None] / self.samples**2)[None] for ramp in self._lag_ramps(h))
        size = ahead.shape[-1]

        def kernel(mask: Array) -> Array:
            lags = jnp.fft.fft(mask.astype(h.dtype), norm="forward")
            return jnp.concatenate([jnp.sum(lags * ahead, 1), jnp.sum(lags * behind, 1)], -1)

        response = jnp.fft.fft(chunked(kernel, support, max(1, _CHUNK // ahead.size)))
        filtered = jnp.fft.ifft(jnp.fft.fft(_on_lattice(h, self.link), 2 * size) * response[None])
        return _off_lattice(filtered[..., :size], self.link)
