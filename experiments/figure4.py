"""Figure 4: spectral efficiency when a quarter of the users move at each of 30, 60, 90 and 120 km/h."""

from common import Run, launch
from trials import both_histories

from wtmp_jax.evaluation.plots import panels


def main(run: Run) -> None:
    figure, axes = panels(2)
    both_histories(run, "figure4", axes, "30 to 120 km/h", run.scene(), ["wtmp-somp"], speeds_kmh=[30, 60, 90, 120])
    run.save("figure4", figure)


if __name__ == "__main__":
    launch(main)
