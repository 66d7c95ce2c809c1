"""Figure 6: how far the channel is from a plane-wave one, with and without the wavefront matrix."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import HISTORY, PILOT_SNR_DB, Run, curve, launch
from jax import Array

from wtmp_jax.channel import Scenario, add_noise, synthesize
from wtmp_jax.estimation import omp, somp
from wtmp_jax.evaluation import nmse, sharded_map
from wtmp_jax.evaluation.plots import panels
from wtmp_jax.transforms import wavefront_transform

CURVES = {
    "hold": "No matrix",
    "wtmp-omp": "Matrix from OMP on the grid",
    "wtmp": "Matrix from refined SOMP",
    "bound": "Matrix from the true paths",
}


def mismatch(key: Array, scene: Scenario, distances_m: Array) -> dict[str, Array]:
    keys, link, slots = jax.random.split(key), scene.link(), np.arange(HISTORY)
    rays = scene.draw(keys[0])
    plane = synthesize(rays, link, slots[-1:], wavefront="plane")[0]

    def at(distance_m: Array) -> dict[str, Array]:
        moved = eqx.tree_at(lambda r: r.departure.curvature, rays, jnp.full_like(rays.delay_s, 1 / distance_m))
        clean = synthesize(moved, link, slots)
        h = add_noise(keys[1], clean, PILOT_SNR_DB)
        found = {"wtmp-omp": omp(h, link), "wtmp": somp(h, link, refined=True), "bound": moved.departure}
        flat = {name: wavefront_transform(sources, link).apply(clean[-1]) for name, sources in found.items()}
        return {name: nmse(channel, plane) for name, channel in (flat | {"hold": clean[-1]}).items()}

    return jax.lax.map(at, distances_m)


def trial(keys: Array, scene: Scenario, distances_m: list[float]) -> dict[str, np.ndarray]:
    return sharded_map(mismatch, keys, scene, np.array(distances_m, np.float32))  # type: ignore[no-any-return]


def main(run: Run) -> None:
    scene, distances = run.scene(rows=1), run.points(30, 55, 80, 105, 155, 205, 255)
    results = run.sweep("figure6", trial, 8, scene=scene, distances_m=distances)
    figure, (axes,) = panels(1)
    for name, label in CURVES.items():
        curve(axes, distances, results[name], name, in_db=True, label=label)
    axes.set(
        xlabel="Distance of the scatterers (m)",
        ylabel="NMSE against plane waves (dB)",
        title=f"{scene.columns} × 1 elements",
    )
    axes.legend(fontsize=9)
    run.save("figure6", figure)


if __name__ == "__main__":
    launch(main, compares=False)
