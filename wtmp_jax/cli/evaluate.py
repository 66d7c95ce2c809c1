"""Compare methods on a recording: print a table, and save it as JSON and as a plot."""

import argparse
import json
import warnings
from pathlib import Path

import jax
import numpy as np

from .._numerics import require
from ..evaluation.sliding import slide, window_starts
from ..io import ChannelFile, display, process
from ..io.atomic import check_output, replacing
from ..io.formats import opened
from ..io.variables import find
from ..predictors import METHODS, Method, Tracker
from . import arguments, output
from .progress import progress

_FORMAT_VERSION = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--history", type=arguments.count, required=True, metavar="N", help="samples that a method sees")
    add("--horizon", type=arguments.count, required=True, metavar="N", help="samples after them that it must predict")
    add(
        "--methods",
        "--method",
        nargs="+",
        metavar="M",
        help=f"any of {', '.join(METHODS)}, tracker (default: all that apply but tracker)",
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
    add("--json", metavar="JSON", help="default: FILE's name with -evaluation.json, in the current folder")
    add("--plot", metavar="PNG", help="default: FILE's name with -evaluation.png, in the current folder")
    arguments.add_file(parser)


def _truth(options: argparse.Namespace, recording: ChannelFile) -> ChannelFile:
    with opened(options.file) as contents:
        name = options.truth or ("h_clean" if not options.variable and find(contents.variables, "h_clean") else None)
    if name is None:
        return recording
    with warnings.catch_warnings(action="ignore"):  # they were given for the channel itself
        truth = arguments.read(options, variable=name)
    require(
        truth.h.shape == recording.h.shape, f"{name} has the shape {truth.h.shape} but the channel {recording.h.shape}"
    )
    return truth


def _methods(options: argparse.Namespace, has_positions: bool) -> dict[str, Method | Tracker]:
    known: dict[str, Method | Tracker] = {**METHODS, "tracker": Tracker(options.horizon)}
    names = [name for words in options.methods or () for name in words.split(",") if name]
    blind = ["hold", "linear", "auto"]
    for name in names:
        require(name in known, f"unknown method {name!r}; choose from {', '.join(known)}")
        require(has_positions or name in blind, f"'{name}' needs bs_positions; give --array or --positions")
    return {name: known[name] for name in names or (METHODS if has_positions else blind)}


def run(options: argparse.Namespace) -> None:
    from ..evaluation import plots

    stem, inputs = Path(options.file).stem, (options.file, options.positions)
    json_path, plot_path = options.json or f"{stem}-evaluation.json", options.plot or f"{stem}-evaluation.png"
    recording = arguments.read(options)
    check_output(json_path, inputs)
    display.check_plot(plot_path, inputs)
    require(Path(json_path).resolve() != Path(plot_path).resolve(), "--json and --plot name the same file")
    truth, link, shape = _truth(options, recording), recording.link, recording.h.shape[-4:]
    methods = _methods(options, link.bs_positions is not None)
    require(options.history >= 2, "the history is too short: one sample says nothing of how the channel changes")
    stride = options.stride or (1 if "tracker" in methods else None)
    starts = window_starts(shape[0], options.history, options.horizon, stride)
    pairs = [
        pair for pair in zip(recording.h.reshape(-1, *shape), truth.h.reshape(-1, *shape), strict=True) if pair[0].any()
    ]
    for _, future in pairs:
        lost = np.flatnonzero(~future[options.history : starts[-1] + options.history + options.horizon].any((1, 2, 3)))
        require(
            not lost.size,
            f"samples {(lost + options.history)[:8].tolist()} are all zeros, so no error can be measured there",
        )

    process.prepare()
    errors, similarities = {}, {}
    with jax.enable_x64(recording.h.dtype == np.complex128):
        for name, method in methods.items():
            windows = (
                s for pair in pairs for s in slide(*pair, link, method, options.history, options.horizon, starts)
            )
            error, similarities[name] = np.mean(list(progress(windows, len(pairs) * len(starts), name)), 0, float)
            errors[name] = 10 * np.log10(np.maximum(error, 1e-30))

    report = {"format_version": _FORMAT_VERSION, "file": Path(options.file).name, "truth": truth.variable}
    report |= {"history": options.history, "horizon": options.horizon, "slot_s": float(link.slot_s), "stride": stride}
    report["windows"] = len(pairs) * len(starts)
    report["methods"] = {
        name: {"nmse_db": errors[name].tolist(), "sgcs": similarities[name].tolist()} for name in methods
    }
    with replacing(json_path) as file:
        file.write(json.dumps(report, indent=1).encode())
    figure, (axes,) = plots.panels(1)
    plots.error_by_horizon(axes, errors, float(link.slot_s))
    display.save_plot(figure, plot_path)

    floor = ", whose own noise is a floor" if truth is recording else ""
    print(f"Windows: {report['windows']}. Scored against {truth.variable}{floor}.\n")
    output.print_by_horizon("NMSE (dB)", errors, float(link.slot_s))
    print()
    output.print_by_horizon("SGCS", similarities, float(link.slot_s), 3)
    print(f"\nSaved {json_path} and {plot_path}")
