"""How many programs may run side by side on a CPU.

XLA's batched LAPACK kernels block a thread of its pool while they wait for others. If all of them do, the process
hangs for good. So each program needs threads to spare, unless such kernels take turns.
"""

import contextlib
import contextvars
import os

from ._stages import holding

MOST_THREADS = 4  # past this, Python's own share of the work holds the others up
_THREADS_EACH = 2
_POOL_SIZE = "PJRT_NPROC", "NPROC"  # XLA reads these as it starts, and else takes a thread for each core
_TAKEN = contextvars.ContextVar("taken", default=False)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _chosen_pool() -> int | None:
    return next((int(value) for name in _POOL_SIZE if (value := os.environ.get(name, "")).isdecimal()), None)


def room(threads_each: int = _THREADS_EACH) -> int:
    pool = cores() if (chosen := _chosen_pool()) is None else chosen
    return 1 if _TAKEN.get() else max(1, min(cores(), pool // threads_each))


def make_room(programs: int) -> None:
    """For the owner of a process in which JAX has not computed yet."""
    if programs > 1 and _chosen_pool() is None:
        os.environ[_POOL_SIZE[0]] = str(max(cores(), _THREADS_EACH * programs))


def on_one_thread() -> dict[str, str]:
    """The environment of a process that runs one program at a time, beside others. A pool of one waits for nobody."""
    return os.environ | {_POOL_SIZE[0]: "1"}


def room_taken() -> contextlib.AbstractContextManager[None]:
    """For work that already runs beside other work."""
    return holding(_TAKEN, True)
