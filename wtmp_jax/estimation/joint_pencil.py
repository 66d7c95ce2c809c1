"""The matrix pencil in several dimensions at once, for a sum of plane waves on a grid.

    x[n₁, n₂, ...] = Σ gain · exp(j2π·(n₁·f₁ + n₂·f₂ + ...))

A window that slides over the grid sees one vector for each wave. A shift by one cell along an axis turns that vector by
the wave's frequency there, so each axis gives a pencil. All pencils share their eigenvectors, which pairs the
frequencies.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Bool, Complex, Float

from .._numerics import abs2, eps, gram, matmul, plus_diagonal, times
from .eigenvalues import eigenvalues

_PLACES = 8  # of the window, for each of its cells: more would cost time and gain little


def window_for(shape: tuple[int, ...], cells: int) -> tuple[int, ...]:
    """At most so many `cells`, shared out among the axes by the square roots of their lengths.

    The first axis, along which the waves are extrapolated, counts as twice as long.
    """
    window, longest = [min(n, 2) for n in shape], [min(n, max(2, 2 * n // 3)) for n in shape]
    while growing := [k for k, n in enumerate(window) if n < longest[k] and math.prod(window) // n * (n + 1) <= cells]:
        window[min(growing, key=lambda k: window[k] ** 2 / (shape[k] * (1 if k else 2)))] += 1
    return tuple(window)


def _covariance(x: Array, window: tuple[int, ...]) -> tuple[Complex[Array, "cell cell"], Float[Array, ""]]:
    """Over the windows of x[example, ...], forward and backward, and how many there were.

    A zero is a hole, which would pass for many waves. Windows with more holes than the best tenth are left out.
    """
    room = len(x), *(n - size + 1 for n, size in zip(x.shape[1:], window, strict=True))
    count = min(math.prod(room), _PLACES * math.prod(window))
    corners = np.unravel_index(np.random.default_rng(0).choice(math.prod(room), count, replace=False), room)
    inside = np.ravel_multi_index(tuple(np.indices((1, *window))), x.shape).ravel()
    snapshots = x.ravel()[jnp.asarray(np.ravel_multi_index(corners, x.shape))[:, None] + jnp.asarray(inside)[None]]
    holes = jnp.sum(snapshots == 0, 1)
    kept = holes <= jnp.sort(holes)[count // 10]
    used = jnp.sum(kept, dtype=x.real.dtype)
    forward = times(gram(jnp.where(kept[:, None], snapshots, 0)).conj(), 0.5 / used)
    return forward + forward[::-1, ::-1].conj(), used


def _shift(basis: Array, window: tuple[int, ...], axis: int) -> Complex[Array, "wave wave"]:
    """The matrix that takes the signal subspace one cell on along an axis, by least squares."""
    box = jnp.moveaxis(basis.reshape(*window, -1), axis, 0)
    before, after = (part.reshape(-1, basis.shape[1]) for part in (box[:-1], box[1:]))
    normal = plus_diagonal(gram(before), np.full(basis.shape[1], 10 * eps(basis)))
    return jnp.linalg.solve(normal, matmul(before.conj().T, after))


def _eigenvectors(matrix: Array, active: Array) -> Complex[Array, "wave wave"]:
    """As columns, by inverse iteration, which runs on any device."""
    values, size = eigenvalues(matrix[None], active[None])[0], len(matrix)

    def vector(value: Array) -> Array:
        factors = lu_factor(plus_diagonal(matrix, jnp.where(active, -value - 30 * eps(matrix), 1)))
        x = jnp.where(active, np.exp(1j * np.arange(size) ** 2.0).astype(matrix.dtype), 0)
        for _ in range(2):
            x = lu_solve(factors, x)
            x = times(x, jax.lax.rsqrt(jnp.sum(abs2(x)) + eps(x)))
        return x

    return jnp.where(active[None], jax.vmap(vector, 0, 1)(values), np.eye(size, dtype=matrix.dtype))


def poles(
    x: Array, window: tuple[int, ...], noise: Float[Array, ""], most: int
) -> tuple[Complex[Array, "axis wave"], Bool[Array, " wave"]]:
    """Each wave's factor from one cell to the next, for x[example, ...], and which stand above the white `noise`."""
    covariance, count = _covariance(x, window)
    cells, axes = len(covariance), [axis for axis, size in enumerate(window) if size > 1]
    most = max(1, min(most, *(cells - cells // window[axis] for axis in axes)))
    values, vectors = jnp.linalg.eigh(covariance)
    edge = jnp.maximum(noise * (1 + jnp.sqrt(cells / count)) ** 2, 10 * eps(x) * values[-1])  # Marchenko and Pastur
    active = (values[::-1][:most] > edge) & (np.arange(most, dtype=count.dtype) < count)
    basis = jnp.where(active[None], vectors[:, ::-1][:, :most], 0)
    shifts = jnp.stack([_shift(basis, window, axis) for axis in axes])
    # Waves that agree along one axis differ in this mixture.
    mixture = np.exp(1j * np.arange(len(axes)) ** 2.0).astype(x.dtype)[:, None, None] / len(axes)
    shared = _eigenvectors(jnp.sum(mixture * shifts, 0), active)
    found = jnp.einsum("ij,ajk,ki->ai", jnp.linalg.inv(shared), shifts, shared)
    active &= jnp.isfinite(found).all(0)
    return jnp.ones((len(window), most), x.dtype).at[np.array(axes)].set(jnp.where(active[None], found, 1)), active
