"""`paths` on streets of any heading, speed and array shape, beside the Cramér-Rao bound."""

import jax
import jax.numpy as jnp
import numpy as np
from added import Added
from common import HISTORY, HORIZON, PILOT_SNR_DB, Run, curve, launch
from jax import Array

from wtmp_jax import predict
from wtmp_jax.channel import Scenario, add_noise
from wtmp_jax.estimation import prediction_bound
from wtmp_jax.evaluation import nmse, sharded_map
from wtmp_jax.evaluation.plots import panels
from wtmp_jax.predictors import Method

_SPEEDS_KMH = (20.0, 150.0)


def one_street(key: Array, scene: Scenario, methods: tuple[tuple[str, Method], ...]) -> dict[str, Array]:
    keys, link = jax.random.split(key, 3), scene.link()
    rays = scene.draw(keys[0], speed_kmh=jax.random.uniform(keys[1], (), jnp.float32, *_SPEEDS_KMH))
    clean = scene.channel(rays, np.arange(HISTORY + HORIZON))
    h, noise = add_noise(keys[2], clean[:HISTORY], PILOT_SNR_DB), 10 ** (-PILOT_SNR_DB / 10)
    results = {"bound": prediction_bound(rays, link, HISTORY, noise * jnp.mean(abs(clean[:HISTORY]) ** 2), HORIZON)}
    for name, method in methods:
        result = predict(h, link, HORIZON, method)
        results[name] = nmse(result.h, clean[HISTORY:])
        if name == "paths" and result.paths is not None:
            results["spare rows"] = result.paths.active.sum() - scene.ray_count
    return results


def trial(keys: Array, scenes: dict[str, Scenario], methods: dict[str, Method]) -> dict[str, np.ndarray]:
    results: dict[str, np.ndarray] = {}
    for index, (title, scene) in enumerate(scenes.items()):
        own = jax.vmap(jax.random.fold_in, (0, None))(keys, index)
        added = tuple(item for item in methods.items() if isinstance(item[1], Added))
        found = sharded_map(one_street, own, scene, tuple(item for item in methods.items() if item not in added))
        on_host = [one_street(key, scene, added) for key in own] if added else []
        found |= {name: np.stack([drop[name] for drop in on_host]) for name, _ in added}
        results |= {f"{name} on {title}": x for name, x in found.items()}
    return results


def main(run: Run) -> None:
    shapes = [(256, 2), (32, 16), (2, 256)][: 1 if run.quick else None]
    scenes = {f"{columns} × {rows}": run.scene("street", columns=columns, rows=rows) for columns, rows in shapes}
    methods = run.methods("paths")
    results = run.sweep("streets", trial, 8, scenes=scenes, methods=methods)
    figure, axes = panels(len(scenes))
    for each, (title, scene) in zip(axes, scenes.items(), strict=True):
        for name in (*methods, "bound"):
            curve(each, 1e3 * scene.slot_s * np.arange(1, HORIZON + 1), results[f"{name} on {title}"], name, in_db=True)
        each.set(xlabel="Time ahead (ms)", ylabel="NMSE (dB)", title=f"{title} elements")
        each.legend(fontsize=9)
    run.save("streets", figure)


if __name__ == "__main__":
    launch(main)
