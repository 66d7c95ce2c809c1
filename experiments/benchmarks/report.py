"""A result file as a Markdown table, and that table's place in a page."""

import re
from typing import Any

from .timing import Row

_TABLE = re.compile(r"^\| work \| time \|.*\n(?:\|.*\n)+", re.MULTILINE)


def _time(times: list[float]) -> str:
    unit, scale = ("s", 1) if times[1] >= 1 else ("ms", 1e3)
    low, median, high = (f"{float(f'{scale * time:.3g}'):g}" for time in times)
    return f"{median} {unit}" + (f" ({low} to {high})" if low != high else "")


def _cells(name: str, row: Row) -> list[str]:
    baseline = ratio = ""
    if "baseline" in row:
        factor = row["run_s"][1] / row["baseline_s"][1]
        baseline = f"{row['baseline']}, {_time([row['baseline_s'][1]] * 3)}"
        ratio = f"{factor:.1f}× as long" if factor >= 1 else f"{1 / factor:.1f}× as fast"
    notes = [f"{row['gflop_s']:.0f} GFLOP/s"] if "gflop_s" in row else []
    notes += [f"{kind} {share:.0%}" for kind, share in row.get("shares", {}).items() if share >= 0.03]
    compiling = f"{row['compile_s']:.1f} s" if "compile_s" in row else ""
    memory = f"{row['peak_mb'] / 2**10:.1f} GB" if "peak_mb" in row else ""
    return [name, _time(row["run_s"]), baseline, ratio, compiling, memory, ", ".join(notes)]


def table(results: dict[str, Any]) -> str:
    head = ["work", "time", "baseline", "ratio", "compile", "peak memory", "profile"]
    rows = [_cells(name, row) for part in results["parts"].values() for name, row in part.items()]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (head, ["---"] * len(head), *rows))


def with_table(page: str, results: dict[str, Any]) -> str:
    """The page with its table of times made anew."""
    new, found = _TABLE.subn(lambda _: table(results), page)
    if found != 1:
        raise ValueError(f"the page must have one table that starts '| work | time |', not {found}")
    return new
