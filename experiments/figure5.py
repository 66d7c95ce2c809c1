"""Figure 5: spectral efficiency with a linear array of 256 elements, and with 32 columns by 16 rows."""

from common import Run, launch
from trials import efficiencies, plot_efficiencies

from wtmp_jax.evaluation.plots import panels


def main(run: Run) -> None:
    figure, axes = panels(2)
    methods = run.methods("hold", "pad", "wtmp-omp", "wtmp", "paths")
    for each, (name, columns, rows) in zip(axes, [("line", 256, 1), ("panel", 32, 16)], strict=True):
        scene = run.scene(columns=columns, rows=rows)
        results = run.sweep(f"figure5-{name}", efficiencies, 2, scene=scene, methods=methods, users=run.users)
        plot_efficiencies(each, results, f"{scene.columns} × {scene.rows} elements, 120 km/h, 16 ms ahead")
    run.save("figure5", figure)


if __name__ == "__main__":
    launch(main)
