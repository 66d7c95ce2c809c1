"""How a piece of work is timed beside its baseline, and the channels that it works on."""

import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from common import HISTORY, HORIZON, PILOT_SNR_DB
from jax import Array
from threadpoolctl import threadpool_limits

from wtmp_jax.channel import Scenario, Street, add_noise, scenario

Row = dict[str, Any]
Rows = dict[str, Row]
Work = Callable[[], Any]
_TURN_S = 0.3


@dataclass(frozen=True)
class Bench:
    """The sizes of one run."""

    quick: bool

    def scene(self, name: str = "sparse", **changes: Any) -> Scenario:
        fixed_rays = isinstance(scenario(name), Street) or scenario(name).cdl
        tiny = {"columns": 16, "tones": 8} | ({} if fixed_rays else {"rays": 1})
        return scenario(name, **{"ue_slants_deg": (0.0,)} | (tiny if self.quick else {}) | changes)

    def count(self, full: int) -> int:
        return 1 if self.quick else full


def episode(scene: Scenario, samples: int = HISTORY, seed: int = 0) -> tuple[Array, Array]:
    """A noisy history and its true future."""
    keys = jax.random.split(jax.random.key(seed))
    h = scene.simulate(keys[0], samples + HORIZON)
    return add_noise(keys[1], h[:samples], PILOT_SNR_DB), h[samples:]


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


def once(work: Work) -> list[float]:
    """As `timed`, for work that can only be done once."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return [time.perf_counter() - start] * 3


def beside(run_s: list[float], baseline: str, baseline_s: list[float]) -> Row:
    return {"run_s": run_s, "baseline": baseline, "baseline_s": baseline_s}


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
    return row | beside(fast, baseline.name, slow)


def peak_mb(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
