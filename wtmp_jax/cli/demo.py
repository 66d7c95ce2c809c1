"""Simulate a street and the paper's channel on 512 antennas, predict 16 ms ahead, print tables and save a plot."""

import argparse

import jax
import numpy as np

from ..channel import Scenario, add_noise, scenario
from ..channel.scenarios import SCENARIOS
from ..estimation import FoundPaths
from ..evaluation import decibels, nmse
from ..io import display, process
from ..io.progress import progress
from ..predictors import predict
from . import arguments, output

_HISTORY, _HORIZON, _SNR_DB = 16, 32, 20.0
_METHODS = ("hold", "pad", "wtmp", "paths")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scenario", choices=SCENARIOS, help="this channel alone (default: street and paper)")
    parser.add_argument("--seed", type=arguments.seed, default=0, help="of the channel and the noise (default: 0)")
    parser.add_argument("--plot", "-o", default="wtmp-demo.png", metavar="PNG", help="default: %(default)s")


def _compared(name: str, scene: Scenario, seed: int) -> tuple[dict[str, np.ndarray], FoundPaths]:
    keys = jax.random.split(jax.random.key(seed))
    channel = scene.simulate(keys[0], _HISTORY + _HORIZON)
    history, errors = add_noise(keys[1], channel[:_HISTORY], _SNR_DB), {}
    print(
        f"{scene.columns} x {scene.rows} antennas, {scene.carrier_hz / 1e9:g} GHz, {scene.speed_kmh:g} km/h, "
        f"scenario '{name}', {_HISTORY} samples at {_SNR_DB:g} dB\n",
        flush=True,
    )
    for method in progress(_METHODS, len(_METHODS), "predicting"):
        result = predict(history, scene.link(), _HORIZON, method)
        errors[method] = np.asarray(decibels(nmse(result.h, channel[_HISTORY:])))
    assert result.paths is not None
    output.print_by_horizon("NMSE (dB)", errors, scene.slot_s)
    print()
    output.print_paths(result.paths, 5)
    print()
    return errors, result.paths


def run(options: argparse.Namespace) -> None:
    from ..evaluation import plots

    display.check_plot(options.plot)
    process.prepare()
    # With one user antenna each, the two share their compiled programs.
    scenes = {name: scenario(name, ue_slants_deg=(0.0,)) for name in ("street", "paper")}
    scenes = {options.scenario: scenario(options.scenario)} if options.scenario else scenes
    figure, axes = plots.panels(2, len(scenes))
    for (name, scene), left, right in zip(scenes.items(), axes[::2], axes[1::2], strict=True):
        errors, found = _compared(name, scene, options.seed)
        plots.error_by_horizon(left, errors, scene.slot_s)
        left.set_title(f"Prediction error on '{name}'")
        plots.scatterers(right, found)
    display.save_plot(figure, options.plot)
    print(f"Saved {options.plot}")
