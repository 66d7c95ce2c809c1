"""The figure of a comparison of methods. It fills one column of a paper, and tells methods apart without colour."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .intervals import Estimate
from .plots import is_styled, style

_WIDTH_IN, _POINTS = 3.5, 7.5
_LINES = "-", "--", "-.", ":"
_OWN = ("#e6007e", "D"), ("#4d2600", "X"), ("#003c3c", "*"), ("#6a5acd", "P"), ("#808000", "p")
_ANGULAR = {"h": "s", "P": "d"}  # at this size, those markers would pass for circles
_LONGEST_NAME = 24


class Series(NamedTuple):
    """What is shown of one method."""

    by_horizon: Estimate
    values: np.ndarray  # of each channel or window
    mean: Estimate  # of those


def _label(name: str) -> str:
    """Matplotlib would read dollars as mathematics."""
    return (name if len(name) <= _LONGEST_NAME else f"…{name[1 - _LONGEST_NAME :]}").replace("$", r"\$")


def _looks(names: list[str]) -> dict[str, dict[str, Any]]:
    spare, looks = itertools.cycle(_OWN), {}
    for name, line in zip(names, itertools.cycle(_LINES)):
        if is_styled(name):
            look: dict[str, Any] = style(name) | {"markersize": 3.5, "linewidth": 1}
            marker = _ANGULAR.get(look["marker"], look["marker"])
            looks[name] = look | {"marker": marker, "linestyle": line if marker else "--"}
        else:  # the user's own stand out
            colour, marker = next(spare)
            looks[name] = {"color": colour, "marker": marker, "markersize": 5, "linewidth": 1.8, "zorder": 3}
            looks[name] |= {"markerfacecolor": "white", "markeredgewidth": 0.9}
    return looks


def _distribution(axes: Axes, row: int, series: Series, look: dict[str, Any]) -> None:
    values, (mean, low, high) = series.values[np.isfinite(series.values)], series.mean
    height = row + np.random.default_rng(0).uniform(-0.3, 0.3, len(values))
    dots: dict[str, Any] = {"markersize": 2, "markeredgewidth": 0, "alpha": 0.6, "rasterized": len(values) > 2000}
    axes.plot(values, height, "o", color=look["color"], **dots)
    axes.plot([low, high], [row, row], "k|-", linewidth=1, markersize=4)
    axes.plot(mean, row, "o", color="black", markerfacecolor="white", markersize=3.5)


def compared(
    ahead: np.ndarray,
    methods: Mapping[str, Series],
    labels: tuple[str, str, str],
    published: Mapping[str, float] | None = None,
    scale: str = "linear",
) -> Figure:
    """Above, each mean by horizon in the band of its interval. Below, every channel, the mean and its interval.

    The `labels` are those of the horizon, of the figure by horizon, and of the figure below.
    """
    published, looks = published or {}, _looks(list(methods))
    names = [_label(name) for name in methods]
    columns = max(1, min(4, 52 // (max(map(len, names)) + 6)))
    heights_in = 2.5 + 0.15 * -(-len(methods) // columns), 0.65 + 0.16 * (len(methods) + len(published))
    figure = Figure(figsize=(_WIDTH_IN, sum(heights_in)), dpi=220, layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=heights_in)
    upper, lower = (figure.add_subfigure(grid[row]).subplots() for row in range(2))
    for row, (name, series) in enumerate(methods.items()):
        (mean, low, high), look = series.by_horizon, looks[name]
        stride = max(1, len(mean) // 6)
        upper.plot(ahead[: len(mean)], mean, markevery=(row % stride, stride), **look)
        upper.fill_between(ahead[: len(mean)], low, high, color=look["color"], alpha=0.13, linewidth=0)
        _distribution(lower, row, series, look)
    lower.plot(list(published.values()), len(methods) + np.arange(len(published)), "kd", markersize=3.5)
    rows = [*names, *(f"{_label(name)}*" for name in published)]
    lower.set_yticks(range(len(rows)), rows)
    lower.set(ylim=(len(rows) - 0.5, -0.5), xscale=scale)
    upper.set(yscale=scale)
    if len(ahead) <= 12:
        upper.set_xticks(ahead, [f"{x:.3g}" for x in ahead])
    upper.set_xlabel(labels[0], fontsize=_POINTS)
    upper.set_ylabel(labels[1], fontsize=_POINTS)
    lower.set_xlabel(labels[2] + "\n* published, on other channels" * bool(published), fontsize=_POINTS)
    legend = {"ncols": columns, "fontsize": _POINTS, "frameon": False, "columnspacing": 1, "handlelength": 2.6}
    upper.figure.legend(upper.lines, names, loc="outside upper center", **legend)
    for axes in (upper, lower):
        axes.grid(alpha=0.3, linewidth=0.5)
        axes.tick_params(which="both", labelsize=_POINTS)
    return figure
