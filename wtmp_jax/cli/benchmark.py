"""Compare methods, your own too, on a fixed suite of simulated channels."""

import argparse
import functools
from pathlib import Path

from .._numerics import require
from ..comparison.runs import MOST_DROPS, benchmark
from ..comparison.suites import SUITES
from ..io import display, process
from ..io.atomic import check_output, replacing
from ..predictors import METHODS
from . import arguments, methods

_TABLES = {".md": "markdown", ".tex": "latex"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    usual = ", ".join(f"{suite.drops} for {name}" for name, suite in SUITES.items())
    add("suite", choices=SUITES, metavar="SUITE", help=", ".join(SUITES))
    names = functools.partial(add, nargs="+", action="extend", metavar="M")
    names("--methods", "--method", help=f"any of {', '.join(METHODS)}, or {methods.OWN} (default: the suite's)")
    names("--add", help="more methods, beside the suite's. In both flags, LABEL=M names the row")
    add(
        "--drops",
        type=arguments.whole(1, MOST_DROPS),
        metavar="N",
        help=f"channels of each case of the suite (default: {usual})",
    )
    add("--seed", type=arguments.seed, default=0, help="0, the default, gives the published tables; tune on others")
    add("--json", metavar="FILE", help="keeps every score, and is resumed from (default: benchmark-SUITE.json)")
    add("--plot", metavar="FILE", help=".png, .pdf or .svg (default: the JSON's name with -plot.png)")
    add("--table", metavar="FILE", help=".md or .tex (default: the JSON's name with -table.md)")
    add("--fresh", action="store_true", help="score these methods anew, instead of resuming")


def run(options: argparse.Namespace) -> None:
    path = options.json or f"benchmark-{options.suite}{f'-seed{options.seed}' * bool(options.seed)}.json"
    check_output(path)
    stem = Path(path).with_suffix("")
    plot, table = options.plot or f"{stem}-plot.png", options.table or f"{stem}-table.md"
    display.check_plot(plot)
    check_output(table)
    style = _TABLES.get(Path(table).suffix.lower())
    require(style, f"cannot write {table}: a table's name must end in {' or '.join(_TABLES)}")
    require(len({Path(x).resolve() for x in (path, plot, table)}) == 3, "--json, --plot and --table must differ")
    process.prepare()
    rows = methods.listed(options.methods, SUITES[options.suite].methods, options.add)
    chosen = {label: methods.named(name) for label, name in rows.items()}
    result = benchmark(options.suite, chosen, drops=options.drops, seed=options.seed, path=path, fresh=options.fresh)
    if result.best is not None:
        with replacing(table) as file:
            file.write(f"{result.table(style)}\n".encode())  # type: ignore[arg-type]
        display.save_plot(result.figure(), plot)
        print(f"{result}\n\nSaved {path}, {plot} and {table}")
    methods.report(result.failed, kept=result.best is not None)
