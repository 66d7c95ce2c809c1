"""The matrix pencil (section III-D and the appendix) and Prony's method, for many series at once."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex, Float

from .._numerics import TWO_PI, abs2, as_complex, chunked, compiled, eps, phasor, require, times, tiny
from . import batched, long_pencil
from .batched import back_substitute, characteristic_polynomial, orthogonalise, product, roots

_FEW_POLES = 12  # these are found elementwise across the batch; more would lose single precision that way
_MOST_GROWTH = 33.0  # nepers over the history, so that the square of a free pole stays finite
_LONG_CHUNK = 2**20  # entries of Hankel matrices at a time
_CHUNK = 3300  # series at a time: few enough for the cache, and enough for several threads


def _modes(frequency: Array, growth: Array, slots: Array) -> Array:
    return times(phasor(frequency * slots), jnp.exp(growth * slots))


class Exponentials(eqx.Module):
    """x(t) = Σ amplitude·exp((growth + j2π·frequency)·t), with t in slots from the first sample."""

    frequency: Float[Array, "*batch pole"]
    growth: Float[Array, "*batch pole"]
    amplitude: Complex[Array, "*batch pole"]
    active: Bool[Array, "*batch pole"]

    def at(self, slots: ArrayLike) -> Complex[Array, "*batch time"]:
        slots = jnp.asarray(slots, self.frequency.dtype).reshape((1,) * (self.frequency.ndim - 1) + (-1,))
        poles = [jnp.moveaxis(x, -1, 0)[..., None] for x in (self.amplitude, self.frequency, self.growth)]

        def add(total: Array, pole: list[Array]) -> tuple[Array, None]:
            return total + pole[0] * _modes(pole[1], pole[2], slots), None

        total = jnp.zeros((*self.amplitude.shape[:-1], slots.size), self.amplitude.dtype)
        return lax.scan(add, total, poles, unroll=_FEW_POLES)[0]

    def doppler_hz(self, slot_s: ArrayLike, relative_frequency: ArrayLike = 0.0) -> Float[Array, "*batch pole"]:
        """The paper's ω for a tone at f/fc = `relative_frequency`. It is aliased into ±1/(2·slot_s)."""
        return self.frequency / (slot_s * (1 + jnp.asarray(relative_frequency)))


def _truncated_solve(left: Array, right: Array, noise: Array, most: int) -> tuple[Array, Array, Array]:
    """left⁺·right = V·X, with left[column, row, batch] cut to the rank that stands above the noise.

    Orthogonal iteration stands in for the SVD. Returns V[rank, column], X[rank, right column] and the mask.
    """
    columns, rows = left.shape[:2]
    apart = np.argsort([f"{i:016b}"[::-1] for i in range(columns)])  # bit reversal: distant columns first
    u, _ = orthogonalise(left[apart[:most]], most)
    v, _ = orthogonalise(product(u, jnp.swapaxes(left, 0, 1).conj()), most)
    _, r = orthogonalise(jnp.concatenate([product(v, left), right]), most)
    singular2 = lax.stop_gradient(abs2(r[np.arange(most), np.arange(most)]))
    edge = noise * (rows**0.5 + columns**0.5) ** 2  # of the singular values of pure noise
    active = jnp.cumsum(singular2 <= jnp.maximum(edge, 1e3 * eps(r) ** 2 * rows * columns)[None], 0) == 0
    return v, back_substitute(r, active), active


def _hankel(x: Array, rows: int) -> Array:
    return jnp.stack([x[start : start + rows] for start in range(len(x) - rows + 1)])


def _pencil_poles(x: Array, noise: Array, rows: int, most: int) -> tuple[Array, Array]:
    hankel = _hankel(x, rows)
    v, solution, active = _truncated_solve(hankel[:-1], hankel[1:], noise, most)
    shift = product(solution, jnp.swapaxes(jnp.where(active[:, None], v, 0), 0, 1))
    return roots(characteristic_polynomial(shift), active), active


def _prony_poles(x: Array, noise: Array, rows: int, most: int) -> tuple[Array, Array]:
    hankel, order = _hankel(x, rows), len(x) - rows
    v, solution, active = _truncated_solve(hankel[:-1], hankel[-1:], noise, most)
    poles = roots(-jnp.sum(v * solution, 0)[::-1], jnp.broadcast_to(active[:1], (order, x.shape[1])))
    # A minimum-norm predictor keeps its surplus roots inside the unit circle.
    return jnp.take_along_axis(poles, jnp.argsort(-abs2(poles), axis=0)[:most], 0), active


