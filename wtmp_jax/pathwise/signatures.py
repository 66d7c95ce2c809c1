"""Paths without geometry: each keeps its delay and its Doppler, and has a free vector over the antennas.

Those vectors span few dimensions. The history is projected onto them, and then looks like that of one antenna
with many channels, which the same engine fits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex

from .._numerics import cast, matmul, split
from ..estimation.history import History
from ..model.aperture import Aperture
from ..model.sampling import Sampling

_CHANNELS, _LEAST = 32, 8  # dimensions for all user antennas together, and for each
_ITERATIONS, _WITH_HOLES = 3, 20


def _spanned(h: Array, holes: Array, size: int) -> tuple[Array, Array]:
    """The leading left singular vectors of h[bs, column], and a guess from them at its holes."""
    start = jnp.asarray(np.random.default_rng(0).normal(size=(h.shape[1], size)), h.dtype)

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis = jnp.linalg.qr(matmul(state[1], matmul(state[0].conj().T, state[1]).conj().T) + 1e-6 * state[0])[0]
        # The weaker half of the basis would fit a hole as readily as fill it.
        lead = basis[:, : size // 2]
        return basis, lax.cond(holes.any(), lambda: jnp.where(holes, lead @ (lead.conj().T @ state[1]), h), lambda: h)

    first = jnp.linalg.qr(matmul(h, start))[0]
    return lax.fori_loop(0, jnp.where(holes.any(), _WITH_HOLES, _ITERATIONS), step, (first, h))


def projected(history: History, tick_s: Array | None) -> tuple[Array, Array, Sampling, Complex[Array, "bs part"]]:
    """As `recording.sampled`, and the basis that takes the parts back to the antennas."""
    link, (samples, users, antennas, tones) = history.link, history.h.shape
    h, seen = (jnp.take(x, link.band.order, -1, mode="clip").transpose(2, 1, 0, 3) for x in (history.h, history.seen))
    size = min(antennas, max(_LEAST, _CHANNELS // users))
    basis = jnp.eye(antennas, dtype=h.dtype)
    if size < antennas:
        cells = seen.any(0, keepdims=True)
        holes, h = (cells & ~seen & seen.any((1, 2, 3), keepdims=True)).reshape(antennas, -1), h.reshape(antennas, -1)
        basis, guess = _spanned(lax.stop_gradient(h), holes, size)
        h = matmul(basis.conj().T, jnp.where(holes, guess, h)) * (size / antennas) ** 0.5
        basis, seen = basis * (antennas / size) ** 0.5, jnp.broadcast_to(cells, (size, users, samples, tones))
    h, seen = (jnp.swapaxes(x.reshape(size, users, samples, tones), 0, 1)[None] for x in (h, seen))
    point = cast(Aperture.of(np.zeros((1, 3)), np.zeros(1, int), 1.0), h.dtype)
    sampling = Sampling.of(link, point, seen, history.age_s, None, tick_s)
    return split(h.reshape(1, -1, samples, tones)), seen.reshape(1, -1, samples, tones), sampling, basis
