"""Figure 2: spectral efficiency against SNR at 60, 120 and 150 km/h."""

from common import Run, launch
from trials import both_histories

from wtmp_jax.evaluation.plots import panels


def main(run: Run) -> None:
    figure, axes = panels(3, 2)
    for column, speed in enumerate((60, 120, 150)):
        both_histories(run, f"figure2-{speed}", axes[column::3], f"{speed} km/h", run.scene(), speeds_kmh=[speed])
    run.save("figure2", figure)


if __name__ == "__main__":
    launch(main)
