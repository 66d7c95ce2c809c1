"""HDF5 files: plain ones, and those of MATLAB and Octave, which both store their axes in reverse.

No file may make us open another. So links are followed here and never by the library, and a dataset whose values lie
elsewhere is refused before even its shape is asked for.
"""

from collections import deque
from functools import partial
from typing import Any

import h5py
import numpy as np

from .stored import MOST_SETTING, OBJECT, Node, Packets, RefusedError, Variable, flattened

_ELSEWHERE = Variable.refused("its values lie in another file, which is never opened; copy them into this one")
_BROKEN = Variable.refused("it is a link that leads nowhere")
_MOST_HOPS = 16  # soft links on the way to one object, as in the HDF5 library
_MOST_REPEATS = 10_000  # names under groups that were listed already under another name


def _follow(group: h5py.Group, path: str) -> h5py.Group | h5py.Dataset | Variable:
    """What the path names within the file, or why that cannot be read."""
    item, steps, hops = group, deque([path]), 0
    while steps:
        step = steps.popleft()
        if "/" in step:
            item = item.file["/"] if step.startswith("/") else item
            steps.extendleft(reversed([part for part in step.split("/") if part not in ("", ".")]))
            continue
        if not isinstance(item, h5py.Group) or not item.id.links.exists(step.encode()) or hops > _MOST_HOPS:
            return _BROKEN
        link = item.get(step, getlink=True)
        if isinstance(link, h5py.SoftLink):
            steps.appendleft(link.path)
            hops += 1
        elif isinstance(link, h5py.HardLink):
            item = item[step]
        else:
            return _ELSEWHERE
    return _ELSEWHERE if isinstance(item, h5py.Dataset) and _lies_elsewhere(item) else item


def _lies_elsewhere(item: h5py.Dataset) -> bool:
    return bool(item.is_virtual or item.external)


def _members(group: h5py.Group) -> dict[str, Any]:
    """Without MATLAB's own bookkeeping."""
    return {name: _follow(group, name) for name in group if not name.startswith("#")}


def _variable(item: h5py.Dataset) -> Variable:
    """The elements of an array type add axes at the end."""
    return Variable("", item.shape + item.dtype.shape, lambda: item[()], item.dtype.base, identity=item.id)


def _small(item: Any) -> np.ndarray:
    """What describes a variable is read at once."""
    variable = item if isinstance(item, Variable) else _variable(item)
    if why := variable.obstacle(MOST_SETTING):
        raise RefusedError(f"a part of it cannot be read: {why}")
    return np.asarray(variable.fetch())


def _word(value: Any) -> str:
    return value.decode(errors="replace").rstrip("\0") if isinstance(value, bytes) else str(value)


def _reversed(item: h5py.Dataset, text: bool) -> Variable:
    if text:
        return Variable("", (), lambda: "".join(map(chr, _small(item).ravel())))
    own = _variable(item)
    return own._replace(shape=own.shape[::-1], fetch=lambda: np.transpose(own.fetch()))


def _matlab(item: Any) -> Node:
    if isinstance(item, Variable):
        return item
    kind = _word(item.attrs.get("MATLAB_class", ""))
    if "MATLAB_object_decode" in item.attrs or "MATLAB_sparse" in item.attrs:
        return OBJECT
    if isinstance(item, h5py.Group):
        return {name: _matlab(member) for name, member in _members(item).items()}
    if _lies_elsewhere(item):
        return _ELSEWHERE
    if item.attrs.get("MATLAB_empty") or item.shape is None:
        return Variable("", (0,), list)
    if h5py.check_dtype(ref=item.dtype):  # a cell array, or one field of a struct array
        if why := _variable(item).obstacle(MOST_SETTING):
            return Variable.refused(why)
        references = item[()].T
        return Packets(references.shape, [_matlab(item.file[each]) for each in references.ravel()])
    return _reversed(item, kind == "char")


def _octave(group: Any) -> Node:
    parts = _members(group) if isinstance(group, h5py.Group) else {"value": group}
    if refused := [part for part in parts.values() if isinstance(part, Variable)]:
        return refused[0]
    if not {"type", "value"} <= parts.keys():
        return OBJECT
    kind, value = _word(_small(parts["type"]).item()), parts["value"]
    if "OCTAVE_EMPTY_MATRIX" in value.attrs or "OCTAVE_EMPTY_MATRIX" in group.attrs:
        return Variable("", (0,), list)
    if kind in ("struct", "scalar struct"):
        return {name: _octave(member) for name, member in _members(value).items()}
    if kind == "cell":
        cells = _members(value)
        shape, names = tuple(_small(cells.pop("dims"))[::-1].tolist()), sorted(cells, key=lambda name: int(name[1:]))
        return Packets(shape, [_octave(cells[name]) for name in np.reshape(names, shape, order="F").ravel()])
    if kind.endswith("range"):
        first, last, step = (float(_small(value)[field]) for field in ("base", "limit", "increment"))
        count = int(value.attrs.get("OCTAVE_RANGE_NELEM", (last - first) / step + 1 + 1e-9))
        return Variable("", (1, count), lambda: first + step * np.arange(count)[None])
    return _reversed(value, kind.endswith("string")) if isinstance(value, h5py.Dataset) else OBJECT


def _plain(file: h5py.File) -> list[Variable]:
    """Each dataset and attribute, under every name that links give it. Settings are often kept as attributes."""
    found, listed, repeats = [], set(), 0
    waiting: deque[tuple[str, Any, tuple]] = deque([("", file["/"], ())])
    while waiting:
        name, item, above = waiting.popleft()
        if isinstance(item, Variable):
            found.append(item._replace(name=name))
            continue
        if item.id in above:
            continue
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            found.append(_variable(item)._replace(name=name))
        for key in item.attrs:
            stored, fetch = item.attrs.get_id(key), partial(item.attrs.get, key)
            shape = (stored.shape or ()) + stored.dtype.shape
            found.append(
                Variable(f"{name}/{key}".lstrip("/"), shape, fetch, stored.dtype.base, identity=(item.id, key))
            )
        if isinstance(item, h5py.Group):
            repeats += len(item) * (item.id in listed)
            if item.id not in listed or repeats <= _MOST_REPEATS:
                waiting.extend((f"{name}/{key}".lstrip("/"), x, (*above, item.id)) for key, x in _members(item).items())
            listed.add(item.id)
    return found


def read(file: h5py.File, matlab: bool) -> tuple[str, list[Variable]]:
    """The name of the format, and the variables."""
    if matlab:
        return "MATLAB v7.3", list(flattened("", _matlab(file)))
    members = _members(file)
    if any("OCTAVE_NEW_FORMAT" in member.attrs for member in members.values() if isinstance(member, h5py.Group)):
        return "Octave HDF5", list(flattened("", {name: _octave(member) for name, member in members.items()}))
    return "HDF5", _plain(file)
