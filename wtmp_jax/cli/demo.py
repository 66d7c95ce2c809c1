"""Simulate a 512-antenna channel at 39 GHz, predict it 16 ms ahead, print a table and save a plot."""

import argparse

import jax
import numpy as np

from ..channel import add_noise, scenario
from ..channel.scenarios import SCENARIOS
from ..evaluation import decibels, nmse
from ..predictors import predict
from . import arguments, output, runtime

_HISTORY, _HORIZON, _SNR_DB = 16, 32, 20.0
_METHODS = ("hold", "pad", "wtmp", "paths")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scenario", choices=SCENARIOS, default="sparse", help="the channel (default: %(default)s)")
    parser.add_argument("--seed", type=arguments.seed, default=0, help="of the channel and the noise (default: 0)")
    parser.add_argument("--plot", "-o", default="wtmp-demo.png", metavar="PNG", help="default: %(default)s")


def run(options: argparse.Namespace) -> None:
    from ..evaluation import plots

    output.check_plot(options.plot)
    runtime.prepare()
    scene, keys = scenario(options.scenario), jax.random.split(jax.random.key(options.seed))
    channel = scene.simulate(keys[0], _HISTORY + _HORIZON)
    history = add_noise(keys[1], channel[:_HISTORY], _SNR_DB)
    print(
        f"{scene.columns} x {scene.rows} antennas, {scene.carrier_hz / 1e9:g} GHz, {scene.speed_kmh:g} km/h, "
        f"scenario '{options.scenario}', {_HISTORY} samples at {_SNR_DB:g} dB\n",
        flush=True,
    )
    errors = {}
    for method in runtime.progress(_METHODS, len(_METHODS), "predicting"):
        result = predict(history, scene.link(), _HORIZON, method)
        errors[method] = np.asarray(decibels(nmse(result.h, channel[_HISTORY:])))
    assert result.paths is not None

    figure, (left, right) = plots.panels(2)
    plots.error_by_horizon(left, errors, scene.slot_s)
    plots.scatterers(right, result.paths)
    output.save_plot(figure, options.plot)
    output.print_by_horizon("NMSE (dB)", errors, scene.slot_s)
    print()
    output.print_paths(result.paths, 5)
    print(f"\nSaved {options.plot}")
