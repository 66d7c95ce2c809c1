"""Figure 4: spectral efficiency when a quarter of the users move at each of 30, 60, 90 and 120 km/h."""

from common import Run, launch
from trials import efficiencies, plot_efficiencies

from wtmp_jax.evaluation.plots import panels


def main(run: Run) -> None:
    methods = run.methods("hold", "pad", "wtmp-omp", "wtmp-somp", "wtmp", "paths")
    results = run.sweep(
        "figure4", efficiencies, 2, scene=run.scene(), methods=methods, users=run.users, speeds_kmh=[30, 60, 90, 120]
    )
    figure, (axes,) = panels(1)
    plot_efficiencies(axes, results, "30 to 120 km/h, 16 ms ahead")
    run.save("figure4", figure)


if __name__ == "__main__":
    launch(main)
