"""Compare methods on a recording: print a table, and save it as JSON and as a plot."""

import argparse
import json
import math
import warnings
from pathlib import Path

import jax
import numpy as np

from .._notice import InputError
from .._numerics import require
from ..estimation.gaps import Gaps, has_signal, listed
from ..evaluation.sliding import Track, slide, window_starts
from ..io import ChannelFile, display, process
from ..io.atomic import check_output, replacing
from ..io.formats import opened
from ..io.pilot_keys import items
from ..io.progress import progress
from ..io.variables import find
from ..model import Link, Pilots
from ..model.pilots import on_antennas
from ..predictors import METHODS, Tracker
from ..predictors.base import Predictor, Request, refuse_unused
from ..predictors.mdmp import on_grids
from ..predictors.own import MethodError, Own
from . import arguments, footprint, methods, output
from .windows import Windows

_FORMAT_VERSION = 1
_GEOMETRIC = ("pad", "mdmp", "wtmp")
_VOTES = 3
_SCORING = 8  # copies of a forecast


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--history", type=arguments.count, required=True, metavar="N", help="samples that a method sees")
    add("--horizon", type=arguments.count, required=True, metavar="N", help="samples after them that it must predict")
    add(
        "--methods",
        "--method",
        nargs="+",
        action="extend",
        metavar="M",
        help=f"any of {', '.join(METHODS)}, tracker, or {methods.OWN} (default: all that apply but tracker)",
    )
    add(
        "--add",
        nargs="+",
        action="extend",
        metavar="M",
        help="more methods, beside those. In both flags, LABEL=M names the row",
    )
    add(
        "--stride",
        type=arguments.count,
        metavar="N",
        help="slide along the recording in steps of N (default: one window, or 1 with tracker)",
    )
    add(
        "--truth",
        metavar="NAME",
        help="the variable to score against (default: h_clean if the file has it, else the channel)",
    )
    add(
        "--align",
        choices=["auto", "yes", "no"],
        default="auto",
        help="score after the best common gain, phase and delay (default: if samples are unsynchronised or unsteady)",
    )
    arguments.add_calibration(parser)
    add("--json", metavar="JSON", help="default: FILE's name with -evaluation.json, in the current folder")
    add("--plot", metavar="FILE", help=".png, .pdf or .svg (default: FILE's name with -evaluation.png, here)")
    arguments.add_file(parser)


def _truth(options: argparse.Namespace, recording: ChannelFile) -> ChannelFile:
    with opened(options.file) as contents:
        name = options.truth or ("h_clean" if not options.variable and find(contents.variables, "h_clean") else None)
    if name is None:
        return recording
    with warnings.catch_warnings(action="ignore"):  # they were given for the channel itself
        truth = arguments.read(options, variable=name)
    shape = on_antennas(recording.h.shape, recording.pilots.combiner if truth.pilots.combiner is None else None)
    require(truth.h.shape == shape, f"{name} has the shape {truth.h.shape} but the channel {shape}")
    return truth


def _methods(options: argparse.Namespace, link: Link, pilots: Pilots) -> dict[str, Predictor | Own | Tracker]:
    """Those that were named, which must all apply, or else all that do."""
    keys, blind = pilots.simplified(link.slot_s), link.bs_positions is None
    unfit = {*_GEOMETRIC * blind, *["mdmp"] * (not on_grids(link))}
    usable = [name for name, x in METHODS.items() if set(keys.given) <= set(x.uses) and name not in unfit]
    chosen: dict[str, Predictor | Own | Tracker] = {}
    for label, name in methods.listed(options.methods, usable, options.add).items():
        method = chosen[label] = Tracker(options.horizon) if name == "tracker" else methods.runner(name, ["tracker"])
        require(not blind or name not in _GEOMETRIC, f"'{name}' needs bs_positions; give --array or --positions")
        require(name not in unfit, f"'{name}' needs evenly spaced elements and tones; 'auto' and 'paths' do not")
        if not isinstance(method, Own):
            refuse_unused(name, (method.method if isinstance(method, Tracker) else method).uses, keys, Request(1))
    return chosen


