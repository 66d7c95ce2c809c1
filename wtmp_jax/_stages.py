"""Programs in stages, so that what the data never ask for is never compiled.

A *stage* is one jitted function. A *driver* only calls stages and chooses among them. On plain arrays it runs in
Python, and its stages are compiled one by one as they are reached, and shared with every other driver. Under `jit`,
`vmap` or `grad` the same code becomes one program, whose loops and branches are those of `lax`.
"""

import contextlib
import contextvars
import functools
import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ._blocking import may_block
from ._numerics import compiled, is_traced, renewed

_Args = ParamSpec("_Args")
_Out = TypeVar("_Out")
_State = TypeVar("_State")
_Load = Literal["light", "usual", "heavy"]
_LEVEL = "xla_backend_optimization_level"
_JAX_0_10 = jax.__version__.startswith("0.10.")
# XLA's defaults double the compile time and gain nothing.
CPU_OPTIONS: dict[str, Any] = {_LEVEL: 1} | ({"xla_cpu_use_fusion_emitters": False} if _JAX_0_10 else {})


def level_is_chosen() -> bool:
    """Whether XLA_FLAGS says how hard to optimise."""
    return _LEVEL in os.environ.get("XLA_FLAGS", "")


def quick_options() -> dict[str, Any]:
    """`CPU_OPTIONS` on a CPU, less those that XLA_FLAGS names. This starts the backend."""
    if jax.default_backend() != "cpu":
        return {}
    options = CPU_OPTIONS | ({"xla_cpu_parallel_codegen_split_count": 4} if _JAX_0_10 else {})
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def signature(args: tuple, options: dict[str, Any]) -> tuple:
    """Calls of a stage with the same signature are the same program."""
    leaves, structure = jax.tree.flatten(args)
    return structure, tuple(map(jax.typeof, leaves)), *options.items(), jax.enable_x64.value


class Stage:
    """A jitted function. Positional arguments are pytrees of arrays, and keyword-only ones are static."""

    def __init__(self, function: Callable[..., Any], load: _Load) -> None:
        parameters = inspect.signature(function).parameters.values()
        self.function, self.load = function, load
        self.static = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
        self.nested = jax.jit(function, static_argnames=self.static)
        self._blocks: dict[tuple, bool] = {}

    def blocks(self, args: tuple, options: dict[str, Any]) -> bool:
        """Whether this call may block a thread of XLA's pool."""
        key = signature(args, options)
        if key not in self._blocks:
            self._blocks[key] = may_block(self.nested.trace(*args, **options).jaxpr.jaxpr)
        return self._blocks[key]

    @functools.cached_property
    def compiler_options(self) -> dict[str, Any]:
        plain = jax.default_backend() == "cpu" and self.load == "light"
        return quick_options() | ({_LEVEL: 0} if plain else {})

    @functools.cached_property
    def hasty_options(self) -> dict[str, Any]:
        """For a single small fit, in which only a heavy stage repays any optimising."""
        plain = jax.default_backend() == "cpu" and self.load != "heavy"
        return self.compiler_options | ({_LEVEL: 0} if plain else {})

    @functools.cached_property
    def alone(self) -> Callable[..., Any]:
        return jax.jit(self.function, static_argnames=self.static, compiler_options=self.compiler_options)


Runner = Callable[[Stage, tuple, dict[str, Any]], Any]  # of a stage, its arrays and its static options
_CHOSEN: contextvars.ContextVar[Runner | None] = contextvars.ContextVar("chosen", default=None)
_ACTIVE: contextvars.ContextVar[Runner | None] = contextvars.ContextVar("active", default=None)
_REHEARSING = contextvars.ContextVar("rehearsing", default=False)


@contextlib.contextmanager
def holding(variable: contextvars.ContextVar[_State], value: _State) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def directly(stage: Stage, args: tuple, options: dict[str, Any]) -> Any:
    return stage.alone(*args, **options)


