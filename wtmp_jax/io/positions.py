"""Reads a table of element positions. Its header is understood, or the column that is not is named."""

import re
from typing import NamedTuple

import numpy as np

from .._numerics import require
from .atomic import FilePath
from .numerals import is_numeral, number
from .table import Table, read_table

_FILLER = r"pos|position|coord|coordinate|loc|location|offset|axis|ant|bs|[cm]?m"
_AXIS = re.compile(rf"(?:{_FILLER})?([xyz])(?:{_FILLER})?")
_SYNONYMS = {"height": "z", "slant": "pol"}
_POLARISATION = re.compile(r"pol(ar\w*)?")
_COUNTER = re.compile(r"ant(enna)?|el(em(ent)?)?|port|chain|row|col(umn)?|id|idx|index|i|n|no|nr|num(ber)?|name|label")
_NOT_A_PLACE = {"deg", "degrees", "rad", "°", "err", "error", "std", "tol", "tolerance", "rot", "rotation", "tilt"}
_UNITS = {
    "m": r"m|met(re|er)s?",
    "cm": r"[xyz]?cm|centimet(re|er)s?",
    "mm": r"[xyz]?mm|millimet(re|er)s?",
    "wavelength": r"wavelengths?|lambdas?|λ",
}
_OTHER_UNIT = re.compile(r"[uμndk]m|microns?|inch(es)?|ft|feet|mils?")


class Positions(NamedTuple):
    places: np.ndarray  # [element, 3], or its transpose if the table has no header
    polarization: np.ndarray | None
    unit: str | None


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|°", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _roles(name: str) -> set[str]:
    """Which of x, y, z and pol the name of a column speaks of."""
    words = _words(name)
    if any(map(_POLARISATION.fullmatch, words)):
        return {"pol"}
    return set() if _NOT_A_PLACE.intersection(words) else {axis[1] for word in words if (axis := _AXIS.fullmatch(word))}


def _header(table: Table) -> list[str]:
    """The line that names the columns, or nothing. A title names no two axes, and does not cover the rows."""
    numeric = table.numeric_columns

    def covers(names: list[str]) -> bool:
        return numeric[-1] < len(names) <= table.width and sum(map(bool, names)) >= min(len(numeric), 2)

    def names_axes(names: list[str]) -> bool:
        return sum(len(_roles(name)) == 1 for name in names) >= 2

    named = [*filter(names_axes, [*filter(covers, table.comments), *table.headings])]
    header = (named or [*filter(covers, table.headings)] or [[]])[-1]
    stems = {re.sub(rf"(?<!\d){k + 1}$", "", name) for k, name in enumerate(header)}
    return [] if len(header) > 1 and len(stems) == 1 and not named else header  # as MATLAB's Var1, Var2, Var3


def _columns(table: Table, header: list[str]) -> dict[str, int]:
    found: dict[str, int] = {}
    for i, name in enumerate(header):
        roles = _roles(name)
        require(len(roles) < 2, f"the column {name!r} of {table.path} could be {' or '.join(sorted(roles))}")
        for role in roles:
            other = header[found.setdefault(role, i)]
            require(found[role] == i, f"the columns {other!r} and {name!r} of {table.path} could each be {role}")
    for i, name in enumerate(header):
        words = set(_words(name))
        for word in words & _SYNONYMS.keys() if i not in found.values() and not _NOT_A_PLACE & words else ():
            found.setdefault(_SYNONYMS[word], i)
    # Beside x, y and z, another column cannot be a coordinate.
    for i in () if {*"xyz"} <= found.keys() else table.numeric_columns:
        words = set(_words(header[i]))
        require(
            i in found.values() or (all(map(_COUNTER.fullmatch, words)) if words else i == 0),
            f"the column {header[i]!r} of {table.path} is not understood; name the coordinates x, y and z, or "
            "remove that column",
        )
    require(found.keys() & {*"xyz"}, f"no column of {table.path} is named x, y or z")
    return found


def _unit(path: FilePath, names: list[str]) -> str | None:
    units = set()
    for name in names:
        words = _words(name)
        known = {unit for unit, spelling in _UNITS.items() if any(re.fullmatch(spelling, word) for word in words)}
        other = any(map(_OTHER_UNIT.fullmatch, words)) or re.search(r"/\s*\d", name)
        require(
            not other and (known or not (re.search(r"[(\[].+[)\]]", name) or words[-1] == "in")),
            f"the unit of the column {name!r} of {path} is not understood; use m, cm, mm or wavelength",
        )
        units |= known
    require(len(units) < 2, f"the columns of {path} are in different units")
    return units.pop() if units else None


def read_positions(path: FilePath, unit: str | None) -> Positions:
    """From columns that are named x, y, z and pol, or are in that order. A given `unit` wins over the header's."""
    table = read_table(path)
    if not (header := _header(table)):
        values = np.transpose(table.numbers(table.numeric_columns))
        unit = unit or _unit(path, list(table.units.values()))
        if values.shape[1] == 4 and len(values) != 3:
            return Positions(values[:, :3], values[:, 3], unit)
        return Positions(values, None, unit)
    for line, cells in table.rows.items():
        require(
            not any(map(is_numeral, cells[len(header) :])),
            f"{path}, line {line}: {table.delimiter.join(cells)!r} has more cells than the header has columns; "
            "a number with a thousands separator or a decimal comma needs quotes",
        )
    columns, labels = _columns(table, header), None
    if "pol" in columns:
        cells = table.cells(columns.pop("pol"))
        numeric = [number(cell) for cell in cells]
        labels = np.array([cell.casefold() for cell in cells] if None in numeric else numeric)
    places = np.zeros((len(table.rows), 3))
    places[:, ["xyz".index(axis) for axis in columns]] = np.transpose(table.numbers(list(columns.values())))
    names = [f"{header[i]} {table.units.get(i, '')}".strip() for i in columns.values()]
    return Positions(places, labels, unit or _unit(path, names))
