"""Small numerical helpers that every layer of the core uses."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from ._notice import InputError

LIGHT_SPEED = 299_792_458.0
TWO_PI = 2 * math.pi
NEPERS_PER_DB = math.log(10) / 20
QUARTER_TURNS = np.array([[1, -1j], [1j, 1]])  # the real part of z times these is the real matrix of a product with z
_LARGE_PRODUCT = 2**18  # complex multiplications
# Polynomials in x² for cos(2πx) and sin(2πx)/x, interpolated at Chebyshev's points.
_SERIES = [
    np.polynomial.Chebyshev.interpolate(f, 4, (0, 1 / 16)).convert(kind=np.polynomial.Polynomial).coef
    for f in (lambda x2: np.cos(TWO_PI * x2**0.5), lambda x2: TWO_PI * np.sinc(2 * x2**0.5))
]

_Args = ParamSpec("_Args")
_Out = TypeVar("_Out")


class Derived(eqx.Module):
    """Keeps what it has worked out on the host. `compiled` renews that before tracing hides the values."""

    @abc.abstractmethod
    def up_to_date(self) -> "Derived": ...


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def renewed(tree: _Out) -> _Out:
    def derived(node: Any) -> bool:
        return isinstance(node, Derived)

    return jax.tree.map(lambda node: node.up_to_date() if derived(node) else node, tree, is_leaf=derived)


def compiled(function: Callable[_Args, _Out]) -> Callable[_Args, _Out]:
    """Jit with arrays traced, the rest static, and full matrix precision (TPUs default to bfloat16)."""

    @functools.wraps(function)
    def precise(*args: _Args.args, **kwargs: _Args.kwargs) -> _Out:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    jitted = eqx.filter_jit(precise)

    @functools.wraps(function)
    def call(*args: _Args.args, **kwargs: _Args.kwargs) -> _Out:
        return jitted(*renewed(args), **renewed(kwargs))

    return call


def setting(default: Any, **options: Any) -> Any:
    """A field that is fixed at compile time, so that its module is hashable and has no leaves."""
    return eqx.field(static=True, default=default, **options)


def require(condition: object, message: str) -> None:
    """Refuse a bad shape or setting while tracing."""
    if not condition:
        raise InputError(message)


def require_distinct(names: Sequence[str], what: str) -> None:
    for name in names:
        require(names.count(name) == 1, f"two {what} are named {name!r}")


def as_complex(x: ArrayLike) -> Array:
    """complex128 for double-precision input, complex64 for anything else."""
    x = jnp.asarray(x)
    return x.astype(jnp.complex128 if x.dtype in (jnp.complex128, jnp.float64) else jnp.complex64)


def cast(tree: _Out, dtype: Any) -> _Out:
    """Bring every real and complex leaf of a pytree to the precision of `dtype`."""
    real = jnp.finfo(dtype).dtype

    def convert(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            return jnp.asarray(leaf, jnp.complex64 if real == jnp.float32 else jnp.complex128)
        return jnp.asarray(leaf, real if jnp.issubdtype(leaf.dtype, jnp.floating) else None)

    return jax.tree.map(convert, tree)


def eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    """A guard for denominators whose square is still a normal number."""
    return math.sqrt(float(jnp.finfo(x.dtype).tiny)) * 1e3


@jax.jit
def abs2(x: Array) -> Array:
    return (x * x.conj()).real


@jax.jit
def times(x: Array, real: ArrayLike) -> Array:
    """A complex array times a real one, in two multiplications instead of four."""
    real = jnp.asarray(real).astype(x.real.dtype)
    return lax.complex(x.real * real, x.imag * real)


def reciprocal(x: Array) -> Array:
    """Of complex values near 1. A true division guards against overflow, in much more code."""
    return times(x.conj(), 1 / abs2(x))


def _series(x: Array, first: int) -> Array:
    """cos(2πx) (first = 0) or sin(2πx) (first = 1), good to 5e-8 for |x| <= 1/4."""
    last, *rest = _SERIES[first][::-1].tolist()
    total, square = jnp.full_like(x, last), x * x
    for coefficient in rest:
        total = total * square + coefficient
    return total * x if first else total


@jax.custom_jvp
@jax.jit
def phasor(cycles: Array) -> Array:
    """exp(j2π·cycles). Single precision uses polynomials, which XLA vectorises, unlike its sin and cos."""
    turn = cycles - lax.round(cycles, lax.RoundingMethod.TO_NEAREST_EVEN)
    if cycles.dtype != jnp.float32:
        return lax.complex(jnp.cos(TWO_PI * turn), jnp.sin(TWO_PI * turn))
    cos, sin = _series(turn / 2, 0), _series(turn / 2, 1)
    return lax.complex(1 - 2 * sin * sin, 2 * sin * cos)


@phasor.defjvp
def _phasor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = phasor(primals[0])
    return value, times(1j * value, TWO_PI * tangents[0])


def matmul(a: Array, b: Array) -> Array:
    """The complex product [m, k] @ [k, n]. A large one is done as one real product, up to twice as fast on CPU."""
    (m, _), n = a.shape, b.shape[1]
    if a.size * n < _LARGE_PRODUCT:
        return a @ b
    if n > m:
        out = as_real(a.T).T @ split(b, 0)
        return lax.complex(out[:m], out[m:])
    return join(split(a) @ as_real(b))


def gram(a: Array) -> Array:
    """aᴴa, for each matrix along the leading axes.

    Its real part is symmetric and its imaginary part antisymmetric. So their sum holds both, at half the work.
    """
    n, batch = a.shape[-1], tuple(range(a.ndim - 2))
    over_rows = ((a.ndim - 2,), (a.ndim - 2,)), (batch, batch)
    if a.size * n < _LARGE_PRODUCT:
        return lax.dot_general(a.conj(), a, over_rows)
    both = lax.dot_general(a.real, a.real + a.imag, over_rows) + lax.dot_general(a.imag, a.imag - a.real, over_rows)
    return lax.complex((both + both.mT) / 2, (both - both.mT) / 2)


def cholesky(matrix: Array) -> Array:
    """The lower factor, for triangular solves alone: what lies above its diagonal is left as it was."""
    return lax.linalg.cholesky_p.bind(matrix)  # type: ignore[no-any-return]


def lower_inverse(factor: Array, size: int) -> Array:
    """Of a factor from `cholesky`, by substitution in blocks of `size` rows.

    These products are faster than one triangular solve, which would also wake BLAS threads that then spin beside XLA's.
    """
    count, index = len(factor) // size, np.arange(len(factor) // size)
    identity = np.eye(len(factor), dtype=factor.dtype).reshape(count, size, -1)
    blocks = factor.reshape(count, size, count, size)[index, :, index]
    inverses = solve_triangular(blocks, jnp.broadcast_to(identity[0, :, :size], blocks.shape), lower=True)

    def step(inverse: Array, rows: tuple) -> tuple[Array, None]:
        k, own, wanted, known = rows  # what lies right of the diagonal meets rows of the inverse that are still zero
        return lax.dynamic_update_slice_in_dim(inverse, own @ (wanted - known @ inverse), k * size, 0), None

    return lax.scan(step, jnp.zeros_like(factor), (index, inverses, identity, factor.reshape(identity.shape)))[0]


def diagonal(matrix: Array) -> Array:
    """Of each matrix along the leading axes. Unlike `jnp.diagonal`, this slice needs no kernel of its own."""
    flat = matrix.reshape(*matrix.shape[:-2], -1)
    return lax.slice_in_dim(flat, 0, None, matrix.shape[-1] + 1, flat.ndim - 1)


def plus_diagonal(matrix: Array, added: ArrayLike) -> Array:
    """For each matrix along the leading axes, which `added` has too."""
    identity = np.eye(matrix.shape[-1], dtype=bool)[(None,) * (matrix.ndim - 2)]
    return jnp.where(identity, matrix + jnp.asarray(added).astype(matrix.dtype)[..., None], matrix)


def split(x: Array, axis: int = -1) -> Array:
    """Real parts, then imaginary parts, along an axis. Large arrays are kept so, for real products."""
    return lax.concatenate([x.real, x.imag], axis % x.ndim)


def join(x: Array) -> Array:
    half = x.shape[-1] // 2
    return lax.complex(*(lax.slice_in_dim(x, start, start + half, axis=x.ndim - 1) for start in (0, half)))


def as_real(matrix: Array) -> Array:
    """The real matrix M for which split(x) @ M = split(x @ matrix)."""
    turns = jnp.expand_dims(QUARTER_TURNS.astype(matrix.dtype)[:, None, :, None], range(matrix.ndim - 2))
    return (turns * matrix[..., None, :, None, :]).real.reshape(*matrix.shape[:-2], 2 * matrix.shape[-2], -1)


def with_columns(matrix: Array, changes: Sequence[tuple[int | slice, Any]]) -> Array:
    """`matrix` with other values at these places of its last axis. XLA makes one kernel of all the changes."""
    rows, width = matrix.shape[:-1], matrix.shape[-1]
    fixed, constants = np.zeros(width, bool), np.zeros(width, matrix.dtype)

    def selected(mask: np.ndarray, new: Array) -> Array:
        return lax.select(lax.broadcast(mask, rows), new, matrix)

    for place, value in changes:
        if isinstance(value, int | float):
            fixed[place], constants[place] = True, value
            continue
        new, mask = jnp.asarray(value).astype(matrix.dtype), np.zeros(width, bool)
        mask[place] = True
        if isinstance(place, slice):
            padding = [(0, 0, 0)] * len(rows) + [(place.start, width - place.stop, 0)]
            new = lax.pad(jnp.broadcast_to(new, (*rows, place.stop - place.start)), np.zeros((), new.dtype), padding)
        else:
            new = lax.broadcast_in_dim(new, matrix.shape, tuple(range(new.ndim)))
        matrix = selected(mask, new)
    return selected(fixed, lax.broadcast(constants, rows)) if fixed.any() else matrix


def places(coordinates: Array) -> Array:
    """From coordinates [point, axis] to places between 0 and 1."""
    low, high = jnp.min(coordinates, 0, keepdims=True), jnp.max(coordinates, 0, keepdims=True)
    return (coordinates - low) / jnp.where(high > low, high - low, 1)


def stored(*parts: Array) -> tuple[Array, ...]:
    """Small finite arrays of one shape, unchanged, for a large array to be made from.

    XLA would work them out again for each of its entries, and then not vectorise. It never repeats a product.
    """
    stacked = jnp.stack(parts)
    return tuple(jnp.tensordot(jnp.eye(len(parts), dtype=stacked.dtype), stacked, 1, precision="highest"))


def some(mask: Any, axis: int | tuple[int, ...], keepdims: bool = False) -> Any:
    """`any`, for a large mask in NumPy or JAX. XLA has a library routine for a sum of floats, and compiles none."""
    if isinstance(mask, np.ndarray):
        return mask.any(axis, keepdims=keepdims)
    return jnp.sum(mask.astype(jnp.float32), axis, keepdims=keepdims) > 0


def neighbour(x: Array, shift: int) -> Array:
    """`jnp.roll` along the last axis, in a form that XLA fuses."""
    return jnp.take(x, np.roll(np.arange(x.shape[-1]), shift), -1, mode="clip")


def highest(x: Array) -> Array:
    """`argmax` along a long last axis, and 0 where that holds a NaN. XLA vectorises a maximum, but not an index."""
    count = x.shape[-1]
    if count > 1 / eps(x):
        return jnp.argmax(x, -1)
    left = count - lax.broadcasted_iota(x.dtype, x.shape, x.ndim - 1)
    return (count - jnp.max(jnp.where(x == jnp.max(x, -1, keepdims=True), left, 0), -1).astype(int)) % count


def outranked(x: Array) -> Array:
    """[i, j]: whether x[j] is higher than x[i], or equal and earlier.

    XLA may work x out twice, and round it in two ways. So it is said outright that nothing outranks itself.
    """
    own, other, index = x[:, None], x[None], np.arange(len(x))
    return jnp.where(index[None] < index[:, None], other >= own, other > own) & (index[None] != index[:, None])


def length2(x: Array) -> Array:
    """Σx² along a short last axis. Written out, it fuses with what makes x, which a reduction would not."""
    return functools.reduce(jnp.add, (x[..., k] ** 2 for k in range(x.shape[-1])))


def vertex(before: Array, peak: Array, after: Array) -> tuple[Array, Array]:
    """Where a parabola through three even samples peaks, in steps from the middle one, and by how much more."""
    bend, slope = 2 * peak - before - after, (after - before) / 2
    shift = jnp.where(bend > 0, jnp.clip(slope / jnp.where(bend > 0, bend, 1), -0.5, 0.5), 0)
    return shift, shift * (slope - bend * shift / 2)


def zeros_like_result(function: Callable[..., _Out], *args: Any) -> _Out:
    """Zeros in the shape of a jitted function's result. The trace is kept for the real call."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), function.eval_shape(*args))  # type: ignore[attr-defined]


