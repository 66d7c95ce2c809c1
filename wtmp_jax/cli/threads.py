"""Work that is shared among the cores."""

import collections
import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from .._cores import MOST_THREADS, room, room_taken

_Item = TypeVar("_Item")
_Out = TypeVar("_Out")


def on_all_cores(function: Callable[[_Item], _Out], items: Sequence[_Item]) -> Iterator[_Out]:
    """As `map`. One fit cannot keep two cores busy, so several run side by side."""
    threads, waiting = min(room(), MOST_THREADS, len(items)), collections.deque[Future[_Out]]()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            with room_taken() if threads > 1 else contextlib.nullcontext():
                waiting.append(pool.submit(contextvars.copy_context().run, function, item))
            if len(waiting) > 4 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
