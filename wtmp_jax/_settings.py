"""Modules whose fields are settings. A value of the wrong kind is refused when the module is built."""

import dataclasses
import functools
import numbers
import types
import typing
from typing import Any, Literal

import equinox as eqx
import numpy as np

from ._notice import InputError

_hints = functools.cache(typing.get_type_hints)


def _as(kind: Any, value: Any) -> Any:
    """The value, with a whole float as an int and a list as a tuple. Raises TypeError if it is not of that kind."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        for part in parts:
            try:
                return _as(part, value)
            except TypeError:
                continue
    elif origin is Literal:
        if isinstance(value, str) and value in parts:
            return value
    elif origin is tuple:  # the module's own check counts the items
        if isinstance(value, tuple | list) or np.ndim(value) == 1:
            return tuple(_as(parts[0], item) for item in value)
    elif kind in (bool, int, float):
        plain = value.item() if getattr(value, "shape", None) == () else value
        if isinstance(plain, numbers.Real) and plain == plain:
            if kind is float:
                return plain
            if float(plain).is_integer() and (kind is int or plain in (0, 1)):
                return kind(plain)
    elif isinstance(value, kind):
        return value
    raise TypeError


def _in_words(kind: Any) -> str:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is tuple:
        return f"a tuple, with {_in_words(parts[0])} in each place"
    if origin is not None:
        return " or ".join(map(repr if origin is Literal else _in_words, parts))
    words = {bool: "True or False", int: "a whole number", float: "a number", type(None): "None"}
    return words.get(kind, f"a {kind.__name__}")


class Configured(eqx.Module):
    """The kinds come from the annotations. Ranges are left to `__check_init__`, which runs after this."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            kind, value = _hints(type(self))[field.name], getattr(self, field.name)
            try:
                if "converter" not in field.metadata:
                    setattr(self, field.name, _as(kind, value))
            except TypeError:
                shown = f"a {type(value).__name__}" if isinstance(value, eqx.Module) else repr(value)
                raise InputError(f"{field.name} must be {_in_words(kind)}, not {shown}") from None
