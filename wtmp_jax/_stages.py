"""Programs in stages, so that what the data never ask for is never compiled.

A *stage* is one jitted function. A *driver* only calls stages and chooses among them. On plain arrays it runs in
Python, and its stages are compiled one by one as they are reached, and shared with every other driver. Under `jit`,
`vmap` or `grad` the same code becomes one program, whose loops and branches are those of `lax`.
"""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ._numerics import compiled, is_traced, renewed

_Args = ParamSpec("_Args")
_Out = TypeVar("_Out")
_State = TypeVar("_State")

Runner = Callable[[Callable[..., Any], tuple, dict[str, Any]], Any]  # of a jitted stage, its arrays and its options
_RUNNER: contextvars.ContextVar[Runner | None] = contextvars.ContextVar("runner", default=None)


def stage(function: Callable[_Args, _Out]) -> Callable[_Args, _Out]:
    """Jit. Positional arguments are pytrees of arrays, and keyword-only ones are static."""
    parameters = inspect.signature(function).parameters.values()
    jitted = jax.jit(function, static_argnames=[p.name for p in parameters if p.kind is p.KEYWORD_ONLY])

    @functools.wraps(function)
    def call(*args: _Args.args, **options: _Args.kwargs) -> _Out:
        runner = _RUNNER.get()
        return jitted(*args, **options) if runner is None else runner(jitted, args, options)  # type: ignore[no-any-return]

    return call


@contextlib.contextmanager
def stages_run_by(runner: Runner) -> Iterator[None]:
    """For a caller that keeps stages somewhere. The results must be those of the stages themselves."""
    token = _RUNNER.set(runner)
    try:
        yield
    finally:
        _RUNNER.reset(token)


def driver(function: Callable[_Args, _Out]) -> Callable[_Args, _Out]:
    """As `compiled`, but stage by stage where the arguments can be seen."""
    whole = compiled(function)

    @functools.wraps(function)
    def call(*args: _Args.args, **kwargs: _Args.kwargs) -> _Out:
        if is_traced((args, kwargs)):
            return whole(*args, **kwargs)
        with jax.default_matmul_precision("highest"):
            return function(*renewed(args), **renewed(kwargs))

    return call


def possible(flag: Any) -> bool:
    """False only where all of the flags can be seen to be false. A stage that is told so can leave code out."""
    return is_traced(flag) or any(np.any(x) for x in jax.device_get(jax.tree.leaves(flag)))


def choose(index: Any, branches: Sequence[Callable[[], _Out]]) -> _Out:
    return lax.switch(index, branches) if is_traced(index) else branches[int(index)]()  # type: ignore[no-any-return]


def when(flag: Any, then: Callable[[], _Out], otherwise: _Out) -> _Out:
    if is_traced(flag):
        return lax.cond(flag, then, lambda: otherwise)  # type: ignore[no-any-return]
    return then() if flag else otherwise


def repeat(going: Callable[[_State], Any], step: Callable[[_State], _State], state: _State) -> _State:
    while not is_traced(flag := going(state)):
        if not flag:
            return state
        state = step(state)
    return lax.while_loop(going, step, state)


def each(function: Callable[[Any], _Out], items: Sequence[Any]) -> list[_Out]:
    """For items of one shape. One program holds the function once."""
    if not is_traced(items):
        return [function(item) for item in items]
    results = lax.map(function, jax.tree.map(lambda *x: jnp.stack(x), *items))
    return [jax.tree.map(lambda x, k=k: x[k], results) for k in range(len(items))]


def frozen(tree: _State) -> _State:
    """Without a derivative."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree
