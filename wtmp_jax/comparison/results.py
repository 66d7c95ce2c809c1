"""The statistics of a finished comparison, its table and its figure."""

import dataclasses
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._numerics import require
from ..evaluation.intervals import Estimate, estimate, to_db
from ..io.atomic import FilePath
from ..io.display import typeset
from .recipes import Column, Suite
from .record import Record, Scores, plain
from .suites import suite_named

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BOUND = "bound"


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `benchmark` found. Printing it, or showing it in a notebook, gives its table.

    Attributes:
        drops: of each case.
        failed: why, for each method that has no row.
    """

    _suite: Suite
    seed: int
    drops: int
    _scores: dict[str, Scores]
    failed: dict[str, str]

    @classmethod
    def load(cls, path: FilePath) -> "Comparison":
        """The last run in a JSON file, with its methods and its drops. Nothing is run, and no code is imported."""
        record = Record.read(path)
        suite, summary = suite_named(record.settings["suite"]), record.summary
        require(summary, f"{path} is of a run that was interrupted; the same command finishes it")
        require(record.settings["suite_version"] == suite.version, f"{path} is of another version of its suite")
        names = [*summary["methods"], *[BOUND] * (BOUND in summary)]
        scores = {name: record.scores[name] for name in names}
        return cls(suite, record.settings["seed"], summary["drops"], scores, summary["failed"])

    @property
    def scores(self) -> dict[str, np.ndarray]:
        """Each method's figure [case, drop, step ahead]. An NMSE is a power ratio, and NaN past a case's horizon."""
        return {name: x.values[:, : self.drops] for name, x in self._scores.items()}

    @property
    def best(self) -> str | None:
        """The method that leads in the last column."""
        sign = -1 if self._suite.metric.higher_is_better else 1
        means = {name: sign * self._figures(name).mean() for name in self._scores if name != BOUND}
        return min(means, key=means.__getitem__, default=None)

    def _figures(self, name: str, column: Column | None = None) -> np.ndarray:
        """[case, drop], by default in the last column."""
        suite, column = self._suite, column or self._suite.columns[-1]
        values = self.scores[name][[column.cases is None or case.name in column.cases for case in suite.cases]]
        values = np.nanmean(values, 2) if column.step is None else values[..., column.step - 1]
        return to_db(values) if suite.metric.in_db else values

    @property
    def _skewed(self) -> bool:
        return not (self._suite.metric.in_db or self._suite.metric.higher_is_better)

    def _estimate(self, figures: np.ndarray) -> Estimate:
        return estimate(figures).positive() if self._skewed else estimate(figures)

    def _row(self, name: str) -> dict[str, Any]:
        suite, seconds = self._suite, self._scores[name].seconds[:, : self.drops]
        columns = {column.title: self._estimate(self._figures(name, column))._asdict() for column in suite.columns}
        row = columns[suite.columns[-1].title] | {"columns": columns}
        row["cases"] = dict(zip((case.name for case in suite.cases), self._figures(name).mean(1), strict=True))
        if suite.metric.in_db:
            row["mean_of_powers_db"] = to_db(np.mean(10 ** (self._figures(name) / 10)))
        if name != BOUND and self.best is not None:
            row["from_best"] = estimate(self._figures(name) - self._figures(self.best))._asdict()
            row["seconds"] = np.median(seconds[:, 1:] if self.drops > 1 else seconds)  # first drops compile
        return row

    def summary(self) -> dict[str, Any]:
        """The numbers of the table, as the JSON file has them."""
        suite, rows = self._suite, {name: self._row(name) for name in self._scores}
        bound = {BOUND: rows.pop(BOUND)} if BOUND in rows else {}
        head = {"metric": suite.metric.name, "drops": self.drops, "cases": [case.name for case in suite.cases]}
        published = {name: dict(figures) for name, figures in suite.published.items()}
        rest = {"best": self.best, "methods": rows, **bound, "published": published, "failed": self.failed}
        return plain(head | rest)  # type: ignore[no-any-return]

    def _cell(self, mean: float, low: float | None, high: float | None, difference: bool = False) -> str:
        digits = 1 if self._suite.metric.in_db else 3
        text = f"{mean:{'+' * difference}z.{digits}f}"
        if low is None or high is None:
            return text
        uneven = self._skewed and not difference
        return f"{text} ({low:.{digits}f} to {high:.{digits}f})" if uneven else f"{text} ± {high - mean:.{digits}f}"

    def _notes(self, summary: dict[str, Any], style: str) -> list[str]:
        suite, count = self._suite, self.drops * len(self._suite.cases)
        mean = "the mean of each channel's NMSE in dB" if suite.metric.in_db else f"the mean {suite.metric.name}"
        sizes = sorted({f"{case.horizon} samples from {case.history}" for case in suite.cases})
        snrs_db = sorted({snr for case in suite.cases for snr in (min(case.snrs_db), max(case.snrs_db))})
        notes = [
            f"Suite {suite.name}, version {suite.version}, seed {self.seed}: {' or '.join(sizes)}, "
            f"at an SNR of {' to '.join(f'{snr:g}' for snr in snrs_db)} dB.",
            f"Each figure is {mean}"
            + (f", with its 95% interval. There are {count} channels." if count > 1 else " of one channel."),
            f"The paired difference from the best{' and the mean of powers are' if suite.metric.in_db else ' is'} "
            f"of the column “{suite.columns[-1].title}”.",
            "The time is the median for one channel" + (", with its compiling." if self.drops == 1 else "."),
        ]
        gaps = {name: row["from_best"] for name, row in summary["methods"].items() if name != self.best}
        if ties := [name for name, x in gaps.items() if x["low"] is not None and x["low"] <= 0 <= x["high"]]:
            notes.append(f"Any lead of {self.best} over {', '.join(ties)} lies within its error.")
        notes += ["The bound is linearised and has no priors, so a method can beat it."] * (BOUND in summary)
        notes += ["Published figures are from other channels, and are not paired with these."] * bool(suite.published)
        if style == "text":
            return notes + [f"Failed: {why}." for why in self.failed.values()]
        return notes + [f"Left out after a failure: {', '.join(self.failed)}."] * bool(self.failed)

    def table(self, style: Literal["text", "markdown", "latex"] = "text") -> str:
        """The best method first, with notes on how to read it. LaTeX needs the package booktabs."""
        suite, summary = self._suite, self.summary()
        titles, sign = [column.title for column in suite.columns], -1 if suite.metric.higher_is_better else 1
        rows = [[suite.metric.name, *titles, *["mean of powers"] * suite.metric.in_db, "from the best", "time"]]
        ranked = sorted(summary["methods"].items(), key=lambda item: sign * item[1]["mean"])
        for name, row in ranked + [("Cramér-Rao bound", summary[key]) for key in [BOUND] if key in summary]:
            cells = [name, *(self._cell(**row["columns"][title]) for title in titles)]
            cells += [f"{row['mean_of_powers_db']:z.1f}"] if suite.metric.in_db else []
            if "from_best" in row:
                gap = "best" if name == self.best else self._cell(**row["from_best"], difference=True)
                cells += [gap, f"{row['seconds']:.1f} s" if row["seconds"] >= 1 else f"{1e3 * row['seconds']:.0f} ms"]
            rows.append(cells)
        for name, figures in suite.published.items():
            rows.append([f"{name}, published", *(f"{figures[x]:.3f}" if x in figures else "" for x in titles)])
        return typeset([row + [""] * (len(rows[0]) - len(row)) for row in rows], self._notes(summary, style), style)

    def figure(self) -> "Figure":
        """A Matplotlib figure for one column: the means by horizon, and every channel's figure in the last column."""
        from ..evaluation.column_plots import Series, compared

        require(self._scores, "every method failed, so there is nothing to draw")
        suite, series, last = self._suite, {}, self._suite.columns[-1]
        for name, values in self.scores.items():
            steps = np.isfinite(values).all((0, 1))  # those that every case has
            curve = self._estimate(to_db(values[..., steps]) if suite.metric.in_db else values[..., steps])
            series[name] = Series(curve, self._figures(name).ravel(), self._estimate(self._figures(name)))
        slots_s = {case.scene.slot_s for case in suite.cases}
        unit, axis = (1e3 * slots_s.pop(), "Time ahead (ms)") if len(slots_s) == 1 else (1, "Slots ahead")
        below = f"{suite.metric.name} of each channel" + (f", {last.title} ahead" if last.step else "")
        ahead = unit * np.arange(1, min(case.horizon for case in suite.cases) + 1)
        published = {name: figures[last.title] for name, figures in suite.published.items()}
        return compared(ahead, series, (axis, suite.metric.name, below), published, "log" if self._skewed else "linear")

    def __repr__(self) -> str:
        return self.table()

    def _repr_markdown_(self) -> str:
        return self.table("markdown")
