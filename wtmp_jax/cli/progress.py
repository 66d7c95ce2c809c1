"""Progress on standard error, and work that is shared among the cores."""

import collections
import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from tqdm import tqdm

from .._cores import room, room_taken
from ..io.process import say

_Item = TypeVar("_Item")
_Out = TypeVar("_Out")
_QUIET_S = 3.0  # work shorter than this shows no progress
_LOG_EVERY_S = 15.0  # where standard error is no terminal
MOST_THREADS = 4  # past this, Python's own share of the work holds the others up


def progress(items: Iterable[_Item], total: int, label: str) -> Iterator[_Item]:
    """A bar whose clock keeps running while one item compiles. A file or a pipe gets whole lines instead."""
    terminal, start, done, count = sys.stderr.isatty(), time.monotonic(), threading.Event(), 0

    def status() -> str:
        elapsed = tqdm.format_interval(time.monotonic() - start)
        return f"{label} {count}/{total} [{elapsed}{'' if count else '; a new size is compiled first'}]"

    with tqdm(
        total=total, bar_format="wtmp: {desc} {bar:20}", delay=_QUIET_S, miniters=0, leave=False, disable=not terminal
    ) as bar:

        def tick() -> None:
            while not done.wait(1.0 if terminal else _LOG_EVERY_S):
                if terminal:
                    bar.set_description_str(status(), refresh=False)
                    bar.update(count - bar.n)
                else:
                    say(status())

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            for item in items:
                yield item
                count += 1
        finally:
            done.set()
            clock.join()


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
