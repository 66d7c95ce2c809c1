"""Figure 2: spectral efficiency against SNR at 60, 120 and 150 km/h."""

from common import Run, launch
from trials import efficiencies, plot_efficiencies

from wtmp_jax.evaluation.plots import panels


def main(run: Run) -> None:
    figure, axes = panels(3)
    methods = run.methods("hold", "pad", "wtmp-omp", "wtmp", "paths")
    for each, speed in zip(axes, (60, 120, 150), strict=True):
        settings = {"scene": run.scene(), "methods": methods, "users": run.users, "speeds_kmh": [speed]}
        plot_efficiencies(
            each, run.sweep(f"figure2-{speed}", efficiencies, 2, **settings), f"{speed} km/h, 16 ms ahead"
        )
    run.save("figure2", figure)


if __name__ == "__main__":
    launch(main)
