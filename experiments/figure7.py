"""Figure 7: spectral efficiency with a line of sight and 7 clusters."""

from common import Run, launch
from trials import both_histories

from wtmp_jax.evaluation.plots import panels


def main(run: Run) -> None:
    figure, axes = panels(2)
    both_histories(run, "figure7", axes, "Line of sight", run.scene("paper-los"))
    run.save("figure7", figure)


if __name__ == "__main__":
    launch(main)