def _fit(
    x: ArrayLike, noise: ArrayLike, rows: int, max_poles: int | None, prony: bool, unit_circle: bool, differenced: bool
) -> Exponentials:
    """The poles of a Hankel matrix with so many `rows`, then amplitudes by least squares, with a ridge at the noise."""
    require(max_poles is None or max_poles >= 1, f"max_poles must be at least 1, not {max_poles}")
    x = as_complex(x)
    flat, columns = x.reshape(-1, x.shape[-1]), x.shape[-1] - differenced - rows
    noise = jnp.broadcast_to(jnp.asarray(noise, x.real.dtype), x.shape[:-1]).ravel()
    most = min(rows, columns, max_poles or rows)
    few = most <= _FEW_POLES and (not prony or columns <= 2 * _FEW_POLES)

    def solve(part: Array) -> Exponentials:
        series, noise = part[:, :-1].T, part[:, -1].real
        if differenced:
            series, noise = series[1:] - series[:-1], 2 * noise
        scale = lax.stop_gradient(jnp.max(jnp.abs(series.real) + jnp.abs(series.imag), 0))
        scale = jnp.where(scale > tiny(scale), scale, 1)
        series, noise = times(series, 1 / scale[None]), noise / scale / scale

        def with_amplitudes(poles: Array, active: Array) -> tuple[Array, ...]:
            poles = jnp.where(active & (abs2(poles) > 1e-12), poles, 1)
            if prony or not few:  # those come sorted by size, where rounding decides, and a gradient finds them anew
                angle = jnp.where(active, jnp.angle(lax.stop_gradient(poles)), jnp.inf)
                poles = jnp.take_along_axis(poles, jnp.argsort(angle, axis=0), 0)
            frequency, growth = jnp.arctan2(poles.imag, poles.real) / TWO_PI, jnp.zeros_like(poles.real)
            if not unit_circle:
                growth = jnp.minimum(jnp.log(abs2(poles)) / 2, min(1, _MOST_GROWTH / len(series)))
            step = _modes(frequency, growth, jnp.ones_like(growth))
            modes = lax.scan(lambda mode, _: (mode * step, mode), active.astype(step.dtype), length=len(series))[1]
            ridge = noise / (jnp.mean(abs2(series), 0) + eps(x))
            amplitude = times((batched if few else long_pencil).amplitudes(modes, series, ridge, active), scale[None])
            if differenced:
                amplitude = times(amplitude * (step - 1).conj(), 1 / (abs2(step - 1) + eps(x) ** 2))
            return frequency, growth, amplitude, active

        if few:
            found = with_amplitudes(*(_prony_poles if prony else _pencil_poles)(series, noise, rows, most))
        else:
            found = long_pencil.solved(series, noise, rows, most, prony, with_amplitudes)
        return Exponentials(*(leaf.T for leaf in found))

    parts = jnp.concatenate([flat, noise.astype(x.dtype)[:, None]], 1)
    if few:
        found = chunked(jax.checkpoint(solve), parts, _CHUNK)
    else:
        order, size = long_pencil.busiest_last(flat, noise), min(max(_LONG_CHUNK // rows // columns, 1), 256)
        found = jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], chunked(jax.checkpoint(solve), parts[order], size))
    return jax.tree.map(lambda leaf: leaf.reshape(*x.shape[:-1], -1), found)


@compiled
def matrix_pencil(
    x: ArrayLike,
    noise_power: ArrayLike = 0.0,
    *,
    pencil_size: int | None = None,
    max_poles: int | None = None,
    unit_circle: bool = True,
    differenced: bool = False,
) -> Exponentials:
    """Fit each series x[..., time] with exponentials, from the eigenvalues of D₂·D₁⁺.

    D₁ and D₂ are the Hankel matrix of `pencil_size` (Q, by default Ns/2 + 1) rows without its last and
    its first column. D₁ is cut to the singular values that `noise_power` cannot explain. No noise and
    `unit_circle=False` give the printed poles. `differenced` works on x(t + 1) - x(t), as the appendix
    does: it ignores a constant offset, and so also a path of zero Doppler. By default only the pencil's size limits
    the number of poles.
    """
    samples = np.shape(x)[-1] - differenced
    require(samples >= 2, f"the pencil needs at least {2 + differenced} samples, not {np.shape(x)[-1]}")
    rows = min(samples // 2 + 1, samples - 1) if pencil_size is None else pencil_size
    require(1 <= rows < samples, f"pencil_size must be from 1 to {samples - 1} for this history, not {rows}")
    return _fit(x, noise_power, rows, max_poles, False, unit_circle, differenced)


@compiled
def prony(
    x: ArrayLike,
    noise_power: ArrayLike = 0.0,
    *,
    order: int | None = None,
    max_poles: int | None = None,
    unit_circle: bool = True,
) -> Exponentials:
    """As `matrix_pencil`, from the roots of a linear predictor of `order` N (by default Ns/2)."""
    samples = np.shape(x)[-1]
    require(samples >= 2, f"Prony's method needs at least 2 samples, not {samples}")
    degree = samples // 2 if order is None else order
    require(1 <= degree < samples, f"order must be from 1 to {samples - 1} for this history, not {degree}")
    return _fit(x, noise_power, samples - degree, max_poles, True, unit_circle, False)
