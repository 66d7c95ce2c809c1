"""Keeps a process that meets many sizes from running out of memory mappings.

On a CPU, the stages of one size hold about 2,000 mappings for as long as JAX keeps them. Linux usually allows 65,530,
and XLA then crashes without a message.
"""

import contextlib
import gc
import threading
from pathlib import Path

import jax

grown = threading.Event()  # set by a stage that is about to be compiled


def share_in_use() -> float:
    with contextlib.suppress(OSError):  # only Linux has these files
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    return 0.0


def release_above(share: float) -> None:
    """JAX compiles a released program again when it is next called."""
    grown.clear()
    if share_in_use() > share:
        jax.clear_caches()
        gc.collect()
