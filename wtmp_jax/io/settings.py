"""Builds the `Link` of a recording from its file and its options, and catches wrong units."""

import math
import os

import numpy as np

from .._notice import InputError, warn
from .._numerics import LIGHT_SPEED, require
from ..model import Link, Pilots
from ..model.lattice import fit_lattice
from ..model.link import positive
from ..model.stamps import COARSE
from .layouts import Layout, Preset, panel, tone_offsets
from .options import UNITS_M, Options
from .positions import read_positions
from .stored import Variable
from .variables import numbers

_LAYOUT_HINT = "if the axes are in another order, give --layout, or --uplink where the array receives"
_CLOSEST_TONES_HZ, _NARROWEST_BAND_HZ = 1e3, 1e5  # less than any cellular or Wi-Fi radio has
_SLOTS_S = 1e-7, 0.1  # 0.125 is a usual slot in milliseconds
_MOST_SLOTS_APART = 200.0
_LEAST_STAMPS = 8  # fewer uneven times can look like rounded ones by chance


def _scalar(variables: list[Variable], options: Options, name: str) -> float:
    value = getattr(options, name) or numbers(variables, name)
    if value is None:
        raise InputError(f"the key {name} is missing; give its value with --{name.replace('_', '-')}")
    return float(positive(name, value))


def _carrier(variables: list[Variable], options: Options) -> float:
    carrier = _scalar(variables, options, "carrier_hz")
    if carrier >= 1e6:
        return carrier
    unit, factor = ("GHz", 1e9) if carrier < 1e3 else ("MHz", 1e6)
    warn(f"carrier_hz = {carrier:g} looks like {unit}, and is taken as {carrier * factor:g} Hz; --carrier-hz takes Hz")
    return carrier * factor


def _tones(variables: list[Variable], options: Options, preset: Preset, count: int) -> np.ndarray:
    spacing = options.tone_spacing_hz
    if options.bandwidth_hz:
        spacing = options.bandwidth_hz / max(count - preset.spans_band, 1)
    if options.bandwidth_hz and (options.bandwidth_hz < _NARROWEST_BAND_HZ or spacing < _CLOSEST_TONES_HZ):  # type: ignore[operator]
        warn(f"a bandwidth of {options.bandwidth_hz:g} Hz looks like kHz, MHz or GHz; --bandwidth-hz takes Hz")
    elif spacing and spacing < _CLOSEST_TONES_HZ:
        warn(f"a tone spacing of {spacing:g} Hz looks like kHz or MHz; --tone-spacing-hz takes Hz")
    if spacing:
        return spacing * tone_offsets(count, options.tone_order or preset.tone_order)
    require(not options.tone_order, "--tone-order needs --tone-spacing-hz or --bandwidth-hz")
    stored = numbers(variables, "subcarrier_hz")
    if stored is None:
        require(count == 1, "the key subcarrier_hz is missing; give --tone-spacing-hz or --bandwidth-hz")
        return np.zeros(1)
    require(stored.ndim <= 1, f"subcarrier_hz must be a vector, not an array of shape {stored.shape}")
    require(stored.size == count, f"h has {count} subcarriers but subcarrier_hz has {stored.size}; {_LAYOUT_HINT}")
    tones = np.atleast_1d(stored).astype(float)
    if count > 1 and 0 < (step := np.median(np.diff(np.sort(tones)))) < _CLOSEST_TONES_HZ:
        warn(f"the tones are {step:g} Hz apart, which looks like an index or another unit; --tone-spacing-hz sets it")
    # Single precision rounds a radio frequency by kilohertz, which would blur every delay.
    rounding = float(np.spacing(np.abs(stored).max())) if stored.dtype.kind == "f" else 0.0
    if count > 2 and rounding > 8 and (even := fit_lattice(tones, rounding)) and even[1] > 4 * rounding:
        return even[0] * even[1] + np.mean(tones - even[0] * even[1])
    return tones


