"""Holds every method, a gradient, the tracker and the simulator on the default device against the CPU. Then times
`paths` and `auto` on 1, 16 and 256 channels.

The CPU's results come from other processes. The JSON is rewritten after each part, and the run stops at its time
limit. The exit status is 1 if a part failed or was not reached.
"""

import argparse
import functools
import json
import multiprocessing
import os
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from wtmp_jax import Auto, Paths, Tracker, predict
from wtmp_jax._cores import cores, make_room
from wtmp_jax.channel import Scenario, add_noise, scenario
from wtmp_jax.evaluation import nmse
from wtmp_jax.io.atomic import check_output, replacing
from wtmp_jax.io.process import prepare
from wtmp_jax.predictors import METHODS

HISTORY, HORIZON, SNR_DB = 16, 8, 20.0
_SAME_DB = {"simulator": -60.0, "gradient": -20.0}  # the most by which a result may differ from the CPU's
_SAME_FORECAST_DB, _WORSE_DB = -30.0, 1.0  # the same for a forecast, and what it may lose against the truth
_SLOW_TO_COMPILE = ("motion", "visibility", "squint", "antenna_gains", "filter", "sample_offsets", "outliers")
_REPEATS, _ENOUGH_S = 3, 5.0  # a timing ends after so many runs, or so long
_COMPILING = 0.7  # of the time limit; after that, what is ready is timed beside what still compiles

Row = dict[str, Any]


class Case(NamedTuple):
    scene: Scenario
    paths: Paths  # for whole programs, which would otherwise hold the engine for free signatures too
    counts: tuple[int, ...]

    @classmethod
    def of(cls, quick: bool) -> "Case":
        if quick:
            paths = Paths(max_paths=32, without=("signatures", *_SLOW_TO_COMPILE))
            return cls(scenario("sparse", columns=16, rows=1, tones=8, clusters=2), paths, (1, 2))
        return cls(scenario("sparse", columns=128, tones=32), Paths(without=("signatures",)), (1, 16, 256))

    def method(self, name: str) -> Any:
        return {"paths": self.paths, "auto": Auto(paths=self.paths)}.get(name, name)