def stages_run_by(runner: Runner) -> contextlib.AbstractContextManager[None]:
    """For a caller that keeps stages somewhere, or times them. The results must be those of the stages themselves."""
    return holding(_CHOSEN, runner)


def around_each_stage(wrapper: Callable[..., Any]) -> contextlib.AbstractContextManager[None]:
    """Within a driver. The `wrapper` gets the runner so far, and then its arguments."""
    return holding(_ACTIVE, functools.partial(wrapper, _ACTIVE.get() or directly))


@contextlib.contextmanager
def rehearsal(runner: Runner) -> Iterator[None]:
    """For a `runner` that gives zeros. A driver then goes once through each loop, and takes its usual branches."""
    with stages_run_by(runner), holding(_REHEARSING, True):
        yield


def stage(function: Callable[_Args, _Out], load: _Load = "usual") -> Callable[_Args, _Out]:
    own = Stage(function, load)

    @functools.wraps(function)
    def call(*args: _Args.args, **options: _Args.kwargs) -> _Out:
        if (runner := _ACTIVE.get()) is None:
            return own.nested(*args, **options)  # type: ignore[no-any-return]
        with holding(_ACTIVE, None):
            return runner(own, args, options)  # type: ignore[no-any-return]

    return call


def light_stage(function: Callable[_Args, _Out]) -> Callable[_Args, _Out]:
    """A stage with so little work that optimising it, which triples its compile time, would never pay."""
    return stage(function, "light")


def heavy_stage(function: Callable[_Args, _Out]) -> Callable[_Args, _Out]:
    """A stage with so much work that optimising it pays within one fit."""
    return stage(function, "heavy")


def driver(function: Callable[_Args, _Out]) -> Callable[_Args, _Out]:
    """As `compiled`, but stage by stage where nothing is being traced."""
    whole = compiled(function)

    @functools.wraps(function)
    def call(*args: _Args.args, **kwargs: _Args.kwargs) -> _Out:
        if is_traced((args, kwargs, jax.device_put(np.False_))):
            return whole(*args, **kwargs)
        with jax.default_matmul_precision("highest"), holding(_ACTIVE, _CHOSEN.get() or directly):
            return function(*renewed(args), **renewed(kwargs))

    return call


def possible(flag: Any) -> bool:
    """False only where all of the flags can be seen to be false. A stage that is told so can leave code out."""
    return is_traced(flag) or any(np.any(x) for x in jax.device_get(jax.tree.leaves(flag)))


def choose(index: Any, branches: Sequence[Callable[[], _Out]]) -> _Out:
    return lax.switch(index, branches) if is_traced(index) else branches[int(index)]()  # type: ignore[no-any-return]


def when(flag: Any, then: Callable[[], _Out], otherwise: _Out, usual: bool = False) -> _Out:
    if is_traced(flag):
        return lax.cond(flag, then, lambda: otherwise)  # type: ignore[no-any-return]
    return then() if flag or (usual and _REHEARSING.get()) else otherwise


def repeat(going: Callable[[_State], Any], step: Callable[[_State], _State], state: _State) -> _State:
    while not is_traced(flag := going(state)):
        if _REHEARSING.get():
            return step(state)
        if not flag:
            return state
        state = step(state)
    # The count is there for XLA: if a loop's test reads one value, it clones the body often, in search of a trip count.
    return lax.while_loop(lambda x: going(x[0]) & (x[1] >= 0), lambda x: (step(x[0]), x[1] + 1), (state, 0))[0]


def each(function: Callable[[Any], _Out], items: Sequence[Any]) -> list[_Out]:
    """For items of one shape. One program holds the function once."""
    if not is_traced(items):
        return [function(item) for item in items]
    results = lax.map(function, jax.tree.map(lambda *x: jnp.stack(x), *items))
    return [jax.tree.map(lambda x, k=k: x[k], results) for k in range(len(items))]


def frozen(tree: _State) -> _State:
    """Without a derivative."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree
