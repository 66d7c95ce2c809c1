"""Saves the lasting part of a radio, with the tones that it is for."""

from typing import Any

import numpy as np

from .._numerics import require
from ..model import Link, Radio
from . import formats
from .atomic import FilePath
from .channel_file import check_version
from .stored import MOST_SETTING
from .variables import find, numbers

_PARTS = ("antenna_gain", "filter")
_SAME_HZ = 1.0


def _sizes(link: Link, radio: Radio) -> None:
    counts = None if link.bs_positions is None else len(link.bs_positions), len(link.subcarrier_hz)
    for name, count in zip(_PARTS, counts, strict=True):
        if (values := getattr(radio, name)) is not None:
            fits = np.ndim(values) == 1 and count in (None, len(values))
            require(
                fits, f"the calibration's {name} has the shape {np.shape(values)}, but the link needs {count} values"
            )
            require(np.isfinite(values).all(), f"the calibration's {name} holds a value that is not finite")


def save_calibration(path: FilePath, radio: Radio, link: Link) -> None:
    """Write the antenna gains and the filter of a radio as .npz, .mat or .h5."""
    _sizes(link, radio)
    parts = {name: getattr(radio, name) for name in _PARTS if getattr(radio, name) is not None}
    require(parts, "this radio has neither antenna_gain nor filter")
    formats.write(
        path, parts | {"carrier_hz": link.carrier_hz, "subcarrier_hz": link.subcarrier_hz, "format_version": 2}
    )


def load_calibration(path: FilePath, link: Link) -> Radio:
    """Read what `save_calibration` wrote. One for another carrier, other tones or another array is refused."""
    with formats.opened(path) as (_, variables):
        check_version(variables)
        parts = {name: np.ravel(found.read(MOST_SETTING)) for name in _PARTS if (found := find(variables, name))}
        require(parts, f"{path} is no calibration: it holds neither antenna_gain nor filter")
        for name in ("carrier_hz", "subcarrier_hz"):
            saved, own = numbers(variables, name), np.squeeze(getattr(link, name))
            same = saved is None or (saved.shape == own.shape and np.allclose(saved, own, 1e-7, _SAME_HZ))
            require(same, f"{path} is a calibration for another {name}")
    require(all(x.dtype.kind in "iufc" for x in parts.values()), f"antenna_gain and filter in {path} must be numbers")
    gains: dict[str, Any] = {name: x.astype(np.result_type(x, np.complex64)) for name, x in parts.items()}
    _sizes(link, radio := Radio(**gains))
    return radio
