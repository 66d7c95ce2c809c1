"""Plots in files, and tables as text, Markdown or LaTeX."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .._numerics import require
from .atomic import FilePath, check_output, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg")
_STYLES = "text", "markdown", "latex"
_LATEX = {letter: f"\\{letter}" for letter in "#$%&_{}"} | {letter: f"{{{letter}}}" for letter in "[]*"}
_LATEX |= {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "<": "$<$", ">": "$>$", "|": "$|$", "±": r"$\pm$"}
_LATEX |= {"“": "``", "”": "''", "é": r"\'e"}


def check_plot(path: FilePath, inputs: Sequence[FilePath | None] = ()) -> None:
    check_output(path, inputs)
    require(
        Path(path).suffix.lower() in _PICTURES, f"cannot write {path}: a plot's name must end in {', '.join(_PICTURES)}"
    )


def save_plot(figure: "Figure", path: FilePath) -> None:
    import matplotlib

    with replacing(path) as file, matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=max(110, figure.dpi))


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]


def print_table(rows: Sequence[Sequence[str]]) -> None:
    print("\n".join(_aligned(rows)))


def _as_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(text.split()))


def _as_latex(text: str) -> str:
    text = "".join(_LATEX.get(letter, letter) for letter in " ".join(text.split()))
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", text)


def typeset(rows: Sequence[Sequence[str]], notes: Sequence[str], style: str) -> str:
    """A table whose first row is its head. Every cell and note stays text."""
    require(style in _STYLES, f"style must be one of {', '.join(_STYLES)}, not {style!r}")
    if style == "text":
        return "\n".join([*map(str.rstrip, _aligned(rows)), "", *notes])
    if style == "markdown":
        lines = [f"| {' | '.join(map(_as_markdown, row))} |" for row in rows]
        return "\n".join(
            [lines[0], "| --- |" + " ---: |" * (len(rows[0]) - 1), *lines[1:], "", *map(_as_markdown, notes)]
        )
    head, *body = (" & ".join(map(_as_latex, row)) + r" \\" for row in rows)
    start = [
        r"% Needs \usepackage{booktabs}",
        r"\begin{table*}",
        r"\centering",
        rf"\caption{{{_as_latex(' '.join(notes))}}}",
    ]
    start += [rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}", r"\toprule", head, r"\midrule"]
    return "\n".join([*start, *body, r"\bottomrule", r"\end{tabular}", r"\end{table*}"])
