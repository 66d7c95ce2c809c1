"""Linear algebra on thousands of tiny matrices at once, with the batch as the last axis.

LAPACK takes such matrices one at a time, and has no eigenvalue routine on TPU. Here every step is an
elementwise operation across the batch. A loop picks its next pivot a step early and carries it, because
XLA copies a whole array that one kernel both indexes and overwrites.
"""

from collections.abc import Callable

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import abs2, eps, phasor, times

_Pair = tuple[Array, Array]


def product(a: Array, b: Array) -> Array:
    """[i, k, batch] times [k, j, batch]."""
    chex.assert_shape(b, (a.shape[1], None, a.shape[2]))
    return jnp.sum(a[:, :, None] * b[None], 1)


def orthogonalise(columns: Array, count: int) -> tuple[Array, Array]:
    """Gram-Schmidt on the first `count` of columns[column, row, batch], which are of order one.

    Returns the orthonormal vectors [count, row, batch] and their products with every column,
    [count, column, batch]: the factors Q and R.
    """

    def step(state: _Pair, following: Array) -> tuple[_Pair, _Pair]:
        rest, pivot = state
        unit = times(pivot, lax.rsqrt(jnp.sum(abs2(pivot), 0) + eps(rest) ** 2 / 100)[None])
        weights = jnp.sum(rest * unit.conj()[None], 1)
        rest -= weights[:, None] * unit[None]
        return (rest, rest[following]), (unit, weights)

    return lax.scan(step, (columns, columns[0]), jnp.arange(1, count + 1) % count)[1]


def back_substitute(r: Array, active: Array) -> Array:
    """Solve R·x = y for r = [R | y] of shape [n, n + m, batch], with the inactive unknowns at zero."""
    count = len(r)
    chex.assert_shape(active, (count, r.shape[2]))

    def step(state: _Pair, index: Array) -> tuple[_Pair, Array]:
        rest, row = state
        pivot = jnp.where(active[index], r[index, index].real, 1)
        x = times(row, jnp.where(active[index], 1 / pivot, 0)[None])
        rest -= r[:, index, None] * x[None]
        return (rest, rest[index - 1]), x

    return lax.scan(step, (r[:, count:], r[-1, count:]), jnp.arange(count), reverse=True)[1]


