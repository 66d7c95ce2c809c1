"""`auto` on TR 38.901's system-level channels in the near field, beside the Cramér-Rao bound."""

import dataclasses

import jax
import numpy as np
from common import HISTORY, HORIZON, PILOT_SNR_DB, Run, curve, launch
from jax import Array

from wtmp_jax import predict
from wtmp_jax.channel import Scenario, add_noise
from wtmp_jax.estimation import prediction_bound
from wtmp_jax.evaluation import nmse
from wtmp_jax.evaluation.plots import panels
from wtmp_jax.predictors import Method

_BOUND_SLOTS = 8  # farther ahead, errors are too large for a linearised bound
# Each scenario, with its drops
_CASES = {"uma": 16, "umi": 16, "rma": 3, "inh": 3}


def one_drop(key: Array, scene: Scenario, methods: dict[str, Method]) -> dict[str, np.ndarray]:
    keys, link = jax.random.split(key), scene.link()
    rays = scene.draw(keys[0])
    clean = scene.channel(rays, np.arange(HISTORY + HORIZON))
    h, noise = add_noise(keys[1], clean[:HISTORY], PILOT_SNR_DB), 10 ** (-PILOT_SNR_DB / 10)
    errors = {name: nmse(predict(h, link, HORIZON, method).h, clean[HISTORY:]) for name, method in methods.items()}
    noise *= float(np.mean(np.abs(clean[:HISTORY]) ** 2))
    with jax.enable_x64():  # overlapping rays make the Fisher matrix ill-conditioned
        rays = dataclasses.replace(rays, gain=rays.gain.astype(complex))
        errors["bound"] = prediction_bound(rays, link, HISTORY, noise, _BOUND_SLOTS, doppler_rate=True)
    return {name: np.asarray(x) for name, x in errors.items()}


def trial(keys: Array, scene: Scenario, methods: dict[str, Method]) -> dict[str, np.ndarray]:
    drops = [one_drop(key, scene, methods) for key in keys]
    return {name: np.stack([drop[name] for drop in drops]) for name in drops[0]}


def main(run: Run) -> None:
    names, methods = list(_CASES)[: 1 if run.quick else None], run.methods("auto")
    figure, axes = panels(len(names))
    for each, name in zip(axes, names, strict=True):
        scene = run.scene(name)
        for method, drops in run.sweep(
            f"system_level-{name}", trial, _CASES[name], scene=scene, methods=methods
        ).items():
            curve(each, 1e3 * scene.slot_s * (1 + np.arange(drops.shape[1])), drops, method, in_db=True)
        each.set(xlabel="Time ahead (ms)", ylabel="NMSE (dB)", title=name)
        each.legend(fontsize=9)
    run.save("system_level", figure)


if __name__ == "__main__":
    launch(main)
