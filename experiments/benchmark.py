"""Times each piece of work beside its baseline, on the 256 x 2 array with 51 tones and 16 samples.

Each row runs in a process of its own, one after another, so that its peak memory is its own.
"""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import baselines
import jax
import jax.numpy as jnp
import numpy as np
from common import HISTORY, HORIZON, PILOT_SNR_DB
from jax import Array
from profiling import profile
from threadpoolctl import threadpool_limits

from wtmp_jax import Link, Tracker, predict
from wtmp_jax._numerics import cast
from wtmp_jax.channel import Scenario, add_noise, scenario
from wtmp_jax.estimation import PolarGrid, SphericalGrid, matrix_pencil, omp
from wtmp_jax.estimation.polar import PolarSearch
from wtmp_jax.evaluation import decibels, nmse, sharded_map
from wtmp_jax.io import save
from wtmp_jax.io.atomic import replacing
from wtmp_jax.io.display import print_table
from wtmp_jax.model.link import aperture_of

Row = dict[str, Any]
Work = Callable[[], Any]
_TURN_S = 0.3
_DRAWS = 4  # channels of each kind: the rounds that a fit needs differ from one to the next


@dataclass
class Baseline:
    """Work that keeps all of its BLAS threads. JAX's programs get one, as the command line gives them."""

    name: str
    work: Work

    def __call__(self) -> Any:
        return self.work()


def timed(*works: Work, turns: int = 5) -> list[list[float]]:
    """The lowest, the median and the highest time of each work, in seconds.

    The works take turns, so that a machine whose speed wanders treats them alike. Each runs once to warm up,
    and then for a fixed time a turn, or once if that is longer.
    """
    times: list[list[float]] = [[] for _ in works]
    for work in works:
        jax.block_until_ready(work())
    for _ in range(turns):
        for work, own in zip(works, times, strict=True):
            with threadpool_limits(None if isinstance(work, Baseline) else 1, "blas"):
                end = time.perf_counter() + _TURN_S
                while (start := time.perf_counter()) < end:
                    jax.block_until_ready(work())
                    own.append(time.perf_counter() - start)
    return [[min(own), float(np.median(own)), max(own)] for own in times]


def compile_for(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], float]:
    start = time.perf_counter()
    return jax.jit(function).lower(*arguments).compile(), time.perf_counter() - start


def measured(function: Callable[..., Any], *arguments: Any, baseline: Baseline | None = None) -> Row:
    arguments = jax.device_put(arguments)
    program, seconds = compile_for(function, *arguments)
    jax.block_until_ready(program(*arguments))
    row = {"compile_s": seconds, "peak_mb": peak_mb()}
    if baseline is None:
        return row | {"run_s": timed(partial(program, *arguments))[0]}
    fast, slow = timed(partial(program, *arguments), baseline, turns=9)
    return row | {"run_s": fast, "baseline": baseline.name, "baseline_s": slow}


