"""The command line, from the start of its process to its file."""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from functools import partial

import jax
from common import HORIZON

from wtmp_jax.io import save

from .timing import Bench, Rows, beside, episode, once, peak_mb, timed

_BATCH = 1000


def _predict(folder: str, file: str, *flags: str, horizon: int = HORIZON, core: int | None = None) -> None:
    pinned = [] if core is None else ["taskset", "-c", str(core)]
    line = [*pinned, sys.executable, "-m", "wtmp_jax", "predict", file, "--horizon", str(horizon), "-o", "out.npz"]
    environment = os.environ | {"WTMP_CACHE_DIR": folder}
    subprocess.run([*line, *flags], cwd=folder, env=environment, capture_output=True, check=True)


def command(bench: Bench) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        save(f"{folder}/in.npz", episode(bench.scene())[0], bench.scene().link())
        call = partial(_predict, folder, "in.npz", "--method", "linear" if bench.quick else "auto")
        first = once(call)
        return {
            "`wtmp predict`, first call": {"run_s": first, "peak_mb": peak_mb(resource.RUSAGE_CHILDREN)},
            "`wtmp predict`, another horizon": beside(once(partial(call, horizon=HORIZON // 2)), "first call", first),
            "`wtmp predict`, later calls": beside(timed(call, turns=bench.count(3))[0], "first call", first),
        }


def batch(bench: Bench) -> Rows:
    """Many small channels in one file, on all cores and on one. The memory is that of the largest process."""
    scene, count = bench.scene(columns=32, tones=12, clusters=4), 10 if bench.quick else _BATCH
    h = jax.lax.map(lambda seed: episode(scene, seed=seed)[0], jax.numpy.arange(count))
    with tempfile.TemporaryDirectory() as folder:
        save(f"{folder}/in.npz", h, scene.link())
        call = partial(_predict, folder, "in.npz", "--method", "hold" if bench.quick else "auto", horizon=4)
        pinned = [partial(call, core=min(os.sched_getaffinity(0)))] if shutil.which("taskset") else []
        run, *one = timed(call, *pinned, turns=bench.count(3))
    row = beside(run, "one core", one[0]) if one else {"run_s": run}
    return {f"`wtmp predict`, {count:,} channels of 64 antennas": row | {"peak_mb": peak_mb(resource.RUSAGE_CHILDREN)}}
