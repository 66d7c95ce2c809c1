"""Finds the channel and its settings among the variables of a file, however they are named and stored."""

from typing import NamedTuple

import numpy as np

from .._notice import InputError
from .._numerics import require
from .encodings import refuse_unsigned
from .stored import MOST_ENTRIES, MOST_SETTING, Variable

_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


def _spelling(name: str) -> str:
    return name.replace(".", "/").strip("/")


def find(variables: list[Variable], name: str) -> Variable | None:
    """By the exact name if there is one; else in any letter case, and inside any struct or group."""
    name = _spelling(name)
    for fold in (str, str.casefold):
        for matches in (str.__eq__, lambda whole, end: whole.endswith("/" + end)):
            found = [variable for variable in variables if matches(fold(_spelling(variable.name)), fold(name))]
            found = [x for x in found if not x.refusal] or found
            found = found[:1] + [x for x in found[1:] if x.identity is None or x.identity != found[0].identity]
            names = " and ".join(variable.name for variable in found)
            require(
                len(found) < 2, f"{names} could each be {name}; name one with --variable, or give the value by its flag"
            )
            if found:
                return found[0]
    return None


def numbers(variables: list[Variable], name: str) -> np.ndarray | None:
    """A setting, without MATLAB's axes of length 1."""
    if (variable := find(variables, name)) is None:
        return None
    values = variable.read(MOST_SETTING)
    if values.dtype.kind == "c" and not values.imag.any():
        values = values.real
    require(values.dtype.kind in "biuf", f"{variable.name} must hold real numbers, not {values.dtype}")
    require(np.isfinite(values).all(), f"{variable.name} holds a value that is not finite")
    if variable.lists:  # each packet may repeat it; a lost one has zeros
        copies = np.unique(values.reshape(-1, *values.shape[variable.lists :]), axis=0)
        copies = copies[copies.reshape(len(copies), -1).any(1)]
        values = copies if len(copies) == 1 else values
    return np.squeeze(values)


def text(variables: list[Variable], name: str) -> str | None:
    if (variable := find(variables, name)) is None:
        return None
    values = variable.read(MOST_SETTING).ravel().tolist()
    words = [value.decode(errors="replace") if isinstance(value, bytes) else value for value in values]
    return ",".join(words) if words and all(isinstance(word, str) for word in words) else None


def _is_impulse_response(variables: list[Variable], chosen: Variable | None) -> bool:
    """Its gains end in [path, time], and would pass for [time, subcarrier]. The delays beside them give it away."""
    delays = [x for x in variables if x.name.rpartition("/")[2].casefold() in ("tau", "arr_1") and len(x.shape) >= 3]
    gains = [chosen] if chosen else variables
    named = [x for x in gains if x.name.rpartition("/")[2].casefold() != "h" and len(x.shape) >= 6]
    return any(a.shape[-2] == tau.shape[-1] and a is not tau for a in named for tau in delays)


class Channel(NamedTuple):
    """The variable that holds the channel, or the two that hold its real and imaginary parts."""

    parts: tuple[Variable, ...]

    @classmethod
    def named(cls, variables: list[Variable], name: str) -> "Channel":
        whole = find(variables, name)
        require(
            not _is_impulse_response(variables, whole),
            "the file holds Sionna's impulse response (a, tau), and not the channel on its tones; save "
            "cir_to_ofdm_channel(subcarrier_frequencies(tones, spacing_hz), a, tau), or paths.cfr(...) in Sionna RT",
        )
        if whole:
            return cls((whole.check(),))
        pairs = [(f"{name}{joint}{re}", f"{name}{joint}{im}") for re, im in _PARTS for joint in ("_", "/", "")]
        for names in [*pairs, *(_PARTS[:2] if name == "h" else ())]:
            real, imaginary = (find(variables, part) for part in names)
            if real and imaginary:
                require(
                    real.check().shape == imaginary.check().shape,
                    f"{real.name} has the shape {real.shape} but {imaginary.name} {imaginary.shape}",
                )
                return cls((real, imaginary))
        held = ", ".join(f"{variable.name} {variable.shape}" for variable in variables[:12]) or "nothing"
        raise InputError(f"there is no variable {name!r}; name the channel with --variable. The file holds {held}")

    @property
    def name(self) -> str:
        return " and ".join(part.name for part in self.parts)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape

    def read(self) -> np.ndarray:
        """The values as stored: complex wherever the file marks two parts, else as they are."""
        parts = [part.read(MOST_ENTRIES) for part in self.parts]
        if fields := parts[0].dtype.names:
            folded = {field.casefold(): field for field in fields}
            pair = next((pair for pair in _PARTS if set(pair) == set(folded)), None)
            parts = [parts[0][folded[field]] for field in pair] if pair else parts
        for part in parts:
            kinds = "iufc" if len(parts) == 1 else "iuf"
            require(part.dtype.kind in kinds, f"{self.name} must be an array of numbers, not of {part.dtype}")
            if len(parts) == 2:
                refuse_unsigned(self.name, part.dtype)
        return joined(*parts) if len(parts) == 2 else parts[0]


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """A complex array in native byte order: double precision for doubles, else single."""
    h = np.empty(real.shape, np.complex128 if real.dtype.kind == "f" and real.itemsize > 4 else np.complex64)
    h.real, h.imag = real, imaginary
    return h
