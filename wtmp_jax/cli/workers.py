"""A long batch in several processes. In small fits, threads spend a quarter of their time waiting for Python's lock."""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

import jax

from .._cores import MOST_THREADS, on_one_thread, room
from ..io import process
from .threads import on_all_cores

_Item = TypeVar("_Item")
_Out = TypeVar("_Out")
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def serve() -> None:
    """Answers calls from standard input. It ends with that input, or with a call that fails."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # another thread would have to wait for a core
    process.prepare()
    with contextlib.suppress(EOFError):
        while True:
            function, item = pickle.load(sys.stdin.buffer)
            with warnings.catch_warnings(record=True) as caught:
                result = function(item)
            pickle.dump((result, [each.message for each in caught]), answers)
            answers.flush()


class _Worker(Generic[_Item, _Out]):
    def __init__(self) -> None:
        line, pipe = [sys.executable, "-c", _START, *sys.path], subprocess.PIPE
        self._process = subprocess.Popen(line, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=on_one_thread())

    def answer(self, function: Callable[[_Item], _Out], item: _Item) -> _Out:
        """Worked out here, if the worker has ended."""
        calls, answers = self._process.stdin, self._process.stdout
        assert calls and answers
        with contextlib.suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
            pickle.dump((function, item), calls)
            calls.flush()
            result, messages = pickle.load(answers)
            for message in messages:
                warnings.warn(message, stacklevel=1)
            return result  # type: ignore[no-any-return]
        return function(item)

    def close(self) -> None:
        self._process.kill()
        with contextlib.suppress(OSError), self._process:
            pass  # leaving closes the pipes and waits


def in_processes(function: Callable[[_Item], _Out], items: Sequence[_Item]) -> Iterator[_Out]:
    """As `on_all_cores`, for a function that can be pickled.

    The first item is done here, so that the workers find its stages compiled. So is any item that a worker fails at:
    an error is then raised as usual, and a worker that was killed loses nothing.
    """
    with contextlib.ExitStack() as stack:
        idle = queue.SimpleQueue[_Worker[_Item, _Out]]()
        with contextlib.suppress(OSError):  # the system allows no more processes
            for _ in range(min(room(), MOST_THREADS)):
                idle.put(stack.enter_context(contextlib.closing(_Worker[_Item, _Out]())))

        def remote(item: _Item) -> _Out:
            worker = idle.get()
            try:
                return worker.answer(function, item)
            finally:
                idle.put(worker)

        yield function(items[0])
        yield from on_all_cores(function if idle.empty() else remote, items[1:])
