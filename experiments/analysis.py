"""Numerical checks of section IV: propositions 1 and 2, theorem 1 and its assumption, and the cost."""

import math

import jax.numpy as jnp
import numpy as np
from common import HISTORY, PILOT_SNR_DB, Run, curve, doubling_axis, launch
from jax import Array
from matplotlib.axes import Axes
from trials import errors, final_errors, simulate

from wtmp_jax import Wtmp
from wtmp_jax.channel import Scenario, steering
from wtmp_jax.evaluation import sharded_map
from wtmp_jax.evaluation.plots import panels
from wtmp_jax.transforms import wavefront_transform

_PATHS = 4


def off_diagonal_share(antennas: int) -> float:
    """Of the matrix C, whose rows are the unit vectors projected off a steering vector and normalised."""
    first = np.exp(1j * np.pi * 0.3 * np.arange(antennas)) / antennas**0.5
    rows = np.eye(antennas) - np.outer(first, first.conj())
    return float(1 - np.mean(np.abs(np.diag(rows)) ** 2 / np.sum(np.abs(rows) ** 2, 1)))


def assumption(key: Array, scene: Scenario) -> Array:
    """ε² = ‖B·A - A_plane‖² / Nt, with the matrix designed from the true paths."""
    link, sources = scene.link(), scene.draw(key).departure
    sphere, plane = (steering(link.bs_positions, sources, link.wavelength_m, form) for form in ("spherical", "plane"))
    return jnp.sum(jnp.abs(wavefront_transform(sources, link).apply(sphere) - plane) ** 2) / len(sphere)


def trial(keys: Array, scenes: list[Scenario], histories: list[int], method: Wtmp) -> dict[str, np.ndarray]:
    def error(scene: Scenario, history: int, snr_db: float) -> dict[str, np.ndarray]:
        return errors(simulate(keys, scene, history=history, snr_db=snr_db), scene, {"wtmp": method})

    samples, cleaner = 2 * _PATHS + 2, [10 * math.log10(scene.columns / scenes[0].columns) for scene in scenes]
    return {
        "proposition 2": final_errors([error(scenes[0], n, PILOT_SNR_DB) for n in histories])["wtmp"],
        "fixed noise": final_errors([error(scene, samples, PILOT_SNR_DB) for scene in scenes])["wtmp"],
        "falling noise": final_errors(
            [error(s, samples, PILOT_SNR_DB + db) for s, db in zip(scenes, cleaner, strict=True)]
        )["wtmp"],
        "assumption": np.stack([sharded_map(assumption, keys, scene) for scene in scenes], 1),
    }


def plot_cost(axes: Axes, antennas: np.ndarray, tones: int = 51, paths: int = 64) -> None:
    """The leading terms of the operation counts for one prediction, without their constants."""
    size, rings = HISTORY // 2 + 1, np.maximum(antennas**0.5 / 2, 1)
    pencil = antennas * tones * size**2 * (HISTORY - size + 1)
    stated = paths * 30 * 900 * 360 * antennas + tones * pencil + (antennas * tones) ** 2.37
    transforms = HISTORY * antennas * tones * (np.log2(antennas) + HISTORY * np.log2(tones))
    ours = paths * rings * 4 * antennas * np.log2(4 * antennas) + pencil + transforms
    axes.semilogy(antennas, stated, "k--", label="As the paper states it")
    curve(axes, antennas, ours[None], "wtmp-omp", label="With FFTs and the polar grid")
    axes.set(ylabel="Operations", title="Cost of one prediction")


def main(run: Run) -> None:
    scenes = [
        run.scene("sparse", columns=n, rows=1, tones=1, clusters=_PATHS, distance_m=(30, 45))
        for n in run.points(64, 256, 1024, 4096)
    ]
    antennas, histories = [scene.columns for scene in scenes], run.points(10, 20, 40, 80)
    results = run.sweep(
        "analysis", trial, 16, scenes=scenes, histories=histories, method=Wtmp("omp", refined=False, gamma=1.0)
    )

    figure, axes = panels(3, 2)
    sizes = [16, 64, 256, 1024]
    curve(axes[0], sizes, np.array([[off_diagonal_share(n) for n in sizes]]), "wtmp-omp", in_db=True)
    axes[0].set(ylabel="Energy of C off its diagonal (dB)", title="Proposition 1")
    curve(axes[1], histories, results["proposition 2"], "wtmp-omp", in_db=True)
    axes[1].set(ylabel="NMSE 16 ms ahead (dB)", title=f"Proposition 2: {antennas[0]} antennas, 20 dB")
    curve(axes[2], antennas, results["fixed noise"], "wtmp-omp", in_db=True, label="Pilot SNR of 20 dB")
    curve(
        axes[2],
        antennas,
        results["falling noise"],
        "wtmp-omp",
        in_db=True,
        label="SNR in proportion to antennas",
        linestyle=":",
    )
    axes[2].set(ylabel="NMSE 16 ms ahead (dB)", title="Theorem 1: 2P + 2 samples")
    curve(axes[3], antennas, results["assumption"], "wtmp-omp", label="With the matrix")
    axes[3].axhline(2 * _PATHS, color="black", linestyle="--", label="Unrelated phases: 2P")
    axes[3].set(ylabel="ε²", title="The assumption of theorem 1")
    plot_cost(axes[4], np.array(antennas, float))
    for index, each in enumerate(axes[:5]):
        doubling_axis(
            each, {0: sizes, 1: histories}.get(index, antennas), "History (samples)" if index == 1 else "Antennas"
        )
        if index > 1:
            each.legend(fontsize=9)
    axes[5].remove()
    run.save("analysis", figure)


if __name__ == "__main__":
    launch(main, compares=False)