def chunked(function: Callable[[Array], _Out], x: Array, size: int) -> _Out:
    """Apply a batched function to `x` in equal chunks of at most `size` rows, to bound memory."""
    count = -(-len(x) // size)
    if count == 1:
        return function(x)
    size = -(-len(x) // count)
    padded = jnp.pad(x, [(0, count * size - len(x))] + [(0, 0)] * (x.ndim - 1))
    out = lax.map(function, padded.reshape(count, size, *x.shape[1:]))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(x)], out)


def leading(function: Callable[[Array], _Out], x: Array, count: Array, size: int) -> _Out:
    """Apply a function to `size` rows of `x` at a time, until the first `count` are done.

    Its results have a last axis for the rows, and are zero for those that were left out.
    """
    once = jax.jit(function)

    def step(k: Array, results: _Out) -> _Out:
        some = once(lax.dynamic_slice_in_dim(x, k * size, size))
        return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, k * size, a.ndim - 1), results, some)  # type: ignore[no-any-return]

    empty = jax.tree.map(lambda a: jnp.zeros((*a.shape[:-1], len(x)), a.dtype), once.eval_shape(x[:size]))
    return lax.fori_loop(0, (count + size - 1) // size, step, empty)  # type: ignore[no-any-return]


def hann(size: int) -> np.ndarray:
    """Hann's window, without the zeros at its ends."""
    return np.hanning(size + 2)[1:-1]
