"""Numbers as people type them and as spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

from .._numerics import require

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NUMERAL = re.compile(r"['(]?\s*[-+−–]?\s*[.,]?\d[-+\d.,'’ eEdD]*\)?\s*(%|°|[cmµμ]?m)?")
_MARKS = ".,"


def is_numeral(cell: str) -> bool:
    """Whether the cell is meant as a number. It may still be one that cannot be read."""
    return bool(_NUMERAL.fullmatch(cell))


def number(text: str) -> float | None:
    """A finite number with a decimal point or a decimal comma, or None."""
    text = unicodedata.normalize("NFKC", text).strip().replace("\N{MINUS SIGN}", "-").replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) and math.isfinite(float(text)) else None


def _spelt(cell: str, decimal: str) -> float | None:
    """With this decimal mark, thousands separators, and the signs of an accountant."""
    text = re.sub(r"^[−–]\s*", "-", cell.removeprefix("'").strip())
    text = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", text)
    other = re.escape(_MARKS.replace(decimal, ""))
    if grouped := re.match(rf"[-+]?[1-9]\d{{0,2}}([{other}'’ ])(\d{{2,3}}\1)*\d{{3}}(?!\d)", text):
        text = grouped[0].replace(grouped[1], "") + text[grouped.end() :]
    return None if re.search(other, text) else number(re.sub("[dD]", "e", text))


def _readings(cell: str) -> dict[str, float]:
    return {mark: x for mark in _MARKS if (x := _spelt(cell, mark)) is not None}


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that some cell allows alone."""
    return {mark for cell in cells if len(readings := _readings(cell)) == 1 for mark in readings}


def value(cell: str, marks: set[str], delimiter: str, where: str) -> float:
    """The `marks` of its table decide a cell such as 2,500. Without any, the delimiter hints at the locale."""
    readings = _readings(cell)
    require(readings, f"{where}: {cell!r} is not a number")
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    plain = "." if "." in cell else ","
    likely = marks or ({plain} if plain == "." or delimiter == ";" else set())
    require(
        len(likely) == 1 and (likely == {"."} or plain == "," or delimiter != ","),
        f"{where}: {cell!r} may have a thousands separator or a decimal mark; save it ungrouped",
    )
    return readings[next(iter(likely))]
