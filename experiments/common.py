"""The command line of every experiment, and where its numbers and its plot go."""

import argparse
import dataclasses
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from added import Added
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wtmp_jax import Wtmp
from wtmp_jax._cores import make_room
from wtmp_jax._notice import InputError
from wtmp_jax.channel import Scenario, Street, SystemLevel, scenario
from wtmp_jax.cli.methods import imported, report
from wtmp_jax.evaluation.plots import style
from wtmp_jax.io import read_sweep, sweep
from wtmp_jax.io.display import save_plot
from wtmp_jax.io.process import prepare
from wtmp_jax.predictors import METHODS, Method
from wtmp_jax.predictors.own import users_files

HISTORY, HORIZON, PILOT_SNR_DB = 16, 32, 20.0
LONG_HISTORY = 362  # the 2P + 2 samples that the paper's theorem asks for, with 180 rays
PREDICTORS: dict[str, Method] = {
    **METHODS,
    "wtmp-omp": Wtmp(pursuit="omp", refined=False),
    "wtmp-somp": Wtmp(pursuit="somp", refined=False),
    "wtmp-plain": Wtmp(wavefront=False),
}
LABELS = {
    "stationary": "Stationary",
    "hold": "No prediction",
    "pad": "PAD",
    "wtmp-omp": "WTMP, grid",
    "wtmp-somp": "WTMP-SOMP, grid",
    "wtmp": "WTMP, refined",
    "wtmp-plain": "WTMP, no matrix",
    "bound": "Cramér-Rao bound",
}
# Left out of a description while at their defaults, so that sweeps saved without them still resume.
_NEWER = (
    "spreading",
    "partly_hidden",
    "calibrated",
    "row_spacing",
    "element_pattern",
    "tilt_deg",
    "ue_columns",
    "ue_spacing",
    "heading_deg",
)


