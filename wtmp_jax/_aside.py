"""Work that a driver may want later, begun on another core. One chain of small kernels cannot keep two busy."""

import contextlib
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Generic, TypeVar

import jax

from ._cores import room
from ._stages import before_each_stage

_Out = TypeVar("_Out")


class Aside(Generic[_Out]):
    """One piece of work. It gives what it would have given in its turn, so only the time depends on this."""

    def __init__(self) -> None:
        self._unwanted = threading.Event()
        self._begun: tuple[object, Future[_Out]] | None = None

    @property
    def free(self) -> bool:
        return self._begun is None and room() > 1

    def begin(self, name: object, work: Callable[[], _Out]) -> None:
        """Equal names must stand for equal work."""
        own_to_a_thread = jax.enable_x64, jax.default_matmul_precision, jax.default_device
        settings = [setting(setting.value) for setting in own_to_a_thread]

        def check() -> None:
            if self._unwanted.is_set():
                raise CancelledError

        def run() -> _Out:
            with contextlib.ExitStack() as stack:
                for setting in (*settings, before_each_stage(check)):
                    stack.enter_context(setting)
                return work()

        pool = ThreadPoolExecutor(1)
        self._begun = name, pool.submit(contextvars.copy_context().run, run)
        pool.shutdown(wait=False)

    def result(self, name: object, work: Callable[[], _Out]) -> _Out:
        if self._begun is not None and self._begun[0] == name:
            return self._begun[1].result()
        self.close()
        return work()

    def close(self) -> None:
        """Work that is still running stops at its next stage."""
        self._unwanted.set()
