"""Control flow that runs in Python on plain arrays, and becomes one program under `jit`, `vmap` or `grad`.

A *stage* is a jitted function. A *driver* only calls stages, through the loops and branches below. Outside `jit` a
stage that the data never ask for is therefore never compiled, and every driver shares the compiled ones.
"""

import contextlib
import contextvars
import functools
import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from . import _mappings
from ._numerics import compiled, is_traced, renewed, zeros_like_result

_Args = ParamSpec("_Args")
_Out = TypeVar("_Out")
_State = TypeVar("_State")
_IN_PYTHON = contextvars.ContextVar("in_python", default=False)
_JAX_0_10 = jax.__version__.startswith("0.10.")
# XLA's defaults double the compile time and gain nothing.
CPU_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
CPU_OPTIONS |= {"xla_cpu_use_fusion_emitters": False} if _JAX_0_10 else {}
# XLA would compile and time several versions of each of thousands of small kernels, and stall on some.
GPU_OPTIONS: dict[str, Any] = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}


def quick_options() -> dict[str, Any]:
    """Those of the default device, less those that XLA_FLAGS names. This starts the backend."""
    on_cpu = CPU_OPTIONS | ({"xla_cpu_parallel_codegen_split_count": 4} if _JAX_0_10 else {})
    options = {"cpu": on_cpu, "gpu": GPU_OPTIONS}.get(jax.default_backend(), {})
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


@contextlib.contextmanager
def holding(variable: contextvars.ContextVar[_State], value: _State) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def trace(function: Callable[..., _Out], args: tuple, options: dict[str, Any]) -> _Out:
    """Of a stage that is compiled by itself. The command line puts `io.traces.kept` in this place."""
    return function(*args, **options)


def stage(function: Callable[_Args, _Out]) -> Callable[_Args, _Out]:
    """Jit a function whose positional arguments are pytrees of arrays, and whose keyword-only ones are static."""
    static = [each.name for each in inspect.signature(function).parameters.values() if each.kind is each.KEYWORD_ONLY]
    nested = jax.jit(function, static_argnames=static)

    @functools.wraps(function)
    def alone(*args: Any, **options: Any) -> _Out:
        _mappings.grown.set()
        return trace(function, args, options)

    outermost = functools.cache(lambda **flags: jax.jit(alone, static_argnames=static, compiler_options=flags))

    @functools.wraps(function)
    def call(*args: _Args.args, **options: _Args.kwargs) -> _Out:
        program = outermost(**quick_options()) if _IN_PYTHON.get() else nested
        with holding(_IN_PYTHON, False):
            return program(*args, **options)  # type: ignore[no-any-return]

    return call


def driver(function: Callable[_Args, _Out]) -> Callable[_Args, _Out]:
    """As `compiled`, but stage by stage where nothing is being traced."""
    whole = compiled(function)

    @functools.wraps(function)
    def call(*args: _Args.args, **kwargs: _Args.kwargs) -> _Out:
        if is_traced((args, kwargs, jax.device_put(np.False_))):
            return whole(*args, **kwargs)
        if _mappings.grown.is_set():
            _mappings.release_above(0.8)
        with jax.default_matmul_precision("highest"), holding(_IN_PYTHON, True):
            return function(*renewed(args), **renewed(kwargs))

    return call


def possible(flag: Any) -> bool:
    """False only where all of the flags can be seen to be false. A stage that is told so can leave code out."""
    return is_traced(flag) or any(np.any(x) for x in jax.device_get(jax.tree.leaves(flag)))


def _in_lockstep() -> bool:
    """Whether `vmap` runs the members of a batch through the fit together. See `undifferentiated_loop`."""
    return jax.default_backend() != "cpu"


@custom_vmap
def _in_any(flag: Array) -> Array:
    return flag


@_in_any.def_vmap
def _in_any_of_a_batch(_size: int, _batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any(flag.any()), False


def rarely(flag: Any, then: Callable[[], _Out], otherwise: _Out) -> _Out:
    """As `when`. Under `vmap`, which would run both branches, `then` is skipped if no member of the batch needs it."""
    if not is_traced(flag):
        return then() if flag else otherwise
    return lax.cond(_in_any(flag), lambda: lax.cond(flag, then, lambda: otherwise), lambda: otherwise)  # type: ignore[no-any-return]


def when(flag: Any, then: Callable[[], _Out], otherwise: _Out) -> _Out:
    if is_traced(flag) and not _in_lockstep():
        return lax.cond(flag, then, lambda: otherwise)  # type: ignore[no-any-return]
    return rarely(flag, then, otherwise)


def choose(index: Any, branches: Sequence[Callable[[], _Out]]) -> _Out:
    if not is_traced(index):
        return branches[int(index)]()
    if not _in_lockstep():
        return lax.switch(index, branches)  # type: ignore[no-any-return]
    first = jax.jit(lambda: branches[0]())  # traced once
    result: _Out = zeros_like_result(first)
    for k, branch in enumerate(branches):
        result = rarely(jnp.clip(index, 0, len(branches) - 1) == k, branch if k else first, result)
    return result


def repeat(going: Callable[[_State], Any], step: Callable[[_State], _State], state: _State) -> _State:
    while not is_traced(flag := going(state)):
        if not flag:
            return state
        state = step(state)
    # The count is there for XLA: if a loop's test reads one value, it clones the body often, in search of a trip count.
    return lax.while_loop(lambda x: going(x[0]) & (x[1] >= 0), lambda x: (step(x[0]), x[1] + 1), (state, 0))[0]


def each(function: Callable[[Any], _Out], items: Sequence[Any]) -> list[_Out]:
    """For items of one shape. One program holds the function once."""
    if len(items) == 1 or not is_traced(items):
        return [function(item) for item in items]
    results = lax.map(function, jax.tree.map(lambda *x: jnp.stack(x), *items))
    return [jax.tree.map(lambda x, k=k: x[k], results) for k in range(len(items))]


def undifferentiated_loop(function: Callable[..., _Out], *args: Any) -> _Out:
    """Call an iteration whose length and branches depend on the data. Its result has no derivative.

    On a CPU, `vmap` takes the members of a batch in turn. Together, each would pay for every branch and for the
    slowest member, and gain nothing.
    """
    if not is_traced(args):
        return function(*args)
    precise = jax.default_matmul_precision("highest")(function)  # `vmap` calls it again, and outside any driver
    mapped = function if _in_lockstep() else sequential_vmap(precise)
    return mapped(*lax.stop_gradient(args))  # type: ignore[no-any-return]


def frozen(tree: _State) -> _State:
    """Without a derivative."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def either(flag: Array, first: _State, second: _State) -> _State:
    """The `first` if the flag is set. Without the barrier, XLA would compile a kernel for each array."""
    return lax.cond(flag, lambda: lax.optimization_barrier(first), lambda: second)  # type: ignore[no-any-return]
