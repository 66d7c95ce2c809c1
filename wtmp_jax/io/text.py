"""Tables of numbers as people type them and as spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Callable
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._numerics import require
from .atomic import FilePath

_MOST_BYTES = 2**24
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NUMERAL = re.compile(r"['(]?\s*[-+−–]?\s*[.,]?\d[-+\d.,'’ eEdD]*\)?\s*(%|°|[cmµμ]?m)?")  # what is meant as a number
_MARKS = ".,"
_UNIT = re.compile(r"[(\[]?(|-|[cm]?m|wavelength)[)\]]?")
_SUMMARY = re.compile(r"(grand |sub)?total|sum|mean|average", re.IGNORECASE)
_COMMENT = re.compile(
    r"(?<!#)#(?!N/A|NV\b|[A-Z/0]+[!?]|#+\s*(?:[,;\t|]|$)).*|^\s*(```.*|#+\s*$)"
)  # but not #DIV/0! or ####


class Table(NamedTuple):
    header: list[str]  # in lower case, and empty unless the columns were chosen by it
    values: np.ndarray  # [row, column]


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:64]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # the code pages of Windows agree on the spaces and dashes that a number may hold
        return data.decode("cp1252", "replace")


def number(text: str) -> float | None:
    """A finite number with a decimal point or a decimal comma, or None."""
    text = unicodedata.normalize("NFKC", text).strip().replace("\N{MINUS SIGN}", "-").replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) and np.isfinite(float(text)) else None


def _spelt(cell: str, decimal: str) -> float | None:
    """With this decimal mark, thousands separators, and the signs of an accountant."""
    text = re.sub(r"^[−–]\s*", "-", cell.removeprefix("'").strip())
    text = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", text)
    other = re.escape(_MARKS.replace(decimal, ""))
    if grouped := re.match(rf"[-+]?[1-9]\d{{0,2}}([{other}'’ ])(\d{{2,3}}\1)*\d{{3}}(?!\d)", text):
        text = grouped[0].replace(grouped[1], "") + text[grouped.end() :]
    return None if re.search(other, text) else number(re.sub("[dD]", "e", text))


def _cells(line: str, delimiter: str) -> list[str]:
    cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rows(path: FilePath) -> tuple[list[str], dict[int, list[str]], str]:
    """The header, the cells by their line, and the delimiter."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    require(len(data) <= _MOST_BYTES, f"{path} is too large for a table: the limit is {_MOST_BYTES:,} bytes")
    text = unicodedata.normalize("NFKC", _decode(data)).replace("\x1a", "").replace("\0", "")
    lines = [(index, _COMMENT.sub("", line[:4096]).strip(" ")) for index, line in enumerate(text.splitlines(), 1)]
    lines = [(index, line) for index, line in lines if line.strip(',;|\t "')]
    require(lines, f"{path} is empty")
    last = re.sub(r'"[^"]*"', "0", lines[-1][1].strip())
    spaced = re.search(r"\d +[-+.\d]", last) and not re.search(r", | ,", last)
    delimiter = next((mark for mark in ";\t|" if mark in last), " " if spaced else ",")

    header: list[str] = []
    rows: dict[int, list[str]] = {}
    for index, line in lines:
        cells = _cells(line, delimiter)
        if rows and _SUMMARY.fullmatch(next(filter(None, cells), "").rstrip(":")):
            continue
        if rows or 2 * sum(bool(_NUMERAL.fullmatch(cell)) for cell in cells) >= max(sum(map(bool, cells)), 1):
            rows[index] = cells
        elif header and all(_UNIT.fullmatch(cell.casefold()) for cell in cells):
            units = (cell.casefold().strip("()[]-") for cell in cells)
            header = [f"{name} ({unit})" if unit else name for name, unit in zip_longest(header, units, fillvalue="")]
        else:
            header = [cell.casefold() for cell in cells]
    require(rows, f"{path} holds no rows of numbers")
    if delimiter == " ":  # a unit belongs to the name before it
        header = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", " ".join(header))
    return header, rows, delimiter


def read_table(path: FilePath, wanted: Callable[[str], bool], labels: Callable[[str], bool]) -> Table:
    """The numbers of a CSV or text file. Titles, comments after #, empty rows and totals are skipped.

    If the header names two `wanted` columns, those are read, with any of `labels`, whose words get numbers.
    Otherwise all columns that hold a number are. A cell there is read or refused, and never passed over.
    """
    header, rows, delimiter = _rows(path)
    if named := sum(map(wanted, header)) >= 2:
        kept = [i for i, name in enumerate(header) if wanted(name) or labels(name)]
    else:
        kept = sorted({i for cells in rows.values() for i, cell in enumerate(cells) if _NUMERAL.fullmatch(cell)})
    for index, cells in rows.items():
        require(
            not named or not any(map(_NUMERAL.fullmatch, cells[len(header) :])),
            f"{path}, line {index}: {delimiter.join(cells)!r} has more cells than the header; "
            "a number with a thousands separator or a decimal comma needs quotes",
        )
        for i in kept:
            require(i < len(cells) and cells[i], f"{path}, line {index}: column {i + 1} has no value")
    words = [i for i in kept if named and not wanted(header[i])]
    cells = [row[i] for row in rows.values() for i in kept if i not in words]
    # The decimal marks that some cell allows alone. Without any, the delimiter hints at the locale.
    marks = {own[0] for cell in cells if len(own := [m for m in _MARKS if _spelt(cell, m) is not None]) == 1}

    def value(index: int, cell: str) -> float:
        readings = {mark: x for mark in _MARKS if (x := _spelt(cell, mark)) is not None}
        require(readings, f"{path}, line {index}: {cell!r} is not a number")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        plain = "." if "." in cell else ","
        likely = marks or ({plain} if plain == "." or delimiter == ";" else set())
        require(
            len(likely) == 1 and (likely == {"."} or plain == "," or delimiter != ","),
            f"{path}, line {index}: {cell!r} may have a thousands separator or a decimal mark; save it ungrouped",
        )
        return readings[next(iter(likely))]

    def column(i: int) -> list[float]:
        if i in words and any(number(row[i]) is None for row in rows.values()):
            return np.unique([row[i].casefold() for row in rows.values()], return_inverse=True)[1].tolist()  # type: ignore[no-any-return]
        return [value(index, row[i]) for index, row in rows.items()]

    return Table([header[i] for i in kept] if named else [], np.array([column(i) for i in kept], float).T)
