"""HDF5 files: plain ones, and those of MATLAB and Octave, which both store their axes in reverse."""

from functools import partial
from typing import Any

import h5py
import numpy as np

from .stored import OBJECT, Node, Packets, RefusedError, Variable, flattened


def _values(item: h5py.Dataset) -> np.ndarray:
    if item.external or item.is_virtual:
        raise RefusedError("its values lie in another file")
    return np.asarray(item[()])


def _word(value: Any) -> str:
    return value.decode(errors="replace").rstrip("\0") if isinstance(value, bytes) else str(value)


def _reversed(item: h5py.Dataset, text: bool) -> Variable:
    if text:
        return Variable("", (), lambda: "".join(map(chr, _values(item).ravel())))
    return Variable("", item.shape[::-1], lambda: _values(item).T)


def _members(group: h5py.Group) -> dict[str, Any]:
    """Without links to elsewhere, and MATLAB's own bookkeeping."""
    own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return {name: group[name] for name in own if not name.startswith("#")}


def _matlab(item: Any) -> Node:
    kind = _word(item.attrs.get("MATLAB_class", ""))
    if "MATLAB_object_decode" in item.attrs or "MATLAB_sparse" in item.attrs:
        return OBJECT
    if isinstance(item, h5py.Group):
        return {name: _matlab(member) for name, member in _members(item).items()}
    if item.attrs.get("MATLAB_empty") or item.shape is None:
        return Variable("", (0,), list)
    if h5py.check_dtype(ref=item.dtype):  # a cell array, or one field of a struct array
        references = _values(item).T
        return Packets(references.shape, [_matlab(item.file[each]) for each in references.ravel()])
    return _reversed(item, kind == "char")


def _octave(group: Any) -> Node:
    if not isinstance(group, h5py.Group) or "type" not in group or "value" not in group:
        return OBJECT
    kind, value = _word(_values(group["type"]).item()), group["value"]
    if "OCTAVE_EMPTY_MATRIX" in value.attrs or "OCTAVE_EMPTY_MATRIX" in group.attrs:
        return Variable("", (0,), list)
    if kind in ("struct", "scalar struct"):
        return {name: _octave(member) for name, member in _members(value).items()}
    if kind == "cell":
        shape, cells = tuple(_values(value["dims"])[::-1].tolist()), _members(value)
        names = sorted(cells.keys() - {"dims"}, key=lambda name: int(name[1:]))
        return Packets(shape, [_octave(cells[name]) for name in np.reshape(names, shape, order="F").ravel()])
    if kind.endswith("range"):
        first, last, step = (float(_values(value)[field]) for field in ("base", "limit", "increment"))
        count = int(value.attrs.get("OCTAVE_RANGE_NELEM", (last - first) / step + 1 + 1e-9))
        return Variable("", (1, count), lambda: first + step * np.arange(count)[None])
    return _reversed(value, kind.endswith("string")) if isinstance(value, h5py.Dataset) else OBJECT


def _plain(file: h5py.File) -> list[Variable]:
    found = []

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            found.append(Variable(name, item.shape, partial(_values, item)))
        for key in item.attrs:  # settings are often kept as attributes
            shape = item.attrs.get_id(key).shape or ()
            found.append(Variable(f"{name}/{key}".lstrip("/"), shape, partial(item.attrs.get, key)))

    visit("", file)
    file.visititems(visit)
    return found


def read(file: h5py.File, matlab: bool) -> tuple[str, list[Variable]]:
    """The name of the format, and the variables."""
    if matlab:
        return "MATLAB v7.3", list(flattened("", _matlab(file)))
    members = _members(file)
    if any("OCTAVE_NEW_FORMAT" in member.attrs for member in members.values()):
        return "Octave HDF5", list(flattened("", {name: _octave(member) for name, member in members.items()}))
    return "HDF5", _plain(file)
