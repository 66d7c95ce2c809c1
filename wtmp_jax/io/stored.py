"""What a file holds before it is read: arrays, structs of them, and lists with one packet an element."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._notice import InputError
from .._numerics import require
from .memory import free_bytes, gigabytes

MOST_ENTRIES = 2**30
MOST_SETTING = 2**20  # entries of anything that is not as large as the channel
_WIDEST = np.dtype(np.complex128)  # a limit on entries also limits the bytes to those of so many of these
_COPIES = 3  # of an array, while it is read, rearranged and checked


class RefusedError(Exception):
    """The file is whole, but holds something that is not read."""


@contextlib.contextmanager
def decoding(what: str) -> Iterator[None]:
    """The decoders raise many kinds of error on a damaged file; all become one message."""
    try:
        yield
    except RefusedError as error:
        raise InputError(f"{what}: {error}") from None
    except MemoryError:
        raise InputError(f"{what}: it does not fit in memory") from None
    except Exception as error:
        raise InputError(f"{what}: the file is cut short or damaged ({error or type(error).__name__})") from error


class Variable(NamedTuple):
    """An array that has not been read yet."""

    name: str
    shape: tuple[int, ...]
    fetch: Callable[[], Any]
    dtype: np.dtype = _WIDEST
    refusal: str = ""  # why it cannot be read; that matters only if it is asked for
    lists: int = 0  # leading axes that count packets
    identity: object = None  # equal for two names of one stored object

    @classmethod
    def refused(cls, why: str, name: str = "") -> "Variable":
        return cls(name, (), list, refusal=why)

    def check(self) -> "Variable":
        require(not self.refusal, f"cannot read {self.name}: {self.refusal}")
        return self

    def obstacle(self, most: int) -> str:
        """Why it cannot be read with this limit on its entries, or ""."""
        entries, most = math.prod(self.shape), min(most, MOST_SETTING) if self.dtype.hasobject else most
        size, room = entries * self.dtype.itemsize, max(most, MOST_SETTING) * _WIDEST.itemsize
        if entries > most:
            return f"it is too large: {entries:,} entries {self.shape}, and the limit is {most:,}"
        if size > room:
            return f"it is too large: {size:,} bytes in entries of {self.dtype.itemsize:,}, and the limit is {room:,}"
        if size > MOST_SETTING and _COPIES * size > (free := free_bytes()):
            need = f"it needs about {gigabytes(_COPIES * size)} of memory, and {gigabytes(free)} are free"
            return f"{need}; save fewer channels or samples to a file"
        return self.refusal

    def read(self, most: int) -> np.ndarray:
        why = self.obstacle(most)
        require(not why, f"cannot read {self.name}: {why}")
        with decoding(f"cannot read {self.name}"):
            return np.asarray(self.fetch())


class Packets(NamedTuple):
    """A cell array or a struct array. Its last axis counts fastest in `items`."""

    shape: tuple[int, ...]
    items: list["Node"]


Node = Variable | Packets | dict[str, "Node"]
OBJECT = Variable.refused("it is an object, such as a string or a table; save it as a plain array of numbers")


def _is_empty(node: Node) -> bool:
    return isinstance(node, Variable) and 0 in node.shape


def _stacked(name: str, lead: tuple[int, ...], items: list[Variable]) -> Variable:
    """An empty element is a lost packet, and becomes zeros."""
    first, model = next((k, item) for k, item in enumerate(items) if not _is_empty(item))
    for k, item in enumerate(items):
        if item.refusal:
            return item._replace(name=name)
        if item.shape != model.shape and not _is_empty(item):
            sizes = f"element {first + 1} has the shape {model.shape}, but element {k + 1} has {item.shape}"
            return Variable.refused(f"{sizes}; keep only the packets of one shape", name)

    def fetch() -> np.ndarray:
        values = {k: np.asarray(item.fetch()) for k, item in enumerate(items) if not _is_empty(item)}
        if any(x.dtype.names for x in values.values()):  # a packet without any imaginary part is stored as real
            values = {k: x["real"] + 1j * x["imag"] if x.dtype.names else x for k, x in values.items()}
        whole = np.zeros((len(items), *values[first].shape), np.result_type(*{x.dtype for x in values.values()}))
        for k, x in values.items():
            whole[k] = x
        return whole.reshape(*lead, *whole.shape[1:])

    widest = max((item.dtype for item in items if not _is_empty(item)), key=lambda dtype: dtype.itemsize)
    return Variable(name, (*lead, *model.shape), fetch, widest, lists=len(lead) + model.lists)


def flattened(name: str, node: Node) -> Iterator[Variable]:
    """A field is named "struct/field". Each field of a list of structs becomes one array."""
    if isinstance(node, Variable):
        yield node._replace(name=name)
    elif isinstance(node, dict):
        for field, value in node.items():
            yield from flattened(f"{name}/{field}".lstrip("/"), value)
    else:
        lead, empty = tuple(size for size in node.shape if size != 1) or (1,), Variable(name, (0,), list)
        each = [{x.name: x for x in flattened(name, item)} for item in node.items]
        fields = dict.fromkeys(field for item in each for field, x in item.items() if not _is_empty(x))
        for field in fields:
            yield _stacked(field, lead, [item.get(field, empty) for item in each])
        if not fields:
            yield empty
