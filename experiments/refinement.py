"""Grid against refined estimates of four separated paths, beside the Cramér-Rao bound."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from common import HISTORY, Run, curve, launch
from jax import Array

from wtmp_jax.channel import Scenario, Sources, add_noise, synthesize
from wtmp_jax.estimation import parameter_bound, somp
from wtmp_jax.evaluation import sharded_map
from wtmp_jax.evaluation.plots import panels

_AZIMUTHS_DEG = np.array([-42.0, -14.0, 14.0, 42.0])


def squared_errors(key: Array, scene: Scenario, snrs_db: Array) -> dict[str, Array]:
    """[SNR, (direction cosine along y, curvature)], as means over the paths."""
    keys, link = jax.random.split(key, 3), scene.link()
    rays, shift = scene.draw(keys[0]), jax.random.uniform(keys[1], (3, 4), minval=-1)
    truth = Sources.from_angles(_AZIMUTHS_DEG + 8 * shift[0], 10 * shift[1], 25 + 15 * shift[2])
    rays = dataclasses.replace(rays, departure=truth, gain=rays.gain / jnp.abs(rays.gain) / 2)
    clean = synthesize(rays, link, np.arange(HISTORY))

    def miss(found: Sources) -> Array:
        gap = jnp.where(found.active[None], found.direction[None, :, 1] - truth.direction[:, 1, None], jnp.inf) ** 2
        return jnp.stack([gap.min(1), (found.curvature[gap.argmin(1)] - truth.curvature) ** 2]).mean(1)

    def at(snr_db: Array) -> dict[str, Array]:
        h, bound = add_noise(keys[2], clean, snr_db), parameter_bound(rays, link, HISTORY, 10 ** (-snr_db / 10))
        return {
            "wtmp-somp": miss(somp(h, link, max_paths=4)),
            "wtmp": miss(somp(h, link, max_paths=4, refined=True)),
            "bound": jnp.stack([bound.direction[:, 1], bound.curvature]).mean(1),
        }

    return jax.lax.map(at, snrs_db)


def trial(keys: Array, scene: Scenario, snrs_db: list[float]) -> dict[str, np.ndarray]:
    return sharded_map(squared_errors, keys, scene, np.array(snrs_db, np.float32))  # type: ignore[no-any-return]


def main(run: Run) -> None:
    snrs = run.points(-10, 0, 10, 20, 30)
    results = run.sweep("refinement", trial, 24, scene=run.scene("sparse", clusters=4), snrs_db=snrs)
    figure, axes = panels(2)
    for index, label in enumerate(["direction cosine", "curvature (1/m)"]):
        for name, legend in {"wtmp-somp": "SOMP, grid", "wtmp": "SOMP, refined", "bound": "Cramér-Rao bound"}.items():
            curve(axes[index], snrs, results[name][..., index], name, in_db=True, label=legend)
        axes[index].set(xlabel="Pilot SNR (dB)", ylabel="Mean square error (dB)", title=label.capitalize())
        axes[index].legend(fontsize=9)
    run.save("refinement", figure)


if __name__ == "__main__":
    launch(main, compares=False)
