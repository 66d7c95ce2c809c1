"""Where a compiled program spends its time on the CPU, and how much arithmetic its matrix products do."""

import math
import re
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*)")
_CONTAINERS = ("while", "conditional", "call")


def _dimensions(shape: str) -> list[int]:
    return [int(size) for size in re.findall(r"\d+", shape.partition("[")[2].partition("]")[0])]


def _operations(hlo: str) -> dict[str, tuple[str, int]]:
    """The kind of each instruction, and the real floating-point operations of its matrix products."""
    shapes: dict[str, str] = {}
    inside: Counter[str] = Counter()
    found, computation = {}, ""
    for line in hlo.splitlines():
        if header := re.match(r"(?:ENTRY )?%(\S+) \(", line):
            computation = header[1]
        if not (match := _INSTRUCTION.match(line)):
            continue
        name, shapes[match[1]], code, rest = match.groups()
        flops = inside[called[1]] if (called := re.search(r"calls=%([^\s,]+)", rest)) else 0
        if code == "dot":
            left = _dimensions(shapes[re.findall(r"%([^\s,)]+)", rest)[0]])
            axes = re.findall(r"\d+", rest.partition("lhs_contracting_dims={")[2].partition("}")[0])
            flops = math.prod(_dimensions(shapes[name]) + [left[int(axis)] for axis in axes])
            flops *= 8 if shapes[name].startswith("c") else 2
        inside[computation] += flops
        kinds = {"custom-call": "LAPACK", "fft": "FFT", "copy": "copies", "concatenate": "copies"}
        if code not in _CONTAINERS:
            found[name] = "matrix products" if flops else kinds.get(code, "elementwise"), flops
    return found


def profile(program: Any, work: Callable[[], Any]) -> tuple[float, dict[str, float]]:
    """While `work` runs `program`: the GFLOP in matrix products, and each kind of kernel's share of the kernel time."""
    operations, flops = _operations(program.as_text()), 0
    times: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(work())
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        for event in (event for plane in trace.planes for line in plane.lines for event in line.events):
            if event.name in operations:
                times[operations[event.name][0]] += int(event.duration_ns)
                flops += operations[event.name][1]
    return flops / 1e9, {kind: time / times.total() for kind, time in times.most_common()}