def drawn(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """[channel, time, ue, bs, subcarrier]: noisy histories, and their futures."""
    clean = [case.scene.simulate(jax.random.key(k), HISTORY + HORIZON) for k in range(max(case.counts))]
    noisy = [add_noise(jax.random.key(len(clean) + k), x[:HISTORY], SNR_DB) for k, x in enumerate(clean)]
    return np.stack(noisy), np.stack([x[HISTORY:] for x in clean])


def result_of(name: str, case: Case, h: np.ndarray, future: np.ndarray) -> np.ndarray:
    link = case.scene.link()
    if name == "simulator":
        return np.asarray(case.scene.simulate(jax.random.key(0), HISTORY))
    if name == "tracker":
        tracker = Tracker(HORIZON, case.paths)
        state, _ = tracker.start(h[:-1], link)
        return np.asarray(tracker.step(state, h[-1])[1].h)
    if name == "gradient":
        few = Paths(max_paths=32, without=case.paths.without)
        return np.asarray(jax.jit(jax.grad(lambda x: nmse(predict(x, link, HORIZON, few).h, future / 2).mean()))(h))
    return np.asarray(predict(h, link, HORIZON, case.method(name)).h)


def apart_db(found: np.ndarray, reference: np.ndarray) -> float:
    """A NaN counts as very far, and an exact match as -300 dB."""
    ratio = np.sum(np.abs(found - reference.astype(complex)) ** 2) / np.sum(np.abs(reference) ** 2)
    return round(float(10 * np.log10(np.clip(np.nan_to_num(ratio, nan=np.inf), 1e-30, 1e30))), 1)


def compared(name: str, found: np.ndarray, on_cpu: np.ndarray, future: np.ndarray) -> Row:
    apart = apart_db(found, on_cpu)
    if name in _SAME_DB:
        return {"ok": apart < _SAME_DB[name], "from_cpu_db": apart}
    error, cpu_error = apart_db(found, future), apart_db(on_cpu, future)
    ok = apart < _SAME_FORECAST_DB and error < cpu_error + _WORSE_DB
    return {"ok": ok, "from_cpu_db": apart, "nmse_db": error, "cpu_nmse_db": cpu_error}


def program(name: str, case: Case, h: np.ndarray) -> tuple[Callable[[Array], Array], float | None]:
    """For h[channel, ...], and the seconds that it took to compile. One channel is predicted outside `jit`."""
    link, start = case.scene.link(), time.monotonic()

    def forecast(history: Array) -> Array:
        return predict(history, link, HORIZON, case.method(name)).h

    if len(h) == 1:
        return lambda x: forecast(x[0])[None], None
    return jax.jit(jax.vmap(forecast)).lower(h).compile(), round(time.monotonic() - start, 1)


class Report:
    """The parts so far, in a file that is whole at every moment."""

    def __init__(self, path: Path, setup: Row, names: list[str]) -> None:
        self.path, self.setup, self.lock = path, setup, threading.Lock()
        self.parts: dict[str, Row] = {name: {"ok": False, "error": "not reached in time"} for name in names}
        self.save()

    def save(self) -> None:
        with replacing(self.path) as file:
            file.write(json.dumps({"setup": self.setup, "parts": self.parts}, indent=1).encode())

    def add(self, name: str, part: Callable[[], Row]) -> None:
        """A part that raises costs no other."""
        try:
            row = part()
        except Exception as error:
            traceback.print_exc()
            row = {"ok": False, "error": f"{type(error).__name__}: {error}"[:1000]}
        with self.lock:
            self.parts[name] = row
            self.save()
            print(f"{name}: {json.dumps(row)}", flush=True)

    def end(self) -> None:
        """Ends the process, since neither a compiler nor a device can be interrupted."""
        with self.lock:
            wrong = [name for name, row in self.parts.items() if not row["ok"]]
            print(f"Saved {self.path}. Failed or not reached: {'; '.join(wrong) or 'none'}", flush=True)
            for child in multiprocessing.active_children():
                child.kill()
            os._exit(bool(wrong))


def _answer(pipe: Connection, function: Callable[..., Any], *arguments: Any) -> None:
    jax.config.update("jax_platforms", "cpu")
    prepare()
    pipe.send(function(*arguments))


def on_cpu(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a process that never sees the accelerator. If that fails, it prints why, and this raises `EOFError`."""
    ours, theirs = multiprocessing.Pipe(duplex=False)
    with theirs:
        multiprocessing.get_context("spawn").Process(target=_answer, args=(theirs, function, *arguments)).start()
    return ours.recv()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, default=Path("device_check.json"), help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="a tiny size: shows that it runs, and no more")
    parser.add_argument("--limit-s", type=float, default=450, help="when to stop (default: %(default)s)")
    options, start = parser.parse_args(), time.monotonic()
    check_output(options.json)
    make_room(cores())
    prepare()
    case, device = Case.of(options.quick), jax.devices()[0]
    checks = ["simulator", *METHODS, "tracker", "gradient"]
    timings = {f"{name} on {count}": (name, count) for count in case.counts for name in ("paths", "auto")}
    shape = [HISTORY, 1, case.scene.columns * case.scene.rows, case.scene.tones]
    setup = {"device": device.device_kind, "jax": jax.__version__, "cores": cores(), "quick": options.quick}
    report = Report(options.json, setup | {"history": shape, "horizon": HORIZON}, [*checks, *timings])
    timer = threading.Timer(options.limit_s - (time.monotonic() - start), report.end)
    timer.daemon = True
    timer.start()

    histories, futures = on_cpu(drawn, case)
    first = case, histories[0], futures[0]
    cpu = ThreadPoolExecutor(max(1, cores() // 4))
    references = {name: cpu.submit(on_cpu, result_of, name, *first) for name in checks}
    compilers = ThreadPoolExecutor(max(1, cores() // 2))
    gradient = compilers.submit(result_of, "gradient", *first)
    programs = {key: compilers.submit(program, name, case, histories[:n]) for key, (name, n) in timings.items()}

    def check(name: str) -> Row:
        found = gradient.result() if name == "gradient" else result_of(name, *first)
        return compared(name, found, references[name].result(), futures[0])

    def timed(key: str) -> Row:
        (name, count), (run, compile_s) = timings[key], programs[key].result()
        h, busy, times = jax.device_put(histories[:count]), not all(x.done() for x in pending), []
        for _ in range(_REPEATS):
            begun = time.monotonic()
            found = run(h).block_until_ready()
            times.append(time.monotonic() - begun)
            if sum(times) > _ENOUGH_S:
                break
        row = compared(name, np.asarray(found[0]), references[name].result(), futures[0])
        row |= {"mean_nmse_db": apart_db(np.asarray(found), futures[:count]), "compile_s": compile_s}
        return row | {"run_s": np.round(times, 4).tolist(), "channels_a_second": count / min(times), "busy": busy}

    for name in checks[:-1]:
        report.add(name, functools.partial(check, name))
    # Its program is the largest, and the timings must not wait for it.
    last = threading.Thread(target=report.add, args=("gradient", functools.partial(check, "gradient")))
    last.start()
    pending: list[Future[Any]] = [gradient, *programs.values()]
    wait(pending, _COMPILING * options.limit_s - (time.monotonic() - start))
    for key in timings:
        report.add(key, functools.partial(timed, key))
    last.join()
    report.end()


if __name__ == "__main__":
    main()
