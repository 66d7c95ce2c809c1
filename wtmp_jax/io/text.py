"""Tables of numbers as people type them and as spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._numerics import require
from .atomic import FilePath

_MOST_BYTES = 2**24
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

_COMMENT = re.compile(r"#(?!N/A|NV\b|[A-Z/0]+[!?]).*|^\s*```.*")  # but not a spreadsheet's error, such as #DIV/0!


class Table(NamedTuple):
    header: list[str]  # in lower case, and empty if the file has none
    values: np.ndarray  # [row, column]


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:64]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    return data.decode("utf-8-sig", "replace")  # a legacy code page can only spoil a title


def number(text: str) -> float | None:
    """A finite number with a decimal point or a decimal comma, or None."""
    text = unicodedata.normalize("NFKC", text).strip().replace("\N{MINUS SIGN}", "-").replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) and np.isfinite(float(text)) else None


def _cells(line: str, delimiter: str) -> list[str]:
    cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_table(path: FilePath) -> Table:
    """The numbers of a CSV or text file. Titles above them, comments after # and empty rows are skipped."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    require(len(data) <= _MOST_BYTES, f"{path} is too large for a table: the limit is {_MOST_BYTES:,} bytes")
    text = unicodedata.normalize("NFKC", _decode(data)).replace("\x1a", "").replace("\0", "")
    lines = [(index, _COMMENT.sub("", line[:4096]).strip()) for index, line in enumerate(text.splitlines(), 1)]
    lines = [(index, line) for index, line in lines if line.strip(',;|\t "')]
    require(lines, f"{path} is empty")
    last = lines[-1][1]
    spaced = re.search(r"\d +[-+.\d]", last) and not re.search(r", | ,", last)
    delimiter = next((mark for mark in ";\t|" if mark in last), " " if spaced else ",")

    header: list[str] = []
    rows: dict[int, list[str]] = {}
    for index, line in lines:
        cells = _cells(line, delimiter)
        if rows or 2 * sum(number(cell) is not None for cell in cells) >= max(sum(map(bool, cells)), 1):
            rows[index] = cells
        else:
            header = [cell.casefold() for cell in cells]
    require(rows, f"{path} holds no rows of numbers")
    return _numeric_columns(path, header, rows)


def _numeric_columns(path: FilePath, header: list[str], rows: dict[int, list[str]]) -> Table:
    """Leave out the columns without any number, such as names and notes. The others must be whole."""
    kept = sorted({i for cells in rows.values() for i, cell in enumerate(cells) if number(cell) is not None})
    for index, cells in rows.items():
        for i in kept:
            require(i < len(cells) and cells[i], f"{path}, line {index}: column {i + 1} has no value")
            require(number(cells[i]) is not None, f"{path}, line {index}: {cells[i]!r} is not a number")
    values = np.array([[number(cells[i]) for i in kept] for cells in rows.values()], float)
    return Table([header[i] for i in kept] if len(header) > kept[-1] else [], values)
