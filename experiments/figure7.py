"""Figure 7: spectral efficiency with a line of sight and 7 clusters."""

from common import Run, launch
from trials import efficiencies, plot_efficiencies

from wtmp_jax.evaluation.plots import panels


def main(run: Run) -> None:
    methods = run.methods("hold", "pad", "wtmp-omp", "wtmp", "paths")
    results = run.sweep("figure7", efficiencies, 2, scene=run.scene("paper-los"), methods=methods, users=run.users)
    figure, (axes,) = panels(1)
    plot_efficiencies(axes, results, "Line of sight, 120 km/h, 16 ms ahead")
    run.save("figure7", figure)


if __name__ == "__main__":
    launch(main)
