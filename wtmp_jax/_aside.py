"""Work that a driver may want later, begun on another core. One chain of small kernels cannot keep two busy."""

import contextlib
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, Generic, Self, TypeVar

import jax

from ._cores import room
from ._stages import Runner, Stage, around_each_stage

_Out = TypeVar("_Out")


class Aside(Generic[_Out]):
    """One piece of work, within `with`. It gives what it would have given in its turn, so only the time changes.

    If XLA's pool has no threads to spare, the stages that may block one take turns.
    """

    def __init__(self) -> None:
        self._unwanted, self._turn, self._owner = threading.Event(), threading.Lock(), threading.get_ident()
        self._begun: tuple[object, Future[_Out]] | None = None
        self._cramped = False
        self._exits = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._exits.enter_context(around_each_stage(self._run))
        self._exits.callback(self._stop)
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    @property
    def free(self) -> bool:
        return self._begun is None and room(threads_each=1) > 1

    def begin(self, name: object, work: Callable[[], _Out]) -> None:
        """Equal names must stand for equal work."""
        own_to_a_thread = jax.enable_x64, jax.default_matmul_precision, jax.default_device
        settings = [setting(setting.value) for setting in own_to_a_thread]

        def run() -> _Out:
            with contextlib.ExitStack() as stack:
                for setting in settings:
                    stack.enter_context(setting)
                return work()

        self._cramped, pool = room() < 2 and jax.default_backend() == "cpu", ThreadPoolExecutor(1)
        self._begun = name, pool.submit(contextvars.copy_context().run, run)
        pool.shutdown(wait=False)

    def result(self, name: object, work: Callable[[], _Out]) -> _Out:
        if self._begun is not None and self._begun[0] == name:
            return self._begun[1].result()
        self._stop()
        return work()

    def _run(self, runner: Runner, stage: Stage, args: tuple, options: dict[str, Any]) -> Any:
        alone = self._cramped and stage.blocks(args, options)
        with self._turn if alone else contextlib.nullcontext():
            if self._unwanted.is_set() and threading.get_ident() != self._owner:
                raise CancelledError
            result = runner(stage, args, options)
            return jax.block_until_ready(result) if alone else result

    def _stop(self) -> None:
        """Work that is still running stops at its next stage, and blocks no thread from now on."""
        self._unwanted.set()
        with self._turn:
            pass
