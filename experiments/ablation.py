"""What each part of WTMP and each ingredient of `paths` is worth, and how the methods compare."""

import numpy as np
from common import HORIZON, Run, interval, launch
from jax import Array
from trials import simulate

from wtmp_jax import Paths, Wtmp, predict
from wtmp_jax.channel import Scenario
from wtmp_jax.evaluation import nmse
from wtmp_jax.evaluation.plots import panels, style
from wtmp_jax.predictors import Method

# Those that these scenarios can show. `streets.py` and `radios.py` have the others at work.
_INGREDIENTS = ("refinement", "pencil", "twins", "annealing", "gain_prior", "delay_drift", "doppler_rate", "squint")


def trial(keys: Array, scenes: dict[str, Scenario], methods: dict[str, Method]) -> dict[str, np.ndarray]:
    """The NMSE one slot ahead and at the last horizon. Outside `jit`, the many variants compile much sooner."""
    results = {}
    for title, scene in scenes.items():
        users, link = list(zip(*simulate(keys, scene), strict=True)), scene.link()
        for name, method in methods.items():
            errors = [nmse(predict(history, link, HORIZON, method).h, future) for history, future in users]
            results[f"{name} on {title}"] = np.array(errors)[:, [0, -1]]
    return results


def main(run: Run) -> None:
    scenes = {name: run.scene(name, ue_slants_deg=(0.0,)) for name in ("sparse", "moving", "paper")}
    methods = run.methods("hold", "linear", "pad", "wtmp-omp", "wtmp-somp", "wtmp")
    methods |= {
        "wtmp without the matrix": Wtmp(wavefront=False),
        "wtmp without the projection": Wtmp(time_frequency=False),
    }
    methods |= {} if run.quick else run.methods("auto", "paths")
    methods |= {f"paths without {name}": Paths(without=(name,)) for name in _INGREDIENTS[: 1 if run.quick else None]}
    results = run.sweep("ablation", trial, 8, scenes=scenes, methods=methods)

    figure, axes = panels(3)
    figure.set_figheight(5.6)
    for each, title in zip(axes, scenes, strict=True):
        drops = np.array([results[f"{name} on {title}"][:, -1] for name in methods])
        mean, low, high = (10 * np.log10(x) for x in (drops.mean(1), *interval(drops.T)))
        colours = [style(name.split()[0])["color"] for name in methods]
        each.barh(list(methods), mean, xerr=[mean - low, high - mean], color=colours)
        each.invert_yaxis()
        each.tick_params(labelleft=each is axes[0])
        each.set(xlabel="NMSE 16 ms ahead (dB)", title=f"Scenario '{title}'")
    run.save("ablation", figure)


if __name__ == "__main__":
    launch(main)
