"""The axis orders, element orders and tone numberings of other tools."""

import math
import re
from typing import NamedTuple

import numpy as np

from .._numerics import require

AXES = ("time", "ue", "bs", "subcarrier")
TONE_ORDERS = ("centred", "from-zero", "fft", "no-dc")
_SEVERAL = 4  # samples or antennas: a file with fewer is not what a misread one would be
_SYNONYMS = {
    **dict.fromkeys(("t", "slot", "symbol", "snapshot"), "time"),
    **dict.fromkeys(("f", "freq", "frequency", "tone"), "subcarrier"),
    **dict.fromkeys(("user", "drop"), "batch"),
    **{"ue_antenna": "ue", "bs_antenna": "bs", "rx_ant": "rx", "tx_ant": "tx"},
}


class Preset(NamedTuple):
    axes: str
    element_order: str = "z,y,pol"  # fastest first; a minus runs an axis downward
    tone_order: str = "centred"
    spans_band: bool = False  # whether the first and last tone are a whole bandwidth apart
    drops_axes: bool = False  # whether trailing axes of length 1 may be missing


PRESETS = {
    "wtmp": Preset(",".join(AXES)),
    "sionna": Preset("batch,batch,rx,batch,tx,time,subcarrier", "-z,y,pol"),
    "sionna-rt": Preset("batch,rx,batch,tx,time,subcarrier", "-z,y,pol"),
    "quadriga-lib": Preset("rx,tx,subcarrier,time", "pol,z,y", "from-zero", spans_band=True),
    "quadriga": Preset("rx,tx,subcarrier,time", "pol,z,y", "from-zero", drops_axes=True),
    "deepmimo": Preset("batch,rx,tx,subcarrier,time", "y,z,pol", "from-zero", drops_axes=True),
    "matlab": Preset("subcarrier,time,rx,tx", "-z,y,pol", drops_axes=True),
}


def _words(text: str) -> list[str]:
    return re.findall(r"[^\s,;\[\]()]+", text.casefold())


def preset_of(layout: str) -> Preset:
    return PRESETS.get(layout.strip().casefold(), Preset(layout))


def parse_axes(text: str, uplink: bool) -> tuple[str, ...]:
    """Axis names in our own terms: those of `AXES`, "batch" and "complex"."""
    ends = {"rx": "bs", "tx": "ue"} if uplink else {"rx": "ue", "tx": "bs"}
    axes = tuple(ends.get(name, name) for name in (_SYNONYMS.get(word, word) for word in _words(text)))
    for name in axes:
        require(
            name in (*AXES, "batch", "complex"),
            f"unknown layout or axis {name!r}; --layout takes one of {', '.join(PRESETS)}, or a list of the axes "
            "time, ue, bs, rx, tx, subcarrier, batch and complex",
        )
    require(axes.count("complex") < 2, f"the layout {text!r} names the axis complex twice")
    require("time" in axes, f"the layout {text!r} has no time axis")
    return axes


class Layout(NamedTuple):
    """The axes of an array in a file, and its shape along them. Of axes with one name, the earlier is the slower."""

    axes: tuple[str, ...]
    shape: tuple[int, ...]

    def sizes(self, axis: str) -> tuple[int, ...]:
        return tuple(size for name, size in zip(self.axes, self.shape, strict=True) if name == axis)

    def size(self, axis: str) -> int:
        return math.prod(self.sizes(axis))

    def resized(self, axis: str, size: int) -> "Layout":
        """The slowest part of the axis takes the change if it can, and else the fastest takes all."""
        inner = self.sizes(axis)[1:]
        whole, rest = divmod(size, math.prod(inner))
        parts = iter((*(1,) * len(inner), size) if rest else (whole, *inner))
        return self._replace(shape=tuple(next(parts) if name == axis else n for name, n in zip(*self, strict=True)))

    @property
    def batch(self) -> tuple[int, ...]:
        """The extra axes that are longer than 1."""
        return tuple(size for size in self.sizes("batch") if size != 1)

    @property
    def _order(self) -> np.ndarray:
        return np.argsort([("batch", *AXES, "complex").index(axis) for axis in self.axes], kind="stable")

    def to_ours(self, stored: np.ndarray) -> np.ndarray:
        """[*batch, time, ue, bs, subcarrier], and then the complex axis if there is one."""
        parts = (2,) * ("complex" in self.axes)
        return stored.reshape(self.shape).transpose(self._order).reshape(*self.batch, *map(self.size, AXES), *parts)

    def stored_index(self, item: int, index: tuple[int, ...]) -> list[int]:
        """Where the file has the entry [time, ue, bs, subcarrier] of one channel of its batch."""
        flat = dict(zip(("batch", *AXES), (item, *index), strict=True))
        parts = {axis: iter(np.unravel_index(flat[axis], self.sizes(axis))) for axis in flat if axis in self.axes}
        return [int(next(parts[axis])) for axis in self.axes if axis != "complex"]

    def from_ours(self, h: np.ndarray) -> np.ndarray:
        """The inverse of `to_ours`, for any number of samples."""
        wanted = (*self.batch, h.shape[-4], *map(self.size, AXES[1:]))
        require(h.shape == wanted, f"h has the shape {h.shape}, but the layout to be kept needs {wanted}")
        h = np.stack([h.real, h.imag], -1) if "complex" in self.axes else h
        shape = self.resized("time", wanted[-4]).shape
        return h.reshape([shape[axis] for axis in self._order]).transpose(np.argsort(self._order))


