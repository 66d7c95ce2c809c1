"""The eigenvalues of batches of general matrices, on any device. A TPU has no routine for them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex

from .._numerics import abs2, eps, times
from .batched import aberth, circle, over


def _hessenberg(matrix: Array, active: Array) -> Array:
    """[row, column, batch], by Arnoldi's iteration within the active rows, with its sweep done twice."""
    count = matrix.shape[1]
    start = jnp.where(active, np.exp(1j * np.arange(count) ** 2.0)[None].astype(matrix.dtype), 0)

    def unit(x: Array) -> tuple[Array, Array]:
        size = jnp.sqrt(jnp.sum(abs2(x), 1, keepdims=True) + eps(x) ** 2)
        return times(x, 1 / size), size.astype(x.dtype)

    def step(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        basis, x = state[0].at[:, k].set(state[1]), jnp.einsum("bij,bj->bi", matrix, state[1])
        column = jnp.zeros_like(x)
        for _ in range(2):
            weights = jnp.einsum("bki,bi->bk", basis.conj(), x)
            x, column = x - jnp.einsum("bki,bk->bi", basis, weights), column + weights
        x, size = unit(x)
        return (basis, x), jnp.where(jnp.arange(count)[None] == k + 1, size, column)

    return lax.scan(step, (jnp.zeros_like(matrix), unit(start)[0]), jnp.arange(count))[1].transpose(2, 0, 1)


def by_iteration(matrix: Complex[Array, "batch n n"], active: Bool[Array, "batch n"]) -> Complex[Array, "batch n"]:
    """Aberth's iteration on the determinant, which Hyman's recurrence gives without any coefficients."""
    hessenberg, live, count = _hessenberg(matrix, active), active.T, matrix.shape[1]
    last = jnp.sum(live, 0) - 1

    def newton(z: Array, hessenberg: Array) -> Array:
        def step(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            rows, end = state  # [value or slope, row, root, batch]
            new = z[None] * rows[:, k] - jnp.sum(rows * hessenberg[None, :, k, None], 1)
            new = new.at[1].add(rows[0, k])
            below = jnp.where(k < last, hessenberg[k + 1, k].real, 1)
            rows = rows.at[:, k + 1].set(times(new, jnp.where(k < last, 1 / below, 0)[None, None]), mode="drop")
            scale = lax.stop_gradient(lax.rsqrt(jnp.max(abs2(rows[0]), 0) + eps(z)))  # against overflow
            return (times(rows, scale[None, None]), jnp.where((k == last)[None, None], new, end)), None

        rows = jnp.zeros((2, count, *z.shape), z.dtype).at[0, 0].set(1)
        value, slope = lax.scan(step, (rows, rows[:, 0]), jnp.arange(count))[0][1]
        return jnp.where(live, over(value, slope), 0)

    return aberth(newton, hessenberg, circle(live, matrix.real.dtype), live, 40 + count).T


def _by_lapack(matrix: Array, active: Array) -> Array:
    """Distinct values far outside stand in the inactive places, so that all have derivatives, and sort last."""
    spare = np.diag(1e3 + np.arange(matrix.shape[1])).astype(matrix.dtype)
    values = jnp.linalg.eigvals(matrix + jnp.where(active[:, None], 0, spare[None]))
    return jnp.take_along_axis(values, jnp.argsort(abs2(values), 1), 1)


def eigenvalues(matrix: Complex[Array, "batch n n"], active: Bool[Array, "batch n"]) -> Complex[Array, "batch n"]:
    """Those of the leading `active` block of each matrix, in the active places. They should be of order one."""
    matrix = jnp.where(active[:, None] & active[:, :, None], matrix, 0)
    return lax.platform_dependent(matrix, active, cpu=_by_lapack, default=by_iteration)  # type: ignore[no-any-return]