def _geometric_sum(ratio: Array, terms: int) -> Array:
    """1 + ratio + ... + ratio^(terms - 1), by doubling. The closed form fails where the ratio is near 1."""
    if terms == 1:
        return jnp.ones_like(ratio)
    if terms % 2:
        return 1 + ratio * _geometric_sum(ratio, terms - 1)
    return (1 + ratio) * _geometric_sum(ratio * ratio, terms // 2)


def amplitudes(modes: Array, series: Array, ridge: Array, active: Array) -> Array:
    """The amplitudes [mode, batch] in series[time, batch] of the exponentials modes[time, mode, batch], with a ridge.

    The normal equations need a floor under the ridge. Solving again on the residual takes back its bias.
    """
    count, poles = modes.shape[1], modes[1]
    normal = _geometric_sum(poles.conj()[:, None] * poles[None], len(modes))
    normal = jnp.where(active[:, None] & active[None], normal, 0)
    diagonal = np.eye(count, dtype=bool)[..., None]
    floor = 2 * (count + len(modes)) * eps(modes) * normal.real
    normal += jnp.where(diagonal, jnp.where(active[None], ridge[None, None] + floor, 1), 0).astype(modes.dtype)

    def eliminate(state: tuple[Array, _Pair], index: Array) -> tuple[tuple[Array, _Pair], None]:
        """One step of Gauss-Jordan inversion in place."""
        matrix, (row, column) = state
        here, following = (jnp.arange(count) == index)[:, None], (index + 1) % count
        row = times(jnp.where(here, 1, row), 1 / row[index].real[None])
        matrix = jnp.where(here[:, None], row[None], jnp.where(here[None], 0, matrix) - column[:, None] * row[None])
        return (matrix, (matrix[following], matrix[:, following])), None

    inverse = lax.scan(eliminate, (normal, (normal[0], normal[:, 0])), jnp.arange(count))[0][0]

    x = jnp.sum(inverse * jnp.sum(modes.conj() * series[:, None], 0)[None], 1)
    residual = series - jnp.sum(modes * x[None], 1)
    pull = jnp.sum(modes.conj() * residual[:, None], 0) - times(x, ridge[None])
    return x + jnp.sum(inverse * pull[None], 1)


def characteristic_polynomial(matrix: Array) -> Array:
    """c₁..cₙ of zⁿ + c₁zⁿ⁻¹ + ... + cₙ for matrix[n, n, batch], by Newton's identities."""
    count, powers = len(matrix), [matrix]
    while 2 * len(powers) < count:
        powers.append(product(powers[-1], matrix))
    traces = [sum(power[k, k] for k in range(count)) for power in powers]
    traces += [jnp.sum(powers[-1] * jnp.swapaxes(power, 0, 1), (0, 1)) for power in powers]
    sums = jnp.stack(traces[:count])

    def step(newest_first: Array, order: Array) -> tuple[Array, Array]:
        coefficient = times(jnp.sum(newest_first * sums, 0), -1 / order)
        return jnp.concatenate([coefficient[None], newest_first[:-1]]), coefficient

    return lax.scan(step, jnp.zeros_like(sums).at[0].set(1), jnp.arange(1, count + 1, dtype=sums.real.dtype))[1]


def over(a: Array, b: Array) -> Array:
    return times(a * b.conj(), 1 / (abs2(b) + eps(b) ** 3))


def circle(active: Array, real: np.dtype) -> Array:
    """A start for as many roots [n, batch] as are active."""
    turn = (jnp.arange(len(active), dtype=real)[:, None] + 0.37) / jnp.maximum(jnp.sum(active, 0), 1).astype(real)[None]
    return times(phasor(turn), jnp.asarray(0.9, real))


def aberth(newton: Callable[[Array, Array], Array], data: Array, start: Array, active: Array, most: int) -> Array:
    """The roots [n, batch] of a function whose Newton step is `newton(z, data)`. A last such step has the gradient."""
    fixed = lax.stop_gradient(data)

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, iteration, _ = state
        step, gap = newton(z, fixed), z[:, None] - z[None]
        # Σ 1/gap. Not through `over`: masking the real factor is faster than masking the quotient.
        repulsion = jnp.sum(times(gap.conj(), jnp.where(active[None], 1 / (abs2(gap) + eps(z) ** 3), 0)), 1)
        step = over(step, 1 - step * repulsion)
        step = times(step, lax.rsqrt(jnp.maximum(abs2(step), 1)))
        return z - step, iteration + 1, jnp.max(abs2(step))

    state = start, jnp.zeros((), int), jnp.ones((), start.real.dtype)
    z, _, _ = lax.while_loop(lambda state: (state[1] < most) & (state[2] > eps(start) ** 0.8), iterate, state)
    last = newton(z, data)
    return z - jnp.where(abs2(last) < 1e-2, last, 0)


def roots(coefficients: Array, active: Array) -> Array:
    """The roots [n, batch] of monic polynomials whose degree is the count of leading `active` entries."""
    chex.assert_equal_shape([coefficients, active])

    def newton(z: Array, c: Array) -> Array:
        value, slope = jnp.ones_like(z), jnp.zeros_like(z)
        for k in range(len(c)):
            slope = jnp.where(active[k][None], slope * z + value, slope)
            value = jnp.where(active[k][None], value * z + c[k][None], value)
        return jnp.where(active, over(value, slope), 0)

    return aberth(newton, coefficients, circle(active, coefficients.real.dtype), active, 40)
