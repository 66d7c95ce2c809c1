"""Plots in files, and tables on standard output."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .._numerics import require
from .atomic import FilePath, check_output, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg")


def check_plot(path: FilePath, inputs: Sequence[FilePath | None] = ()) -> None:
    check_output(path, inputs)
    require(
        Path(path).suffix.lower() in _PICTURES, f"cannot write {path}: a plot's name must end in {', '.join(_PICTURES)}"
    )


def save_plot(figure: "Figure", path: FilePath) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=110)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]))
