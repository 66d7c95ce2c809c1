"""Puts each suite's table into docs/benchmarks.md, and draws its figure, from its result file in docs/figures."""

import argparse
import re
from pathlib import Path

from wtmp_jax import Comparison
from wtmp_jax.comparison.suites import SUITES
from wtmp_jax.io.display import save_plot

DOCS = Path(__file__).parents[1] / "docs"


def with_tables(page: str) -> str:
    for name in SUITES:
        start, table = f"<!-- {name} -->\n", Comparison.load(DOCS / f"figures/suite-{name}.json").table("markdown")
        before, after = re.split(f"{start}.*?(?=<!-- end -->)", page, flags=re.DOTALL)
        page = f"{before}{start}{table}\n{after}"
    return page


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    path = DOCS / "benchmarks.md"
    path.write_text(with_tables(path.read_text("utf-8")), "utf-8")
    for name in SUITES:
        save_plot(Comparison.load(DOCS / f"figures/suite-{name}.json").figure(), DOCS / f"figures/suite-{name}.png")
