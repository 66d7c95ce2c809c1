"""The flags that several commands share, and the types of their values."""

import argparse
import dataclasses
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from ..io import ChannelFile, load, load_calibration
from ..io.layouts import PRESETS, TONE_ORDERS
from ..io.numerals import number
from ..io.options import UNITS_M, Options
from ..model import Link, Radio


def real(text: str) -> float:
    """A decimal comma is accepted, unless it could separate thousands."""
    value = None if re.fullmatch(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*", text) else number(text)
    if value is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a plain, finite number such as 0.5 or 39e9")
    return value


def reals(text: str) -> tuple[float, ...]:
    return tuple(real(part) for part in text.split(";" if ";" in text else ","))


class Range(NamedTuple):
    low: float
    high: float

    def at(self, share: float) -> float:
        return self.low + share * (self.high - self.low)


def real_or_range(text: str) -> float | Range:
    """A comma could be a decimal one, so a range has a colon."""
    if ":" not in text:
        try:
            return real(text)
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentTypeError(f"{error}, or a range such as 5:20") from None
    ends = Range(*map(real, text.split(":", 1)))
    if ends.low > ends.high:
        raise argparse.ArgumentTypeError(f"a range is LOWEST:HIGHEST, not {text}")
    return ends


def whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        value = real(text)
        if not value.is_integer() or not least <= value <= most:
            kind = "a positive whole number" if least == 1 else f"a whole number from {least}"
            raise argparse.ArgumentTypeError(f"must be {kind} up to {most:,}, not {text}")
        return int(value)

    return parse


count, seed = whole(1, 100_000), whole(0, 2**31 - 1)


def _panel(text: str) -> tuple[int, ...]:
    return tuple(count(part) for part in re.split("[xX×,]", text))


def _spacing(text: str) -> tuple[float, ...]:
    return tuple(real(part) for part in re.split("[xX×]", text))


def add_file(parser: argparse.ArgumentParser, several: bool = False) -> None:
    parser.add_argument(
        "file", nargs="+" if several else None, metavar="FILE", help="a recording: .npz, .npy, .mat or HDF5"
    )
    add = parser.add_argument_group("reading FILE", "Flags win over what the file says.").add_argument
    add("--variable", metavar="NAME", help="the channel's name in the file (default: h); a field is struct.field")
    add(
        "--layout",
        help=f"one of {', '.join(PRESETS)}; or the axes, from time, ue, bs, rx, tx, subcarrier, batch and complex",
    )
    add("--uplink", action="store_true", help="the array is rx, not tx")
    add("--carrier-hz", type=real, metavar="HZ", help="the carrier frequency, such as 39e9")
    add("--slot-s", type=real, metavar="S", help="the time between samples, such as 0.5e-3")
    add("--tone-spacing-hz", type=real, metavar="HZ", help="the spacing of the tones in the file")
    add("--bandwidth-hz", type=real, metavar="HZ", help="instead of the spacing: the bandwidth given to the simulator")
    add("--tone-order", choices=TONE_ORDERS, help="how evenly spaced tones are numbered (default: the layout's)")
    add("--array", type=_panel, metavar="COLSxROWS", help="a panel, such as 256x2; 16x8x2 if dual-polarised")
    add(
        "--element-spacing",
        type=_spacing,
        metavar="D",
        help="in wavelengths (default: 0.5); 0.5x0.8 for columns and rows",
    )
    add(
        "--element-order", metavar="ORDER", help="y, z and pol, fastest first; -z runs downward (default: the layout's)"
    )
    add("--positions", metavar="CSV", help="instead of --array: a table with the columns x, y, z and perhaps pol")
    add("--position-unit", choices=[*UNITS_M, "wavelength"], help="the unit of the positions (default: m)")
    add("--precision", choices=["single", "double"], help="of the computation (default: the file's); single is faster")


def add_calibration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--calibration", metavar="CAL", help="antenna gains and a filter from `wtmp calibrate`")


def calibration(options: argparse.Namespace, link: Link) -> Radio | None:
    return None if options.calibration is None else load_calibration(options.calibration, link)


def read(options: argparse.Namespace, file: str | None = None, **changes: Any) -> ChannelFile:
    given = {field.name: getattr(options, field.name) for field in dataclasses.fields(Options)}
    recording = load(file or options.file, **given | changes)
    dtype = {"single": "complex64", "double": "complex128", None: recording.h.dtype.name}[options.precision]
    return dataclasses.replace(recording, h=recording.h.astype(dtype, copy=False))
