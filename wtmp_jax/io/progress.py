"""Progress on standard error."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

from .process import say

_Item = TypeVar("_Item")
_QUIET_S = 3.0  # work shorter than this shows no progress
_LOG_EVERY_S = 15.0  # where standard error is no terminal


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