def misfit(name: str, axes: tuple[str, ...], shape: tuple[int, ...]) -> str:
    """Why another tool's preset with these `axes` does not suit a file of this shape, or "".

    Most tools give one scene at a time, and people stack those along a new first axis.
    """
    name = name.strip().casefold()
    if name not in PRESETS or name == "wtmp":
        return ""
    preset, kept = PRESETS[name], [axis for axis in axes if axis != "time"]
    read = Layout(axes, (*shape, *(1,) * len(axes))[: len(axes)])
    stacked = Layout(("time", *kept), read.shape)
    if math.prod(shape[len(axes) :]) > 2:  # more than a pair of real and imaginary parts
        what = f"has {len(axes)} axes, and the file has the shape {shape}"
        wanted = ["time" if len(shape) == len(axes) + 1 and shape[1 + axes.index("time")] == 1 else "batch", *axes]
    elif read.size("time") == 1 and axes[0] == "batch" and read.shape[0] >= _SEVERAL:
        what, wanted = f"reads the shape {shape} as channels of one sample each", ["time", *axes[1:]]
    elif read.size("bs") <= read.size("ue") and stacked.size("bs") >= max(2 * read.size("bs"), _SEVERAL):
        what = f"reads the shape {shape} as {read.size('bs')} base-station and {read.size('ue')} user antennas"
        wanted = list(stacked.axes)
    else:
        return ""
    return (
        f"--layout {name} {what}. If scenes were stacked along the first axis, give --layout {','.join(wanted)}, "
        f"and keep the tool's orders with --element-order {preset.element_order} and --tone-order {preset.tone_order}"
    )


def tone_offsets(count: int, order: str) -> np.ndarray:
    """The offset of each tone from the carrier, in tone spacings."""
    require(order in TONE_ORDERS, f"unknown tone order {order!r}; choose from {', '.join(TONE_ORDERS)}")
    centred = np.arange(count) - count // 2
    if order == "fft":
        return np.fft.ifftshift(centred)
    return {"centred": centred, "from-zero": np.arange(count), "no-dc": centred + (centred >= 0)}[order]


def panel(shape: tuple[int, ...], order: str) -> tuple[np.ndarray, np.ndarray]:
    """The place [element, 3], in element spacings, and the polarisation of each element of a panel."""
    sizes = dict(zip(("y", "z", "pol"), (*shape, 1, 1), strict=False))
    words = _words(order)
    words += [axis for axis in sizes if axis not in (word.lstrip("-") for word in words)]
    names = [word.lstrip("-") for word in words]
    require(
        sorted(names) == sorted(sizes), f"--element-order takes y, z and pol once each, fastest first, not {order!r}"
    )
    counts = np.unravel_index(np.arange(np.prod(shape)), [sizes[name] for name in names], order="F")
    index = {
        name: i if word == name else sizes[name] - 1 - i for word, name, i in zip(words, names, counts, strict=True)
    }
    y, z = (index[axis] - (sizes[axis] - 1) / 2 for axis in "yz")
    return np.stack([0 * y, y, z], 1), index["pol"]
