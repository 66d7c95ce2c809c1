"""Figure 5: spectral efficiency with a linear array of 256 elements, and with 32 columns by 16 rows."""

from common import Run, launch
from trials import both_histories

from wtmp_jax.evaluation.plots import panels


def main(run: Run) -> None:
    figure, axes = panels(2, 2)
    for column, (name, columns, rows) in enumerate([("line", 256, 1), ("panel", 32, 16)]):
        scene = run.scene(columns=columns, rows=rows)
        both_histories(run, f"figure5-{name}", axes[column::2], f"{scene.columns} × {scene.rows} elements", scene)
    run.save("figure5", figure)


if __name__ == "__main__":
    launch(main)
