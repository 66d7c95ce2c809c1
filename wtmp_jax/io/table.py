"""The cells of a CSV or text table, without its titles, comments, empty rows and totals."""

import csv
import math
import re
import unicodedata
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from charset_normalizer import from_bytes

from .._notice import InputError
from .._numerics import require
from . import numerals
from .atomic import FilePath

_MOST_BYTES = 2**24
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "latin_1"]  # likeliest first: numbers hint at no language
_UNIT = re.compile(r"[(\[].*[)\]]|-?|[cmμu]?m|in|inch(es)?|ft|wavelengths?|lambda|λ", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand |sub)?total|sum|mean|average):?", re.IGNORECASE)
# Not the errors #N/A, #DIV/0! and ####, nor the labels "Element #" and "Port #3".
_COMMENT = re.compile(r"^\s*(```|#\d|#+\s*$).*|(?<!#)#(?!N/A|NV\b|[A-Z/0]+[!?]|\d|#*\s*(?:[,;\t|]|$)).*")


class Table(NamedTuple):
    path: FilePath
    delimiter: str
    headings: list[list[str]]  # the lines of text above the numbers
    comments: list[list[str]]  # those above the numbers; `np.savetxt` writes its header as one
    rows: dict[int, list[str]]  # by their line
    units: dict[int, str]  # by the column whose cells were all written with it

    def cells(self, column: int) -> list[str]:
        for line, row in self.rows.items():
            require(column < len(row) and row[column], f"{self.path}, line {line}: column {column + 1} has no value")
        return [row[column] for row in self.rows.values()]

    def numbers(self, columns: list[int]) -> list[list[float]]:
        """[column][row]. A cell is read or refused, and never passed over."""
        cells = [self.cells(column) for column in columns]
        marks = numerals.decimal_marks(cell for column in cells for cell in column)
        places = [f"{self.path}, line {line}" for line in self.rows]
        return [
            [numerals.value(cell, marks, self.delimiter, place) for cell, place in zip(column, places, strict=True)]
            for column in cells
        ]

    @property
    def width(self) -> int:
        return max(map(len, self.rows.values()))

    @property
    def numeric_columns(self) -> list[int]:
        return sorted({i for row in self.rows.values() for i, cell in enumerate(row) if numerals.is_numeral(cell)})


def _lines(path: FilePath) -> list[str]:
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    require(len(data) <= _MOST_BYTES, f"{path} is too large for a table: the limit is {_MOST_BYTES:,} bytes")
    readings = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
    text = min(readings, key=lambda reading: _ENCODINGS.index(reading.encoding), default="")
    return [line[:4096] for line in re.sub("[\0\x1a]", "", unicodedata.normalize("NFKC", str(text))).splitlines()]


def _delimiter(lines: list[str]) -> str:
    """From the last row of numbers, as titles and notes may hold any mark."""
    bare = (re.sub(r'"[^"]*"', "0", line.strip()) for line in reversed(lines))
    last = next((line for line in bare if len(re.findall(r"[\d.]+", line)) > 1), "")
    spaced = re.search(r"\d +[-+.\d]", last) and not re.search(r", | ,", last)
    return next((mark for mark in ";\t|" if mark in last), " " if spaced else ",")


def _names(text: str) -> list[str]:
    """Its words, where a unit in brackets belongs to the word before it."""
    return re.findall(r"[^\s,;|(\[]+(?:\s*[(\[][^)\]]*[)\]])?", text)


def _take_units_off(table: Table) -> None:
    for column in table.numeric_columns:
        rows = [row for row in table.rows.values() if column < len(row) and row[column] != "0"]
        parts = [re.fullmatch(r"(.*[\d.)]) ?([cm]?m)", row[column]) for row in rows]
        if len(units := {part and part[2] for part in parts}) == 1 and (unit := units.pop()):
            table.units[column] = unit
            for row in rows:
                row[column] = row[column].removesuffix(unit).strip()


def read_table(path: FilePath) -> Table:
    lines = _lines(path)
    bare = [_COMMENT.sub("", line).strip(" ") for line in lines]
    table = Table(path, _delimiter(bare), [], [], {}, {})
    reader = csv.reader(bare, delimiter=table.delimiter, skipinitialspace=True)
    try:
        records = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from error
    for line, cells in records:
        filled = list(filter(None, cells))
        if not table.rows and not bare[line - 1]:
            table.comments.append(_names(lines[line - 1].lstrip("# ")))
        if not filled or (table.rows and _SUMMARY.fullmatch(filled[0])):
            continue
        if table.rows or 2 * sum(map(numerals.is_numeral, cells)) >= len(filled):
            table.rows[line] = cells
        elif table.headings and all(map(_UNIT.fullmatch, cells)):
            pairs = zip_longest(table.headings[-1], (cell.strip("()[]-") for cell in cells), fillvalue="")
            table.headings[-1] = [f"{name} ({unit})" if unit else name for name, unit in pairs]
        else:
            table.headings.append(_names(" ".join(cells)) if table.delimiter == " " else cells)
    require(table.rows, f"{path} holds no rows of numbers; a spreadsheet must be saved as CSV")
    _take_units_off(table)
    return table
