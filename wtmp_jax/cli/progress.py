"""Progress on standard error."""

import sys
import threading
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")
_QUIET_S = 3.0  # work shorter than this shows no progress


def progress(items: Iterable[_Item], total: int, label: str) -> Iterator[_Item]:
    """A bar whose clock keeps running while one item compiles."""
    interval = 1.0 if sys.stderr.isatty() else 15.0
    shape = "wtmp: {desc} {n}/{total} [{elapsed}; a new size is compiled first]"
    done = threading.Event()
    with tqdm(
        total=total, desc=label, bar_format=shape, delay=_QUIET_S, mininterval=interval, miniters=0, leave=False
    ) as bar:

        def tick() -> None:
            while not done.wait(1.0):
                bar.update(0)

        threading.Thread(target=tick, daemon=True).start()
        try:
            for item in items:
                yield item
                bar.update()
        finally:
            done.set()
