"""The process-wide settings that a library must leave alone. The command line and the experiments ask for them."""

import contextlib
import functools
import gc
import os
import re
import sys
import warnings
from importlib import import_module
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .. import _stages
from . import traces

_CACHE_BYTES = 2**30  # past this, the programs that were used least recently are dropped
_DAMAGED = r"Error reading persistent compilation cache entry for '([^']+)'"


def say(message: str) -> None:
    tqdm.write(f"wtmp: {' '.join(message.split())}", sys.stderr)


@functools.cache
def cache_folder() -> Path | None:
    """Where compiled programs are kept. They get run, so nobody else may be able to write there."""
    chosen = os.environ.get("WTMP_CACHE_DIR")
    if chosen == "":
        return None
    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "wtmp-jax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        say(f"warning: other users can write to {folder}, so compiled programs are not kept there")
        return None
    return folder if os.access(folder, os.W_OK) else None


def _drop_damaged_entries(folder: Path) -> None:
    """JAX warns of an entry that it cannot read, and compiles again, but never writes over a file that exists."""
    show = warnings.showwarning

    def healing(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if not (match := re.match(_DAMAGED, str(message))):
            return show(message, *args, **kwargs)
        for entry in folder.iterdir():
            if entry.name.startswith(f"{match[1]}-"):
                with contextlib.suppress(OSError):
                    entry.unlink()

    warnings.filterwarnings("always", _DAMAGED)
    warnings.showwarning = healing


def one_blas_thread() -> threadpool_limits:
    """For good, or for a `with` block. Idle BLAS threads spin, and take a third of XLA's speed or more."""
    import_module("scipy.linalg")  # JAX takes its LAPACK from here, and it must be loaded to be limited
    return threadpool_limits(1, "blas")


def prepare(short_run: bool = True) -> None:
    """Keep compiled programs between runs, and set the device up for them. Call this before JAX first computes.

    For a short run, compile time counts for more than run time. The user's own XLA_FLAGS are left alone.
    """
    gc.set_threshold(100_000)  # tracing makes many objects and few cycles
    jax.config.update("jax_traceback_in_locations_limit", 0)  # only a profiler would read those
    one_blas_thread()
    if not find_spec("libtpu"):
        on_gpu = bool(entry_points(group="jax_plugins"))
        options = _stages.GPU_OPTIONS if on_gpu else _stages.CPU_OPTIONS
        flags = [f"--{name}={value}".lower() for name, value in options.items()]
        if short_run and not on_gpu:
            flags.append("--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops")
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    if not jax.config.values["jax_compilation_cache_dir"] and (folder := cache_folder()):
        traces.prune(folder / "traces")
        _stages.trace = functools.partial(traces.kept, folder / "traces")
        folder /= "programs"
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        _drop_damaged_entries(folder)