def peak_mb(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


class Bench:
    def __init__(self, quick: bool) -> None:
        self.quick, self.sizes = quick, {"columns": 16, "tones": 8, "rays": 1} if quick else {}

    def scene(self, name: str = "sparse", **changes: Any) -> Scenario:
        return scenario(name, ue_slants_deg=(0.0,), **self.sizes | changes)

    def episode(self, scene: Scenario, samples: int = HISTORY, seed: int = 0) -> tuple[Array, Array]:
        keys = jax.random.split(jax.random.key(seed))
        h = scene.simulate(keys[0], samples + HORIZON)
        return add_noise(keys[1], h[:samples], PILOT_SNR_DB), h[samples:]

    def simulation(self) -> dict[str, Row]:
        """Sionna's delays stand still, so the first row is the same work as its own."""
        scene, key = self.scene("cdl-c", delay_drift=False), jax.random.key(0)
        built = cache(partial(baselines.sionna_cdl, scene, HISTORY))  # not before our own memory has been read
        peer = Baseline("Sionna", lambda: built()()) if find_spec("sionna") else None
        drifting = self.scene("cdl-c")
        return {
            "simulating CDL-C": measured(partial(scene.simulate, samples=HISTORY), key, baseline=peer),
            "simulating CDL-C with delay drift": measured(
                partial(drifting.simulate, samples=HISTORY), key, baseline=peer
            )
            | {"peak_mb": None},  # by now it would be Sionna's
        }

    def search(self) -> dict[str, Row]:
        scene, rows = self.scene(), {}
        h, aperture = self.episode(scene)[0], aperture_of(cast(scene.link(), jnp.float32))
        grid, snapshots = PolarSearch(PolarGrid(), aperture), np.moveaxis(np.asarray(h), 2, 3).reshape(-1, h.shape[2])
        dictionary = baselines.dense_dictionary(
            *(np.asarray(x) for x in (aperture.points, grid.directions, grid.chirps))
        )
        for name, x in {"OMP": snapshots[:1], "SOMP": snapshots}.items():
            assert jnp.argmax(grid.power(jnp.asarray(x))) == baselines.dense_search(dictionary, x)
            dense = Baseline("dense dictionary", partial(baselines.dense_search, dictionary, x))
            rows[f"one grid search, {name}"] = measured(lambda g, x: g.strongest(g.power(x)), grid, x, baseline=dense)
        return rows

    def pencil(self) -> dict[str, Row]:
        h, noise = np.asarray(self.episode(self.scene("paper"))[0]), 10 ** (-PILOT_SNR_DB / 10)
        x = np.ascontiguousarray(np.fft.fft(h, axis=2, norm="ortho").reshape(HISTORY, -1).T)
        lapack = Baseline("NumPy with LAPACK", partial(baselines.lapack_pencil, x, noise, HORIZON))
        row = measured(lambda x: matrix_pencil(x, noise).at(HISTORY + np.arange(HORIZON)), x, baseline=lapack)
        return {"the batched pencil": row}

    def paths(self) -> dict[str, Row]:
        link, example = jax.device_put(self.scene().link()), self.episode(self.scene())[0]
        (paths, paths_s), (auto, auto_s) = (
            compile_for(partial(predict, horizon=HORIZON, method=name), example, link) for name in ("paths", "auto")
        )
        tracker, start = Tracker(HORIZON), time.perf_counter()
        jax.block_until_ready(tracker.start(example, link))
        tracker_s, steps = time.perf_counter() - start, 8

        def follow(recordings: list[tuple[Any, tuple[Array, ...]]]) -> None:
            for state, samples in recordings:
                for sample in samples:
                    state, _ = jax.block_until_ready(tracker.step(state, sample))

        def fit(program: Callable[..., Any], episodes: list[tuple[Array, Array]]) -> None:
            for h, _ in episodes:
                jax.block_until_ready(program(h, link))

        rows: dict[str, Row] = {}
        draws = 1 if self.quick else _DRAWS
        for kind, scene, turns in (("sparse", self.scene(), 9), ("dense", self.scene("paper"), 3)):
            episodes = [self.episode(scene, seed=seed) for seed in range(draws)]
            longer = [self.episode(scene, HISTORY + steps, seed)[0] for seed in range(draws)]
            recordings = [(tracker.start(h[:HISTORY], link)[0], tuple(h[HISTORY:])) for h in longer]
            works = partial(fit, paths, episodes), partial(fit, auto, episodes), partial(follow, recordings)
            runs = np.divide(timed(*works, turns=1 if self.quick else turns), draws) / [[1], [1], [steps]]
            paths_run, auto_run, step_run = runs.tolist()
            paths_db, auto_db = (
                float(decibels(np.mean([nmse(program(h, link).h, future)[-1] for h, future in episodes])))
                for program in (paths, auto)
            )
            afresh = {"baseline": "paths", "baseline_s": paths_run, "peak_mb": peak_mb()}
            own = {"compile_s": paths_s, "run_s": paths_run, "peak_mb": peak_mb(), "nmse_db": paths_db}
            if jax.default_backend() == "cpu":
                with threadpool_limits(1, "blas"):
                    gflop, shares = profile(paths, works[0])
                own |= {"gflop_s": gflop / draws / paths_run[1], "shares": shares}
            rows[f"paths, {kind}"] = own
            rows[f"auto, {kind}"] = afresh | {"compile_s": auto_s, "run_s": auto_run, "nmse_db": auto_db}
            rows[f"one tracking step, {kind}"] = afresh | {"compile_s": tracker_s, "run_s": step_run}
        return rows

    def matmul(self) -> dict[str, Row]:
        size = 256 if self.quick else 2048
        a = jax.random.normal(jax.random.key(0), (size, size), jnp.complex64)
        row = measured(partial(jnp.matmul, precision="highest"), a, a)
        return {f"complex64 product of {size} x {size}": row | {"gflop_s": 8e-9 * size**3 / row["run_s"][1]}}

    def grid(self) -> dict[str, Row]:
        scene, paths = self.scene(), 2 if self.quick else 8
        search = partial(omp, grid=SphericalGrid.paper(), max_paths=paths)
        row = measured(search, self.episode(scene)[0], scene.link())
        found = int(search(self.episode(scene)[0], scene.link()).active.sum())
        return {"the 30 x 900 x 360 grid, a path": row | {"run_s": [seconds / found for seconds in row["run_s"]]}}

    def command(self) -> dict[str, Row]:
        with tempfile.TemporaryDirectory() as folder:
            save(f"{folder}/in.npz", self.episode(self.scene())[0], self.scene().link())
            line = [sys.executable, "-m", "wtmp_jax", "predict", "in.npz", "--horizon", str(HORIZON), "-o", "out.npz"]
            call = partial(
                subprocess.run,
                line,
                cwd=folder,
                env=os.environ | {"WTMP_CACHE_DIR": folder},
                capture_output=True,
                check=True,
            )
            start = time.perf_counter()
            call()
            first = {"run_s": [time.perf_counter() - start] * 3, "peak_mb": peak_mb(resource.RUSAGE_CHILDREN)}
            return {"wtmp predict, first call": first, "wtmp predict, later calls": {"run_s": timed(call)[0]}}

    def scaled(self, title: str, samples: int = HISTORY, **changes: Any) -> dict[str, Row]:
        scene = self.scene(**changes)
        h, future = self.episode(scene, samples)
        rows = {}
        for method in ("wtmp",) if self.quick else ("paths", "wtmp"):
            program, seconds = compile_for(partial(predict, horizon=HORIZON, method=method), h, scene.link())
            (run,) = timed(partial(program, h, scene.link()), turns=3 if method == "paths" else 1)
            error = float(decibels(nmse(program(h, scene.link()).h, future))[-1])
            rows[f"{method}, {title}"] = {"compile_s": seconds, "run_s": run, "peak_mb": peak_mb(), "nmse_db": error}
        return rows

    def users(self) -> dict[str, Row]:
        def forecast(h: Array, link: Link) -> Array:
            return predict(h, link, HORIZON, "linear" if self.quick else "paths").h

        scene, rows = self.scene(), {}
        for count in (1, 10):
            h = np.stack([self.episode(scene)[0]] * count)
            (run,) = timed(partial(sharded_map, forecast, h, scene.link()))
            rows[f"paths, users: {count}"] = {"run_s": run, "peak_mb": peak_mb()}
        return rows

    @property
    def parts(self) -> dict[str, Callable[[], dict[str, Row]]]:
        usual = self.scene()
        table = (self.simulation, self.search, self.pencil, self.paths, self.matmul, self.grid, self.command)
        return {part.__name__: part for part in table} | {
            "usual": partial(self.scaled, "usual size"),
            "antennas": partial(self.scaled, "10 x antennas", rows=10 * usual.rows),
            # Eight times the aperture moves the Fresnel limit, and the scatterers with it, out to 156 m.
            "aperture": partial(self.scaled, "8 x columns", columns=8 * usual.columns, distance_m=(200, 900)),
            "tones": partial(self.scaled, "12 x tones", tones=12 * usual.tones, tone_spacing_hz=30e3),
            "samples": partial(self.scaled, "10 x samples", samples=10 * HISTORY),
            "users": self.users,
        }


def _cells(name: str, row: Row) -> list[str]:
    def spread(times: list[float] | None) -> str:
        return "{1:g} ({0:g} to {2:g})".format(*(float(f"{1e3 * time:.3g}") for time in times)) if times else ""

    ratio = f"{row['baseline_s'][1] / row['run_s'][1]:.2f}" if "baseline_s" in row else ""
    others = [
        f"{row[key]:.1f}" if row.get(key) is not None else "" for key in ("compile_s", "peak_mb", "nmse_db", "gflop_s")
    ]
    return [name, spread(row["run_s"]), row.get("baseline", ""), spread(row.get("baseline_s")), ratio, *others]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(Bench(True).parts)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes: shows that it runs, and no more")
    parser.add_argument("--json", type=Path, default=Path("results", "benchmark.json"), help="default: %(default)s")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    parts = Bench(options.quick).parts
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    if options.child:
        jax.config.update("jax_enable_compilation_cache", False)
        print(json.dumps({"device": jax.devices()[0].device_kind, "rows": parts[options.parts[0]]()}))
        return

    report: Row = {
        "machine": f"{platform.machine()}, {os.cpu_count()} cores",
        "jax": jax.__version__,
        "quick": options.quick,
        "rows": {},
    }
    options.json.parent.mkdir(parents=True, exist_ok=True)
    for part in options.parts or parts:
        print(f"timing {part}", file=sys.stderr)
        command = [sys.executable, __file__, part, "--child", *["--quick"] * options.quick]
        result = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])
        report |= {"device": result["device"], "rows": report["rows"] | result["rows"]}
        with replacing(options.json) as file:
            file.write(json.dumps(report, indent=1).encode())
    head = [
        "work",
        "run (ms)",
        "baseline",
        "its run (ms)",
        "speed-up",
        "compile (s)",
        "peak (MB)",
        "NMSE (dB)",
        "GFLOP/s",
    ]
    print_table([head, *(_cells(name, row) for name, row in report["rows"].items())])
    for name, row in report["rows"].items():
        if "shares" in row:
            print(f"Kernel time of {name}:", ", ".join(f"{kind} {share:.0%}" for kind, share in row["shares"].items()))


if __name__ == "__main__":
    main()
