"""MATLAB's format 5, which `save -v7` writes. SciPy reads each variable by itself, as it stumbles over objects."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .._numerics import require
from .stored import OBJECT, Node, Packets, Variable

_HEADER_BYTES, _PEEK_BYTES, _COMPRESSED = 128, 4096, 15
_CELL, _STRUCT, _OBJECT, _DOUBLE, _FUNCTION, _OPAQUE = 1, 2, 3, 6, 16, 17


def _node(value: Any) -> Node:
    if type(value) is not np.ndarray:
        return OBJECT
    if value.dtype.names and value.size == 1:
        return {field: _node(value[field].flat[0]) for field in value.dtype.names}
    if value.dtype.names:
        return Packets(value.shape, [{field: _node(x[field]) for field in value.dtype.names} for x in value.ravel()])
    if value.dtype.hasobject:
        return Packets(value.shape, [_node(x) for x in value.ravel()])
    return Variable("", value.shape, lambda: value, value.dtype)


def _parts(data: bytes, order: str) -> Iterator[bytes]:
    """The elements at the start of a variable. One of up to four bytes shares a word with its tag."""
    while True:
        word, size = struct.unpack_from(f"{order}II", data)
        start, size = (4, word >> 16) if word >> 16 else (8, size)
        yield data[start : start + size]
        data = data[8 * math.ceil((start + size) / 8) :]


def read(path: Path) -> dict[str, Node]:
    found: dict[str, Node] = {}

    def fetch(name: str, start: int, size: int) -> Any:
        with path.open("rb") as file:
            file.seek(start)
            return scipy.io.loadmat(io.BytesIO(header + file.read(size)))[name]

    with path.open("rb") as file:
        header, length = file.read(_HEADER_BYTES), path.stat().st_size
        require(len(header) == _HEADER_BYTES, "its header is not whole")
        order = ">" if header.endswith(b"MI") else "<"
        while (start := file.tell()) < length:
            code, size = struct.unpack(f"{order}II", file.read(8))
            require(start + 8 + size <= length, "its last variable is not whole")
            peek = file.read(min(size, _PEEK_BYTES))
            parts = _parts(
                zlib.decompressobj().decompress(peek, _PEEK_BYTES)[8:] if code == _COMPRESSED else peek, order
            )
            file.seek(start + 8 + size)
            kind = struct.unpack_from(f"{order}I", next(parts))[0] & 0xFF
            dtype = np.dtype(np.complex128 if kind == _DOUBLE else np.complex64)  # the widest that it may become
            shape = () if kind == _OPAQUE else tuple(np.frombuffer(next(parts), f"{order}i4").tolist())
            if not (name := next(parts).decode("latin1")):
                continue  # the insides of the objects
            value = partial(fetch, name, start, 8 + size)
            if kind in (_OBJECT, _FUNCTION, _OPAQUE):
                found[name] = OBJECT
            else:
                found[name] = _node(value()) if kind in (_CELL, _STRUCT) else Variable(name, shape, value, dtype)
    return found
