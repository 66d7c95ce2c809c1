"""Predict the slots after the end of a recording."""

import argparse
import ast
import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._numerics import require
from ..estimation.gaps import has_signal, listed
from ..io import ChannelFile, display, process, save
from ..io.atomic import check_output
from ..io.formats import check_room, check_suffix
from ..io.pilot_keys import items
from ..io.stored import MOST_ENTRIES
from ..model import Link, Pilots
from ..model.pilots import on_antennas
from ..predictors import METHODS, Prediction
from ..predictors.base import Predictor, Request
from ..predictors.doubts import doubt
from ..predictors.own import Own
from ..solver.status import warning_of
from . import arguments, methods, output
from .batch import stacked
from .forecasts import Job, forecasts

_LONGEST_HISTORY = 256


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--horizon", type=arguments.count, required=True, metavar="N", help="how many slots to predict")
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help=".npz, .mat or .h5; its h starts with the slot that follows FILE",
    )
    add("--method", default="auto", metavar="M", help=f"one of {', '.join(METHODS)}, or {methods.OWN} (default: auto)")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting of the method, such as max_paths=1024, or pursuit=omp for wtmp",
    )
    add(
        "--history",
        type=arguments.count,
        metavar="N",
        help=f"use the last N samples (default: all, up to {_LONGEST_HISTORY})",
    )
    add(
        "--shift-hz", type=arguments.real, default=0.0, metavar="HZ", help="predict the tones so much higher, as in FDD"
    )
    arguments.add_calibration(parser)
    add("--keep-layout", action="store_true", help="write h with the axes that FILE has")
    add(
        "--show-paths",
        type=arguments.count,
        default=20,
        metavar="N",
        help="rows of the table of paths (default: %(default)s)",
    )
    add(
        "--plot", metavar="FILE", help=".png, .pdf or .svg: the sources that paths or auto found, with their velocities"
    )
    arguments.add_file(parser)


def _plain_settings(predictor: Predictor) -> dict[str, Any]:
    """Its own, and those of the methods that it blends."""
    plain: dict[str, Any] = {}
    for name, value in vars(predictor).items():
        if isinstance(value, Predictor):
            plain |= _plain_settings(value)
        elif not dataclasses.is_dataclass(value):
            plain[name] = value
    return plain


def _changed(predictor: Predictor, changes: dict[str, Any]) -> Predictor:
    fields = vars(predictor).items()
    new = {name: _changed(x, changes) if isinstance(x, Predictor) else changes.get(name, x) for name, x in fields}
    return dataclasses.replace(predictor, **new)


def _configured(method: str, settings: list[str]) -> Predictor | Own:
    predictor = methods.runner(method)
    if isinstance(predictor, Own):
        require(not settings, f"--set is for the built-in methods; give {method} its settings in its own code")
        return predictor
    plain, changes = _plain_settings(predictor), {}
    for setting in settings:
        name, _, text = setting.partition("=")
        require(name in plain, f"'{method}' has no setting {name!r}; it has {', '.join(plain) or 'none'}")
        try:
            value = ast.literal_eval(text.capitalize())
        except (ValueError, SyntaxError):
            value = tuple(text.split(",")) if isinstance(plain[name], tuple) else text
        kinds = {type(None): (int, type(None)), float: (int, float)}.get(type(plain[name]), (type(plain[name]),))
        require(type(value) in kinds, f"{name} takes a value of type {kinds[0].__name__}, not {text!r}")
        changes[name] = value
    return _changed(predictor, changes)


def _describe(result: Prediction, link: Link, most_paths: int) -> None:
    if result.paths is not None and (result.weights is None or np.max(result.weights["paths"]) > 0.05):
        output.print_paths(result.paths, most_paths)
    if result.radio is not None:
        output.print_radio(result.radio)
    if result.weights is not None and result.expected_nmse is not None:
        rows = {f"weight of {name}": np.asarray(weight) for name, weight in result.weights.items()}
        rows["expected NMSE (dB)"] = 10 * np.log10(result.expected_nmse)
        output.print_by_horizon("auto", rows, float(link.slot_s), 2)


