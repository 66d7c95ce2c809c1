"""Learn the antenna gains and the common filter from one or more recordings, and save them."""

import argparse

import jax
import numpy as np

from .._numerics import require
from ..estimation.gaps import has_signal
from ..io import process, save_calibration
from ..io.atomic import check_output
from ..io.formats import check_suffix
from ..io.pilot_keys import items
from ..io.progress import progress
from ..predictors import calibrate
from . import arguments, footprint, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="CAL", help=".npz, .mat or .h5, for --calibration")
    add("--history", type=arguments.count, default=16, metavar="N", help="use the last N samples of each (default: 16)")
    arguments.add_file(parser, several=True)


def run(options: argparse.Namespace) -> None:
    check_output(options.output, (*options.file, options.positions))
    check_suffix(options.output)
    recordings, last = [arguments.read(options, file) for file in options.file], slice(-options.history, None)
    link = recordings[0].link
    for file, recording in zip(options.file, recordings, strict=True):
        for name in ("bs_positions", "bs_polarization", "carrier_hz", "subcarrier_hz", "slot_s"):
            same = np.array_equal(getattr(link, name), getattr(recording.link, name))
            require(same, f"{file} has another {name} than {options.file[0]}")
    require(link.bs_positions is not None, "a calibration needs bs_positions; give --array or --positions")
    channels = [x for each in recordings for x in items(each.h[..., last, :, :, :], each.pilots.samples(last))]
    require(any(has_signal(*x) for x in channels), f"h is all zeros in its last {options.history} samples")
    histories, pilots = zip(*channels, strict=True)
    process.prepare()
    largest = max(histories, key=np.size)
    footprint.check_memory(footprint.of_method("auto", largest.shape, largest.itemsize, len(largest)))
    with jax.enable_x64(histories[0].dtype == np.complex128), output.gaps_named_already():
        (radio,) = progress((calibrate(histories, link, pilots=pilots) for _ in range(1)), 1, "calibrating")
    save_calibration(options.output, radio, link)
    output.print_radio(radio)
    print(f"Saved {options.output}, from {len(histories)} channels")
