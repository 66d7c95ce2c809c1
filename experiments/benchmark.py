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
from functools import partial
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
from wtmp_jax.channel.link import aperture_of
from wtmp_jax.cli.output import print_table
from wtmp_jax.estimation import PolarGrid, SphericalGrid, matrix_pencil, omp
from wtmp_jax.estimation.polar import PolarSearch
from wtmp_jax.evaluation import decibels, nmse, sharded_map
from wtmp_jax.io import save
from wtmp_jax.io.atomic import replacing

Row = dict[str, Any]


def timed(work: Callable[[], Any], repeats: int = 7) -> list[float]:
    """The lowest, the median and the highest time in seconds, after one run to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return [min(times[1:]), float(np.median(times[1:])), max(times[1:])]


def compile_for(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], float]:
    start = time.perf_counter()
    return jax.jit(function).lower(*arguments).compile(), time.perf_counter() - start


def ours(function: Callable[..., Any], *arguments: Any, repeats: int = 7) -> Row:
    arguments = jax.device_put(arguments)
    program, seconds = compile_for(function, *arguments)
    with threadpool_limits(1, "blas"):
        return {"compile_s": seconds, "run_s": timed(lambda: program(*arguments), repeats), "peak_mb": peak_mb()}


def peak_mb(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


class Bench:
    def __init__(self, quick: bool) -> None:
        self.quick, self.sizes = quick, {"columns": 16, "tones": 8} if quick else {}

    def scene(self, name: str = "sparse", **changes: Any) -> Scenario:
        return scenario(name, ue_slants_deg=(0.0,), **self.sizes | changes)

    def episode(self, scene: Scenario, samples: int = HISTORY, seed: int = 0) -> tuple[Array, Array]:
        keys = jax.random.split(jax.random.key(seed))
        h = scene.simulate(keys[0], samples + HORIZON)
        return add_noise(keys[1], h[:samples], PILOT_SNR_DB), h[samples:]

    def simulation(self) -> dict[str, Row]:
        """Sionna's delays stand still, so the first row is the same work as its own."""
        rows = {}
        for title, drift in {"simulating CDL-C": False, "simulating CDL-C with delay drift": True}.items():
            scene = self.scene("cdl-c", delay_drift=drift)
            rows[title] = ours(partial(scene.simulate, samples=HISTORY), jax.random.key(0), repeats=101)
        try:
            peer = {"baseline": "Sionna", "baseline_s": timed(baselines.sionna_cdl(scene, HISTORY), 15)}
        except ImportError:
            peer = {"baseline": "Sionna is not installed"}
        return {title: row | peer for title, row in rows.items()}

    def search(self) -> dict[str, Row]:
        scene, rows = self.scene(), {}
        h, aperture = self.episode(scene)[0], aperture_of(cast(scene.link(), jnp.float32))
        grid, snapshots = PolarSearch(PolarGrid(), aperture), np.moveaxis(np.asarray(h), 2, 3).reshape(-1, h.shape[2])
        dictionary = baselines.dense_dictionary(
            *(np.asarray(x) for x in (aperture.points, grid.directions, grid.chirps))
        )
        for name, x in {"OMP": snapshots[:1], "SOMP": snapshots}.items():
            row = ours(lambda grid, x: grid.strongest(grid.power(x)), grid, x, repeats=301 if len(x) == 1 else 31)
            assert jnp.argmax(grid.power(jnp.asarray(x))) == baselines.dense_search(dictionary, x)
            slow = timed(partial(baselines.dense_search, dictionary, x), 15)
            rows[f"one grid search, {name}"] = row | {"baseline": "dense dictionary", "baseline_s": slow}
        return rows

    def pencil(self) -> dict[str, Row]:
        h, noise = np.asarray(self.episode(self.scene("paper"))[0]), 10 ** (-PILOT_SNR_DB / 10)
        x = np.ascontiguousarray(np.fft.fft(h, axis=2, norm="ortho").reshape(HISTORY, -1).T)
        row = ours(lambda x: matrix_pencil(x, noise).at(HISTORY + np.arange(HORIZON)), x)
        slow = timed(partial(baselines.lapack_pencil, x, noise, HORIZON), 3)
        return {"the batched pencil": row | {"baseline": "NumPy with LAPACK", "baseline_s": slow}}

    def paths(self) -> dict[str, Row]:
        link, example = jax.device_put(self.scene().link()), self.episode(self.scene())[0]
        rows: dict[str, Row] = {}
        programs = {
            name: compile_for(partial(predict, horizon=HORIZON, method=name), example, link)
            for name in ("paths", "auto")
        }
        tracker = Tracker(HORIZON)
        for kind, scene in {"sparse": self.scene(), "dense": self.scene("paper")}.items():
            (h, future), longer = self.episode(scene), self.episode(scene, HISTORY + 8)[0]
            with threadpool_limits(1, "blas"):
                for name, (program, seconds) in programs.items():
                    run = timed(partial(program, h, link), 7 if kind == "sparse" else 3)
                    error = float(decibels(nmse(program(h, link).h, future))[-1])
                    rows[f"{name}, {kind}"] = {
                        "compile_s": seconds,
                        "run_s": run,
                        "peak_mb": peak_mb(),
                        "nmse_db": error,
                    }
                if jax.default_backend() == "cpu":
                    gflop, shares = profile(programs["paths"][0], h, link)
                    rows[f"paths, {kind}"] |= {"gflop_s": gflop / rows[f"paths, {kind}"]["run_s"][1], "shares": shares}
                start = time.perf_counter()
                state = jax.block_until_ready(tracker.start(longer[:HISTORY], link)[0])
                first = time.perf_counter() - start

                def follow(state: Any = state, samples: Any = tuple(longer[HISTORY:])) -> Any:
                    for sample in samples:
                        state, result = tracker.step(state, sample)
                    return result

                step = [seconds / 8 for seconds in timed(follow, 3)]
            afresh = {"baseline": "paths", "baseline_s": rows[f"paths, {kind}"]["run_s"]}
            rows[f"auto, {kind}"] |= afresh
            rows[f"one tracking step, {kind}"] = {"run_s": step, "peak_mb": peak_mb()} | afresh
            rows[f"one tracking step, {kind}"] |= {"compile_s": first} if kind == "sparse" else {}
        return rows

    def matmul(self) -> dict[str, Row]:
        size = 256 if self.quick else 2048
        a = jax.random.normal(jax.random.key(0), (size, size), jnp.complex64)
        row = ours(partial(jnp.matmul, precision="highest"), a, a)
        return {f"complex64 product of {size} x {size}": row | {"gflop_s": 8e-9 * size**3 / row["run_s"][1]}}

    def grid(self) -> dict[str, Row]:
        scene, paths = self.scene(), 2 if self.quick else 8
        search = partial(omp, grid=SphericalGrid.paper(), max_paths=paths)
        row = ours(search, self.episode(scene)[0], scene.link(), repeats=3)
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
            return {"wtmp predict, first call": first, "wtmp predict, later calls": {"run_s": timed(call, 3)}}

    def scaled(self, title: str, samples: int = HISTORY, **changes: Any) -> dict[str, Row]:
        scene = self.scene(**changes)
        h, future = self.episode(scene, samples)
        rows = {}
        for method in ("wtmp",) if self.quick else ("paths", "wtmp"):
            program, seconds = compile_for(partial(predict, horizon=HORIZON, method=method), h, scene.link())
            with threadpool_limits(1, "blas"):
                error = float(decibels(nmse(program(h, scene.link()).h, future))[-1])
                run = timed(partial(program, h, scene.link()), 1 if changes or samples > HISTORY else 5)
            rows[f"{method}, {title}"] = {"compile_s": seconds, "run_s": run, "peak_mb": peak_mb(), "nmse_db": error}
        return rows

    def users(self) -> dict[str, Row]:
        def forecast(h: Array, link: Link) -> Array:
            return predict(h, link, HORIZON, "linear" if self.quick else "paths").h

        scene, rows = self.scene(), {}
        for count in (1, 10):
            h = np.stack([self.episode(scene)[0]] * count)
            with threadpool_limits(1, "blas"):
                run = timed(partial(sharded_map, forecast, h, scene.link()), 3)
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
    others = [f"{row[key]:.1f}" if key in row else "" for key in ("compile_s", "peak_mb", "nmse_db", "gflop_s")]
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