def _warn(done: dict[int, Prediction], channels: list[tuple[np.ndarray, Pilots]], recording: ChannelFile) -> None:
    link, wholes = recording.link, items(recording.h, recording.pilots)

    def named(numbers: Iterable[int]) -> str:
        return listed("channel", np.isin(np.arange(len(channels)), list(numbers)))

    free = [k for k, result in done.items() if result.paths is not None and result.paths.free_signatures]
    if free and not (link.aperture and link.aperture.searchable):
        why = "no element positions were given" if link.bs_positions is None else "the array is too sparse to search"
        process.say(f"{why}, so each path gets a free signature over the antennas")
    elif free and len(channels) > 1:
        process.say(f"warning: the paths have free signatures in {named(free)}")
    if faded := [k for k, result in done.items() if not result.ok and has_signal(*wholes[k])]:
        process.say(f"warning: predicted as zeros, as the last {len(channels[0][0])} samples are: {named(faded)}")
    ends = {k: warning_of(result.status) for k, result in done.items()}
    for words in sorted(set(ends.values()) - {""}):
        which = f"in {named(k for k in ends if ends[k] == words)}, " if len(channels) > 1 else ""
        process.say(f"warning: {which}{words}")
    if doubts := {k: words for k, result in done.items() if (words := doubt(*channels[k], result))}:
        which = f"in {named(doubts)}, " if len(channels) > 1 else ""
        process.say(f"warning: {which}{next(iter(doubts.values()))}")


def run(options: argparse.Namespace) -> None:
    inputs = options.file, options.positions, options.calibration
    check_output(options.output, inputs)
    check_suffix(options.output)
    predictor = _configured(options.method, options.set)
    recording = arguments.read(options)
    link, (*batch, samples, _, _, _) = recording.link, recording.h.shape
    if options.plot:
        display.check_plot(options.plot, inputs)
        found = options.method in ("paths", "auto") and link.bs_positions is not None
        require(found, "--plot shows scatterers, so it needs positions and the method paths or auto")
    history = options.history or min(samples, _LONGEST_HISTORY)
    require(history <= samples, f"the recording is too short: --history is {history}, but it has {samples} samples")
    require(history >= 2, "the history is too short: one sample says nothing of how the channel changes")
    pilots, request = (
        recording.pilots.samples(slice(-history, None)),
        Request.of(options.horizon, link, options.shift_hz),
    )
    entries = math.prod(on_antennas(recording.h.shape, pilots.combiner)) // samples * options.horizon
    require(
        entries <= MOST_ENTRIES, f"the prediction is too large: {entries:,} entries, and the limit is {MOST_ENTRIES:,}"
    )
    check_room(options.output, entries * recording.h.itemsize)
    h = recording.h[..., -history:, :, :, :]
    channels = items(h, pilots)
    require(
        any(has_signal(*channel) for channel in channels),
        f"h is all zeros or not observed in its last {history} samples",
    )
    if not options.history and history < samples:
        process.say(f"using the last {history} of {samples} samples; --history changes that")

    process.prepare()
    job = Job(predictor, link, arguments.calibration(options, link), request)
    results = forecasts(job, channels, options.method)
    done = {k: result for k, result in enumerate(results) if isinstance(result, Prediction)}
    failures = [result for result in results if isinstance(result, Exception)]
    if not done:
        raise failures[0]

    arrays = stacked(results, batch)
    link = dataclasses.replace(link, subcarrier_hz=link.subcarrier_hz + options.shift_hz)
    like = recording if options.keep_layout else None
    save(options.output, arrays.pop("h"), link, like=like, extra={"method": options.method, **arrays})

    _warn(done, channels, recording)
    number, shown = next((item for item in done.items() if item[1].ok), next(iter(done.items())))
    if options.plot and shown.paths is not None:
        from ..evaluation import plots

        figure, (axes,) = plots.panels(1)
        plots.scatterers(axes, shown.paths)
        display.save_plot(figure, options.plot)
    if batch and shown.paths is not None:
        print(f"Channel {number} of {len(channels)} channels:" if number else f"The first of {len(channels)} channels:")
    _describe(shown, link, options.show_paths)
    print(
        f"Saved {options.output}: {options.horizon} slots, to {1e3 * options.horizon * float(link.slot_s):g} ms ahead"
    )
    if failures:
        failed = listed("channel", np.array([k not in done for k in range(len(results))]))
        process.say(f"error: the prediction failed for {failed}, saved as NaN; the others are whole")
        raise failures[0]