def _unsynchronised(tracks: list[Track], history: int, horizon: int, starts: range) -> bool:
    """By the vote of a few windows from all over the file, whichever methods are compared."""
    aperture = tracks[0].link.aperture
    judge = METHODS["paths" if aperture and aperture.searchable else "auto"]
    windows = [(track, slice(start, start + history)) for track in tracks for start in starts]
    windows = [
        (track, window) for track, window in windows if has_signal(track.h[window], track.pilots.samples(window))
    ]
    chosen = windows[:: -(-len(windows) // _VOTES) or 1]
    radios = [track.predicted(judge, window, horizon).radio for track, window in chosen]
    return 2 * sum(bool(radio and radio.unsynchronised | radio.unsteady) for radio in radios) >= max(len(chosen), 1)


def run(options: argparse.Namespace) -> None:
    stem, inputs = Path(options.file).stem, (options.file, options.positions, options.calibration)
    json_path, plot_path = options.json or f"{stem}-evaluation.json", options.plot or f"{stem}-evaluation.png"
    recording = arguments.read(options)
    check_output(json_path, inputs)
    display.check_plot(plot_path, inputs)
    require(Path(json_path).resolve() != Path(plot_path).resolve(), "--json and --plot name the same file")
    truth, link, shape = _truth(options, recording), recording.link, recording.h.shape[-4:]
    calibration, both = arguments.calibration(options, link), [items(x.h, x.pilots) for x in (recording, truth)]
    tracks = [
        Track(h, own, clean, other, link, calibration)
        for (h, own), (clean, other) in zip(*both, strict=True)
        if has_signal(h, own)
    ]
    empty = np.array([not has_signal(*own) for own in both[0]])
    chosen = _methods(
        options, link, max((track.pilots for track in tracks), key=lambda x: len(x.simplified(link.slot_s).given))
    )
    require(options.history >= 2, "the history is too short: one sample says nothing of how the channel changes")
    stride = options.stride or (1 if any(isinstance(x, Tracker) for x in chosen.values()) else None)
    starts = window_starts(shape[0], options.history, options.horizon, stride)
    sizes = options.history, options.horizon, starts
    for track in tracks:
        live = Gaps.of(track.truth, track.truth_pilots.observed).seen.any((1, 2, 3))
        if live[options.history : starts[-1] + options.history + options.horizon].any():
            break
    else:
        raise InputError("the samples after the history are all zeros or not observed, so no error can be measured")

    process.prepare()
    window = on_antennas((options.history, *shape[1:]), tracks[0].pilots.combiner)
    for method in [*chosen.values(), *[METHODS["auto"]] * (options.align == "auto")]:
        needs = footprint.of_method(type(method).__name__.lower(), window, recording.h.itemsize, options.horizon)
        needs[footprint.HORIZON] += _SCORING * options.horizon * math.prod(window[1:]) * recording.h.itemsize
        footprint.check_memory(needs)
    scores, failed = {}, {}
    with jax.enable_x64(recording.h.dtype == np.complex128):
        aligning = options.align == "yes"
        if options.align == "auto":
            (aligning,) = progress((_unsynchronised(tracks, *sizes) for _ in range(1)), 1, "checking the clock")
        for name in sorted(chosen, key=lambda name: not isinstance(chosen[name], Own)):
            windows = (row for track in tracks for row in slide(track, chosen[name], *sizes, aligning))
            try:
                rows = np.array(list(progress(windows, len(tracks) * len(starts), name)), float)
                scores[name] = rows.reshape(len(tracks), len(starts), 2, -1)
            except MethodError as error:
                failed[name] = str(error)
    if not scores:
        methods.report(failed, kept=False)
    overlapping = -(-(options.history + options.horizon) // starts.step)
    results = {
        name: Windows(x[:, :, 0], x[:, :, 1], overlapping) for name in chosen if (x := scores.get(name)) is not None
    }
    errors, similarities = (
        {name: getattr(x, key).mean for name, x in results.items()} for key in ("error_db", "similarity")
    )

    report = {"format_version": _FORMAT_VERSION, "file": Path(options.file).name, "truth": truth.variable}
    report |= {"history": options.history, "horizon": options.horizon, "slot_s": float(link.slot_s), "stride": stride}
    report["windows"] = len(tracks) * len(starts)
    report["aligned"], report["left_out"] = aligning, np.flatnonzero(empty).tolist()
    report["window_channel"] = np.repeat(np.flatnonzero(~empty), len(starts)).tolist()
    report["window_start"] = [*starts] * len(tracks)
    report["methods"], report["failed"] = {name: x.report() for name, x in results.items()}, failed
    with replacing(json_path) as file:
        file.write(json.dumps(report, indent=1).encode())
    display.save_plot(Windows.figure(results, float(link.slot_s)), plot_path)

    floor = ", whose own noise is a floor" if truth is recording else ""
    print(f"Windows: {report['windows']}. Scored against {truth.variable}{floor}.")
    if empty.any():
        print(f"Left out, as all zeros: {listed('channel', empty)}.")
    if aligning:
        why = "The samples are unsynchronised or unsteady, so every" if options.align == "auto" else "Every"
        print(f"{why} prediction is aligned to the truth in gain, phase and delay before it is scored.")
    if any(np.isnan(x).any() for x in errors.values()):
        print("nan: nothing was measured so far ahead.")
    if tracks[0].pilots.simplified(link.slot_s).time_s is not None:
        print("Each sample is predicted at its own time; the times below are those of as many slots.")
    print()
    output.print_by_horizon("NMSE (dB)", errors, float(link.slot_s))
    widths = {name: x.error_db.high - x.error_db.mean for name, x in results.items()}
    if any(np.isfinite(x).any() for x in widths.values()):
        print()
        output.print_by_horizon("95% interval (+- dB)", widths, float(link.slot_s))
    print()
    output.print_by_horizon("SGCS", similarities, float(link.slot_s), 3)
    print(f"\nSaved {json_path} and {plot_path}")
    methods.report(failed, kept=True)
