"""How much more memory this process can have."""

import contextlib
from pathlib import Path

import psutil


def _left_in_container() -> list[int]:
    """A container or a batch system limits a group of processes, by version 2 or 1 of Linux's control groups."""
    left = []
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kinds, own = line.split(":", 2)
            if kinds in ("", "memory"):
                name = "memory.limit_in_bytes" if kinds else "memory.max"
                for group in (Path(own), *Path(own).parents):
                    with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                        left.append(int(Path(f"/sys/fs/cgroup/{kinds}/{group}/{name}").read_text()))
    return [limit - psutil.Process().memory_info().rss for limit in left]


def free_bytes() -> int:
    left, process = [psutil.virtual_memory().available, *_left_in_container()], psutil.Process()
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        left.append(limit - process.memory_info().vms)
    return max(min(left), 0)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"
