"""Reads and writes channel files."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._notice import InputError, warn
from .._numerics import require
from ..estimation.gaps import has_signal
from ..model import Link, Pilots
from . import formats
from .atomic import FilePath
from .encodings import check_encoding, refuse_unsigned
from .layouts import AXES, Layout, misfit, parse_axes, preset_of
from .options import Options
from .pilot_keys import KEYS, items, read_pilots, stored_pilots
from .screening import screened
from .settings import check_times, read_link
from .spool import spooled
from .stored import Variable
from .variables import Channel, find, joined, numbers, text

FORMAT_VERSION = 2  # a file without pilots is still written as version 1
MOST = {"ue": 1024, "bs": 65_536, "subcarrier": 65_536}
_INTERLEAVED = (
    "If I and Q take turns along the last axis, give them an axis of their own: h.reshape(*h.shape[:-1], -1, 2)"
)
_LINK_KEYS = ("bs_positions", "bs_polarization", "carrier_hz", "subcarrier_hz", "slot_s")


@dataclasses.dataclass(frozen=True)
class ChannelFile:
    """A recording in this library's own axes.

    Attributes:
        h: [*batch, time, ue_antenna, bs_antenna, subcarrier], with the file's order of elements and tones.
            Extra axes come first, without those of length 1.
        link, pilots: what `predict` needs besides. A part of the pilots that the file lacks is None, and the
            others have the batch axes of h.
        format, variable, axes: how the channel was stored.
    """

    h: np.ndarray
    link: Link
    format: str
    variable: str
    _layout: Layout
    pilots: Pilots = dataclasses.field(default_factory=Pilots)

    @property
    def axes(self) -> tuple[str, ...]:
        return self._layout.axes


def check_version(variables: list[Variable]) -> None:
    version = numbers(variables, "format_version")
    if version is not None:
        require(version.size == 1, "format_version must be one number")
        require(
            version <= FORMAT_VERSION,
            f"the file has format version {version:g}, but this release reads up to {FORMAT_VERSION}; upgrade wtmp-jax",
        )


def _layout(channel: Channel, axes: tuple[str, ...], may_drop: bool) -> Layout:
    """Match the stored shape to the axes. One axis too many, of length 2, may be real and imaginary parts."""
    shape = channel.shape
    if may_drop:
        while len(shape) > len(axes) and shape[-1] == 1:
            shape = shape[:-1]
        shape += (1,) * (len(axes) - len(shape))
    if len(shape) == len(axes) + 1 and shape[-1] == 2 and "complex" not in axes:
        axes += ("complex",)
    require(len(shape) == len(axes), _wrong_shape(channel, axes))
    layout = Layout(axes, shape)
    require(0 not in shape, f"{channel.name} is empty: its shape is {channel.shape}")
    require(
        layout.size("complex") == 2 or "complex" not in axes,
        f"the complex axis must have length 2 in {channel.shape}. {_INTERLEAVED}",
    )
    for axis, most in MOST.items():
        require(
            layout.size(axis) <= most,
            f"{channel.name} is too large: {layout.size(axis):,} along {axis}, and the limit is {most:,}",
        )
    return layout


def _wrong_shape(channel: Channel, axes: tuple[str, ...]) -> str:
    return (
        f"{channel.name} has the shape {channel.shape}, not the {len(axes)} axes [{', '.join(axes)}]; name a tool or "
        "the axes with --layout, such as --layout sionna or --layout batch,time,bs,subcarrier"
        + f". {_INTERLEAVED}"
        * ("complex" in axes)
    )


def _values(channel: Channel, layout: Layout) -> np.ndarray:
    stored = channel.read()
    if stored.dtype.kind == "c":
        require("complex" not in layout.axes, _wrong_shape(channel, tuple(a for a in layout.axes if a != "complex")))
    require(stored.dtype.kind in "iufc", f"h must hold numbers, not {stored.dtype}")
    require(
        stored.dtype.kind == "c" or "complex" in layout.axes,
        f"{channel.name} is real, but a channel needs its phase; store it as complex numbers, as h_real and "
        "h_imag, or with an axis of length 2 that --layout calls complex. " + _INTERLEAVED,
    )
    refuse_unsigned(channel.name, stored.dtype)
    return stored


@contextlib.contextmanager
def _doubting(doubt: str) -> Iterator[None]:
    """The doubt is added to a refusal, which it may explain. Without one it is a warning."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error}. {doubt}") if doubt else error from error.__cause__
    if doubt:
        warn(doubt)


