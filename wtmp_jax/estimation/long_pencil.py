"""The pencil for series that may hold many poles, from singular value decompositions.

The work follows the rank that the data have. A batch of series first tries a small block of random vectors, whose span
a few power steps turn into the leading singular vectors. If the rank nearly fills the block, it tries a larger one,
and in the end the whole matrix.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from .._numerics import abs2, cholesky, eps, gram, hann, times
from .batched import aberth, circle, over
from .eigenvalues import eigenvalues

_BLOCKS = (20, 48, 96)
_FILL = 0.75  # the share of a block that the rank may take; the rest speeds up the power steps
_POWER_STEPS = 3

Poles = Callable[[Array, Array], tuple[Array, ...]]  # from poles and their mask [pole, batch] to results of that shape


def _random(shape: tuple[int, ...], like: Array) -> np.ndarray:
    return (np.random.RandomState(0).standard_normal((*shape, 2)) @ [1, 1j]).astype(like.dtype)  # type: ignore[no-any-return]


def _leading(matrix: Array, count: int) -> tuple[Array, Array, Array]:
    """U, the singular values and V."""
    if count == min(matrix.shape[1:]):
        u, singular, vh = jnp.linalg.svd(matrix, full_matrices=False)
        return u, singular, vh.conj().mT

    def step(_: Array, v: Array) -> Array:
        return jnp.linalg.qr((jnp.linalg.qr(matrix @ v)[0].conj().mT @ matrix).conj().mT)[0]

    start = jnp.broadcast_to(_random((matrix.shape[2], count), matrix), (len(matrix), matrix.shape[2], count))
    v = lax.fori_loop(0, _POWER_STEPS, step, start)
    u, singular, vh = jnp.linalg.svd(matrix @ v, full_matrices=False)
    return u, singular, v @ vh.conj().mT


def _roots(coefficients: Array, wanted: Array) -> Array:
    """Of monic polynomials [degree, batch]. Outside the unit circle they are evaluated in 1/z, against overflow."""
    live = jnp.broadcast_to(wanted[None], coefficients.shape)

    def newton(z: Array, coefficients: Array) -> Array:
        outside, whole = abs2(z) > 1, jnp.concatenate([jnp.ones_like(z[:1]), coefficients])
        x = jnp.where(outside, over(jnp.ones_like(z), z), z)

        def horner(state: tuple[Array, Array], c: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            return (state[0] * x + jnp.where(outside, c[1][None], c[0][None]), state[1] * x + state[0]), None

        value, slope = lax.scan(horner, (jnp.zeros_like(z), jnp.zeros_like(z)), (whole, whole[::-1]), unroll=4)[0]
        return jnp.where(live, over(value, jnp.where(outside, x * (len(z) * value - x * slope), slope)), 0)

    start = circle(jnp.ones_like(live), coefficients.real.dtype) * (0.1 ** (1 / len(live)) / 0.9)
    return aberth(newton, coefficients, start, live, 60)


def solved(x: Array, noise: Array, rows: int, most: int, prony: bool, then: Poles) -> tuple[Array, ...]:
    """`then` of the poles of x[time, batch], padded to `most` of them. The values of x are of order one."""
    # Without a little noise, the singular vectors of an empty series have no derivative.
    x = x.T + eps(x) / 8 * _random((1, len(x)), x)
    hankel = x[:, np.add.outer(np.arange(rows), np.arange(x.shape[1] - rows + 1))]
    columns = hankel.shape[2] - 1
    edge = jnp.maximum(noise * (rows**0.5 + columns**0.5) ** 2, 1e3 * eps(x) ** 2 * rows * columns)
    full = min(rows, columns)
    sizes = [size for size in _BLOCKS if size < _FILL * full] + [full]

    def finish(u: Array, singular: Array, v: Array, active: Array, count: int) -> tuple[Array, ...]:
        u, v, active = u[..., :count], v[..., :count], active[:, :count]
        inverse = jnp.where(active, 1 / jnp.where(active, singular[:, :count], 1), 0)
        last = times(jnp.einsum("brk,br->bk", u.conj(), hankel[..., -1]), inverse)
        if prony:  # a minimum-norm predictor keeps its surplus roots inside the unit circle
            poles = _roots(-jnp.einsum("bck,bk->cb", v, last)[::-1], active[:, 0])
            poles = jnp.take_along_axis(poles, jnp.argsort(-abs2(poles), axis=0)[:count], 0)
        else:  # of Vᴴ·D₁⁺·D₂·V, where all columns of D₂ but the last are those of D₁
            poles = eigenvalues(v[:, 1:].conj().mT @ v[:, :-1] + last[:, :, None] * v[:, None, -1], active).T
        return tuple(jnp.pad(x, [(0, most - count), (0, 0)]) for x in then(poles, active.T))

    def attempt(size: int, *larger: int) -> tuple[Array, ...]:
        u, singular, v = _leading(hankel[..., :-1], size)
        active = lax.stop_gradient(singular) ** 2 > edge[:, None]
        done = partial(finish, u, singular, v, active, min(size, most))
        if not larger or most <= _FILL * size:
            return done()
        return lax.cond(active[:, int(_FILL * size)].any(), lambda: attempt(*larger), done)  # type: ignore[no-any-return]

    return attempt(*sizes)


def amplitudes(modes: Array, series: Array, ridge: Array, active: Array) -> Array:
    """As `batched.amplitudes`, for many modes."""
    modes, series = modes.transpose(2, 0, 1), series.T[..., None]
    normal = gram(modes)
    floor = 2 * sum(modes.shape[1:]) * eps(modes) * jnp.diagonal(normal, axis1=1, axis2=2).real
    factor = cholesky(normal + jax.vmap(jnp.diag)(jnp.where(active.T, ridge[:, None] + floor, 1)).astype(modes.dtype))
    x = cho_solve((factor, True), modes.conj().mT @ series)
    pull = modes.conj().mT @ (series - modes @ x) - times(x, ridge[:, None, None])
    return (x + cho_solve((factor, True), pull))[..., 0].T


def busiest_last(x: Array, noise: Array) -> Array:
    """An order of x[batch, time] in which neighbours have about the same rank."""
    window = hann(x.shape[1])[None]
    power = abs2(jnp.fft.fft(times(lax.stop_gradient(x), window / np.linalg.norm(window))))
    return jnp.argsort(jnp.sum(power > jnp.maximum(6 * noise, eps(x) * power.max(1))[:, None], 1))
