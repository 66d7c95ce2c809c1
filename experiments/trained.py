"""Trains two small networks on the recipe of the csi-4cast suite, and scores them in and out of that distribution."""

import dataclasses
import functools
import itertools
import time
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import networks
import numpy as np
from common import Run, launch
from jax import Array

from wtmp_jax import predict
from wtmp_jax.channel import scenario
from wtmp_jax.comparison.recipes import NMSE_BY_ANTENNA, Case
from wtmp_jax.comparison.suites import cdl_case
from wtmp_jax.evaluation.intervals import estimate
from wtmp_jax.evaluation.plots import panels, style
from wtmp_jax.io.display import typeset
from wtmp_jax.predictors import Method

_KINDS: dict[str, type[networks.Network]] = {"recurrent": networks.Recurrent, "transformer": networks.Transformer}
_SPEEDS_M_S = 1, 10, 30
_TRAINING = 2**31  # the branch of the seed's key, which no drop reaches


@dataclasses.dataclass(frozen=True)
class Training:
    cases: tuple[Case, ...]
    seed: int
    channels: int
    steps: int


@functools.cache
def _networks(training: Training) -> dict[str, Method]:
    """No weights are saved, so a sweep that resumes trains them again, from the same keys."""
    keys = jax.random.split(jax.random.fold_in(jax.random.key(training.seed), np.uint32(_TRAINING)), 3)
    cases = zip(itertools.cycle(training.cases), jax.random.split(keys[0], training.channels))
    data = networks.examples(keys[1], (case.drawn(key)[:2] for case, key in cases), training.cases[0].scene.link())
    methods: dict[str, Method] = {}
    for name, kind in _KINDS.items():
        start, network = time.monotonic(), networks.trained(kind, keys[2], data, training.steps)
        print(f"{name}: {networks.weight_count(network):,} weights, trained in {time.monotonic() - start:.0f} s")
        methods[name] = networks.as_predictor(network)
    return methods


def trial(
    keys: Array, cases: Sequence[Case], methods: Mapping[str, Method], training: Training
) -> dict[str, np.ndarray]:
    """The NMSE [drop, case]."""
    results: dict[str, list[float]] = {}
    for key, (index, case) in itertools.product(keys, enumerate(cases)):
        channel, link = case.drawn(jax.random.fold_in(key, index)), case.scene.link()
        for name, method in {**_networks(training), **methods}.items():
            forecast = np.asarray(predict(channel.history, link, case.horizon, method).h)
            results.setdefault(name, []).append(NMSE_BY_ANTENNA.score(forecast, channel.future).mean())
    return {name: np.reshape(scores, (len(keys), -1)) for name, scores in results.items()}


def _urban(speed_m_s: float) -> Case:
    like = cdl_case("A", speed_m_s)
    link = ("columns", "rows", "bs_slants_deg", "ue_slants_deg", "carrier_hz", "tones", "tone_spacing_hz", "slot_s")
    scene = scenario("uma", element_pattern="3gpp", **{name: getattr(like.scene, name) for name in link})
    return Case("UMa", scene, like.history, like.horizon, like.speed_kmh, like.snrs_db)


def main(run: Run) -> None:
    tests: dict[str, list[Case]] = {
        "as trained": [cdl_case(model, speed) for model in "ACD" for speed in _SPEEDS_M_S],
        "other speeds": [cdl_case(model, speed) for model in "ACD" for speed in (5, 20, 40)],
        "other channels": [case for x in _SPEEDS_M_S for case in (cdl_case("B", x), cdl_case("E", x), _urban(x))],
    }
    if run.quick:
        tests = {
            "as trained": [
                dataclasses.replace(x, scene=dataclasses.replace(x.scene, tones=12)) for x in tests["as trained"][:2]
            ]
        }
    training = Training(tuple(tests["as trained"]), run.seed, *((4, 20) if run.quick else (1800, 5000)))
    settings = {"methods": run.methods("hold", "kalman", "auto"), "training": training}
    results = {
        title: run.sweep(f"trained-{title.replace(' ', '-')}", trial, 4, cases=cases, **settings)
        for title, cases in tests.items()
    }

    figure, (axes,) = panels(1)
    rows = [["NMSE", *results]]
    for place, name in enumerate(names := list(results["as trained"])):
        mean, low, high = np.transpose([estimate(scores[name].T).positive() for scores in results.values()])
        rows.append([name, *map("{:.3f} ({:.3f} to {:.3f})".format, mean, low, high)])
        look: dict[str, Any] = style(name) | {"linestyle": "", "label": name, "markersize": 6, "capsize": 2}
        axes.errorbar(np.arange(len(mean)) + 0.6 * (place / len(names) - 0.4), mean, [mean - low, high - mean], **look)
    print(typeset(rows, [], "markdown"))
    axes.set(ylabel="NMSE", yscale="log", xticks=range(len(results)), xticklabels=list(results))
    figure.legend(fontsize=9, ncols=3, loc="outside upper center")
    run.save("trained", figure)


if __name__ == "__main__":
    launch(main)