def load(source: FilePath | Mapping[str, Any], **options: Any) -> ChannelFile:
    """Read a .npz, .npy, MATLAB, Octave or HDF5 file, or a dict of arrays, and check it.

    Bad input raises `ValueError`, and doubtful input gives a `ChannelWarning`. Options win over the file.

    Args:
        variable: the name of the channel, by default "h". A struct's field is "struct.field".
        layout: "sionna", "sionna-rt", "quadriga-lib", "quadriga", "deepmimo" or "matlab", or the axes,
            such as "batch,time,bs,subcarrier". Axes that share a name are joined, the earlier as the slower.
        uplink: the array is the receiver, in layouts that speak of rx and tx.
        carrier_hz, slot_s: as in `Link`.
        tone_spacing_hz, bandwidth_hz: either gives evenly spaced tones.
        tone_order: "centred", "from-zero", "fft" or "no-dc"; by default the layout's.
        array: a panel's (columns, rows), or (columns, rows, 2) if it is dual-polarised.
        element_spacing: in wavelengths, one number or (columns, rows); by default 0.5.
        element_order: such as "-z,y,pol", fastest first; by default the layout's.
        positions: [bs_antenna, 3], or a CSV file with the columns x, y, z and perhaps pol.
        position_unit: "m", "cm", "mm" or "wavelength".
    """
    given = Options(**options)
    with formats.opened(source) as (kind, variables):
        check_version(variables)
        channel = Channel.named(variables, given.variable or "h")
        own = numbers(variables, "format_version") is not None
        preset = preset_of(given.layout or (own and text(variables, "layout")) or "wtmp")
        axes = parse_axes(preset.axes, given.uplink)
        require(not given.uplink or axes != parse_axes(preset.axes, False), "--uplink needs a --layout with rx and tx")
        with _doubting(misfit(given.layout or "", axes, channel.shape)):
            layout = _layout(channel, axes, preset.drops_axes or kind.startswith(("MATLAB", "Octave")))
            stored = _values(channel, layout)
            pilots = read_pilots(
                variables, layout, complete=channel.name == "h_clean" and find(variables, "h") is not None
            )
            behind = None if pilots.combiner is None else pilots.combiner.shape[-1]
            link = read_link(variables, given, preset, layout, behind)
    check_times(pilots, link)
    h = layout.to_ours(stored)
    h = joined(h[..., 0], h[..., 1]) if "complex" in layout.axes else joined(h.real, h.imag)
    if not own:
        for item, each in islice((x for x in items(h, pilots) if has_signal(*x)), 1):
            check_encoding(channel.name, item, each.observed, paired="complex" in layout.axes)
    return ChannelFile(screened(h, link, pilots, layout), link, kind, channel.name, layout, pilots)


def _described(link: Link, axes: tuple[str, ...], names: Iterable[str]) -> dict[str, Any]:
    arrays = {key: getattr(link, key) for key in _LINK_KEYS if getattr(link, key) is not None}
    return arrays | {"layout": ",".join(axes), "format_version": FORMAT_VERSION if set(KEYS) & set(names) else 1}


def save(
    path: FilePath,
    h: ArrayLike,
    link: Link,
    *,
    like: ChannelFile | None = None,
    extra: Mapping[str, Any] | None = None,
    pilots: Pilots | None = None,
) -> None:
    """Write h[*batch, time, ue, bs, subcarrier] and its link as .npz, .mat or .h5, without ever leaving half a file.

    `like` asks for the axes in which that recording was stored. `extra` adds arrays of your own. With `pilots`
    the file has format version 2.
    """
    h = np.asarray(h)
    require(
        h.ndim >= 4, f"h must end in the axes [time, ue_antenna, bs_antenna, subcarrier], not have the shape {h.shape}"
    )
    layout = like._layout if like else None
    if like and layout and like.pilots.combiner is not None and "bs" in like.axes:  # chains may have become antennas
        layout = layout.resized("bs", h.shape[-2])
    axes = like.axes if like else ("batch",) * (h.ndim - 4) + AXES
    keys = {} if pilots is None else stored_pilots(pilots, h.shape, layout)
    arrays = _described(link, axes, [*keys, *(extra or ())]) | keys | {"h": layout.from_ours(h) if layout else h}
    clash = sorted(set(extra or ()) & {*arrays, *_LINK_KEYS})
    require(not clash, f"extra cannot hold the file's own keys: {', '.join(clash)}")
    formats.write(path, {**arrays, **(extra or {})})


def save_batch(path: FilePath, link: Link, channels: Iterable[tuple[np.ndarray, Pilots, Mapping[str, Any]]]) -> None:
    """As `save`, for channels that come one at a time, each as h, its pilots and its extra arrays."""
    rows = (
        {"h": h, **stored_pilots(pilots, h.shape, None), **{name: np.asarray(x) for name, x in extra.items()}}
        for h, pilots, extra in channels
    )
    with spooled(rows, path) as spools:
        formats.write(path, _described(link, ("batch", *AXES), spools) | spools)