def _in_metres(positions: np.ndarray, unit: str | None, wavelength: float) -> np.ndarray:
    if unit:
        return positions * {**UNITS_M, "wavelength": wavelength}[unit]
    sites = np.unique(positions, axis=0)
    if len(sites) == 1:
        return positions
    gap = np.median(
        [np.partition(np.linalg.norm(sites - site, axis=1), 1)[1] for site in sites[:: 1 + len(sites) // 32]]
    )
    gap /= wavelength
    apart = f"the elements are {gap:.3g} wavelengths apart"
    if 200 < gap < 2100:
        warn(f"{apart}: bs_positions look like millimetres and are taken so; --position-unit m keeps them as metres")
        return positions * 1e-3
    if not 0.02 < gap < 8:
        warn(f"{apart}; if bs_positions are not in metres, give --position-unit (mm, cm or wavelength)")
    return positions


def _array(
    variables: list[Variable], options: Options, preset: Preset, count: int, wavelength: float, owner: str
) -> tuple[np.ndarray | None, np.ndarray | None]:
    if options.array:
        elements = math.prod(options.array)
        require(
            elements == count, f"{owner} has {count} base-station antennas but --array gives {elements}; {_LAYOUT_HINT}"
        )
        places, polarization = panel(tuple(options.array), options.element_order or preset.element_order)
        spacing = np.atleast_1d(0.5 if options.element_spacing is None else options.element_spacing)
        require(spacing.size <= 2 and np.all(spacing > 0), "--element-spacing takes one or two positive numbers")
        return places * np.r_[0, np.broadcast_to(spacing, 2)] * wavelength, polarization if polarization.any() else None

    positions: np.ndarray | None
    unit, labels = options.position_unit, None
    if isinstance(options.positions, str | os.PathLike):
        positions, labels, unit = read_positions(options.positions, unit)
    else:
        positions = numbers(variables, "bs_positions") if options.positions is None else np.asarray(options.positions)
    labels = numbers(variables, "bs_polarization") if labels is None else labels
    if labels is not None:
        require(
            labels.size == count, f"{owner} has {count} base-station antennas but bs_polarization has {labels.size}"
        )
        kinds, index = np.unique(labels.ravel(), return_inverse=True)
        require(len(kinds) <= 2, f"bs_polarization must hold two different values at most, not {len(kinds)}")
        labels = index
    if positions is None:
        return None, labels
    positions = np.atleast_2d(positions).astype(float)
    require(
        positions.ndim == 2 and 3 in positions.shape,
        f"bs_positions must have the shape [bs_antenna, 3], not {positions.shape}",
    )
    positions = positions if positions.shape[1] == 3 else positions.T
    if positions.shape == (3, 3) and np.sum(np.ptp(positions, axis=1) == 0) > np.sum(np.ptp(positions, axis=0) == 0):
        positions = positions.T  # three elements on an axis, stored as columns
    require(
        len(positions) == count,
        f"{owner} has {count} base-station antennas but bs_positions has {len(positions)}; {_LAYOUT_HINT}",
    )
    return _in_metres(positions, unit, wavelength), labels


def _rounded_to(times: np.ndarray, slot_s: float) -> float:
    """The power of ten to which evenly spaced times seem to be rounded, if that has made them uneven, or 0."""
    steps, count = np.diff(times), times.shape[-1]
    unit = float(np.ptp(steps))  # rounding leaves two lengths of step
    if count < _LEAST_STAMPS or unit < COARSE * steps.mean() or np.isclose(unit, slot_s):  # or a slot was lost
        return 0.0
    since = times - times[..., :1]
    stray = np.ptp(since - since[..., -1:] * np.linspace(0, 1, count), axis=-1).max()
    decimal = 10.0 ** round(np.log10(unit))
    return decimal if np.allclose(since / decimal, np.round(since / decimal), 0, 1e-3) and stray < 2 * decimal else 0.0


def check_times(pilots: Pilots, link: Link) -> None:
    if pilots.time_s is not None and pilots.time_s.shape[-1] > 1:
        step = float(np.median(np.diff(pilots.time_s)))
        if step > _SLOTS_S[1] and step > _MOST_SLOTS_APART * link.slot_s:
            warn(f"time_s has steps of {step:g} s beside a slot of {link.slot_s:g} s, so it looks like another unit")
        if unit := _rounded_to(pilots.time_s, float(link.slot_s)):
            warn(
                f"time_s is coarse: it looks like even steps that were rounded to {unit:g} s; save more digits, or "
                "leave time_s out and give the mean step as --slot-s"
            )


def read_link(variables: list[Variable], options: Options, preset: Preset, layout: Layout, behind: int | None) -> Link:
    """`behind` is the count of antennas behind a combiner, if there is one."""
    carrier, slot = _carrier(variables, options), _scalar(variables, options, "slot_s")
    if not _SLOTS_S[0] <= slot <= _SLOTS_S[1]:
        warn(f"slot_s = {slot:g} s looks like another unit, or a rate; --slot-s takes seconds, such as 0.5e-3")
    positions, polarization = _array(
        variables, options, preset, behind or layout.size("bs"), LIGHT_SPEED / carrier, "combiner" if behind else "h"
    )
    tones = _tones(variables, options, preset, layout.size("subcarrier"))
    return Link(
        bs_positions=positions, bs_polarization=polarization, carrier_hz=carrier, subcarrier_hz=tones, slot_s=slot
    )