def _describe(value: Any) -> Any:
    """A setting in plain JSON."""
    if isinstance(value, Added):
        return value.name
    if dataclasses.is_dataclass(value):
        fields = [f for f in dataclasses.fields(value) if f.name not in _NEWER or getattr(value, f.name) != f.default]
        return {"type": type(value).__name__, **{f.name: _describe(getattr(value, f.name)) for f in fields}}
    if isinstance(value, Mapping):
        return {name: _describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    return value


class Run(eqx.Module):
    """The options of one run."""

    out: Path
    quick: bool
    drops: int | None
    seed: int
    plot_only: bool
    fresh: bool
    added: dict[str, Added]
    files: Sequence[str] = ()  # of the modules that came with those

    @property
    def users(self) -> int:
        return 4 if self.quick else 16

    @property
    def long_history(self) -> int:
        return 2 * HISTORY if self.quick else LONG_HISTORY

    def scene(self, name: str = "paper", **changes: Any) -> Scenario:
        """A scenario. A quick run has an eighth of the columns, a quarter of the tones and few rays."""
        scene = scenario(name, **changes)
        if self.quick:
            few: dict[str, Any] = {} if isinstance(scene, Street | SystemLevel) else {"rays": min(scene.rays, 2)}
            scene = dataclasses.replace(scene, columns=max(scene.columns // 8, 4), tones=min(scene.tones, 12), **few)
        return scene

    def points(self, *values: Any) -> list[Any]:
        """The points along an axis; a quick run keeps two."""
        return list(values[:2] if self.quick else values)

    def methods(self, *names: str) -> dict[str, Method]:
        """Past the first, a quick run leaves out those that take a minute to compile for each size."""
        costly = {name for name in names[1:] if getattr(PREDICTORS[name], "costly_to_compile", False)}
        return {name: PREDICTORS[name] for name in names if not (self.quick and name in costly)} | self.added

    def sweep(
        self, name: str, trial: Callable[..., Mapping[str, Any]], drops: int, **settings: Any
    ) -> dict[str, np.ndarray]:
        """The results of `trial(keys, **settings)`, computed as far as they are not yet saved."""
        path = self.out / f"{name}.json"
        common = {
            "version": version("wtmp-jax"),
            "horizon": HORIZON,
            "usual_history": HISTORY,
            "usual_pilot_snr_db": PILOT_SNR_DB,
        }
        if self.added:
            scene = self.scene()
            probe = self.files, scene.link(), (HISTORY, scene.ue_antennas, scene.columns * scene.rows, scene.tones)
            common["added"] = {name: method.fingerprint(*probe, HORIZON) for name, method in self.added.items()}
        described = _describe(common | settings)
        if self.plot_only:
            saved, results = read_sweep(path)
            if saved != {"seed": self.seed, **described}:
                raise InputError(
                    f"{path} was made with other settings; give the --quick, --seed and --add that made it"
                )
            return results
        if self.fresh and jax.process_index() == 0:
            path.unlink(missing_ok=True)
        batch = -(-jax.device_count() // settings.get("users", 1))
        drops = self.drops or (2 if self.quick else drops)
        results = sweep(partial(trial, **settings), path, drops=drops, settings=described, seed=self.seed, batch=batch)
        for label, method in self.added.items():
            if any(np.isnan(rows).any() for key, rows in results.items() if key.split()[0] == label):
                method.failure = method.failure or f"{method.name} failed in the run that made {path}"
        return results

    def save(self, name: str, figure: Figure) -> None:
        if jax.process_index() == 0:
            save_plot(figure, self.out / f"{name}.png")
            print(f"Saved {self.out / name}.png")


def usual_drops(history: int) -> int:
    """Of many users each. A longer history costs much more, and varies less."""
    return 8 if history <= HISTORY else 1


def interval(drops: np.ndarray) -> np.ndarray:
    """The ends of a 95% bootstrap interval of the mean over the first axis. From under 8 drops it is too narrow."""
    counts = np.random.default_rng(0).multinomial(len(drops), np.full(len(drops), 1 / len(drops)), 2000)
    return np.percentile(np.tensordot(counts / len(drops), drops, 1), [2.5, 97.5], 0)


def curve(axes: Axes, x: Any, drops: np.ndarray, method: str, in_db: bool = False, **options: Any) -> None:
    """The mean of drops[drop, x], in the band of its `interval`."""
    mean, low, high = (10 * np.log10(y) if in_db else y for y in (drops.mean(0), *interval(drops)))
    look: dict[str, Any] = (
        {"label": LABELS.get(method, method), "markevery": max(1, len(mean) // 8)} | style(method) | options
    )
    axes.plot(x, mean, **look)
    axes.fill_between(x, low, high, color=look["color"], alpha=0.12, linewidth=0)


def doubling_axis(axes: Axes, values: Sequence[int], label: str) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(values, [str(value) for value in values])
    axes.set_xlabel(label)


def split(keys: Array, parts: int) -> Array:
    """[drop·part]."""
    return jax.vmap(lambda key: jax.random.split(key, parts))(keys).reshape(-1)


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text}")
    return int(text)


def launch(*experiments: Callable[[Run], None], compares: bool = True) -> None:
    """Unless an experiment `compares` the predictors of `Run.methods`, it has no place for an added one."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    add = parser.add_argument
    add("--out", type=Path, help="the folder of the plots and numbers (default: results, or results/quick)")
    add("--quick", action="store_true", help="a tiny array, few users and few methods: shows that it runs, and no more")
    add("--drops", type=count, help="how many random drops (default: each script's own)")
    add("--seed", type=int, default=0)
    add("--plot-only", action="store_true", help="redraw from the saved numbers")
    add("--fresh", action="store_true", help="discard the saved numbers instead of resuming")
    add("--add", action="append", default=[], metavar="MODULE:FUNCTION", help="your own predictor(h, link, horizon)")
    add("--cpu-devices", type=count, help="split the CPU into so many devices")
    add(
        "--hosts",
        nargs=3,
        metavar=("ADDRESS:PORT", "COUNT", "INDEX"),
        help="the first host's address, and which host this is",
    )
    options = parser.parse_args()
    if options.add and not compares:
        parser.exit(2, "error: this experiment studies fixed methods, and cannot run a predictor from --add\n")
    try:
        if options.cpu_devices:
            jax.config.update("jax_num_cpu_devices", options.cpu_devices)
            make_room(options.cpu_devices)
        if options.hosts:
            address, hosts, index = options.hosts
            jax.distributed.initialize(
                address, int(hosts), int(index), coordinator_bind_address=address, cluster_detection_method="deactivate"
            )
        prepare(short_run=options.quick)
        out = options.out or Path("results", "quick" if options.quick else "")
        out.mkdir(parents=True, exist_ok=True)
        before = users_files()
        short = [name.rpartition(":")[2] for name in options.add]
        labels = (
            short if len({*short, *PREDICTORS, *LABELS}) == len({*PREDICTORS, *LABELS}) + len(short) else options.add
        )
        added = {label: Added(name, imported(name)) for label, name in zip(labels, options.add, strict=True)}
        run = Run(
            out,
            options.quick,
            options.drops,
            options.seed,
            options.plot_only,
            options.fresh,
            added,
            sorted(users_files() - before),
        )
        for experiment in experiments:
            experiment(run)
        report({name: method.failure for name, method in added.items() if method.failure}, kept=True)
    except (InputError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "interrupted; the same command resumes\n")
