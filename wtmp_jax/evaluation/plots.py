"""The plots of the command line and the experiments. Each draws on axes that it is given."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..estimation import FoundPaths

# One colour and marker a method, wherever it appears.
_STYLES = {
    "stationary": ("#000000", ""),
    "bound": ("#000000", ""),
    "hold": ("#8c8c8c", "x"),
    "pad": ("#e69f00", "v"),
    "wtmp-omp": ("#56b4e9", "s"),
    "wtmp-somp": ("#009e73", "D"),
    "wtmp": ("#0050a0", "^"),
    "wtmp-plain": ("#bcbd22", "d"),
    "linear": ("#8c564b", "P"),
    "kalman": ("#009e73", "<"),
    "mdmp": ("#56b4e9", ">"),
    "recurrent": ("#e69f00", "s"),
    "transformer": ("#0050a0", "D"),
    "paths": ("#d62728", "o"),
    "tracker": ("#e377c2", "*"),
    "auto": ("#7b3294", "h"),
}
_OTHERS = ("#bcbd22", "#17becf", "#f781bf", "#4d7f17", "#a6761d", "#6a5acd")


def is_styled(method: str) -> bool:
    return method in _STYLES


def style(method: str) -> dict[str, Any]:
    colour, marker = _STYLES.get(method, (_OTHERS[zlib.crc32(method.encode()) % len(_OTHERS)], "."))
    return {"color": colour, "marker": marker, "markersize": 4, "linestyle": "-" if marker else "--"}


def panels(columns: int, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure that needs no screen and no global state."""
    figure = Figure(figsize=(0.6 + 4.6 * columns, 0.4 + 3.7 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for each in axes:
        each.grid(alpha=0.3)
    return figure, axes


def error_by_horizon(axes: Axes, nmse_db: Mapping[str, np.ndarray], slot_s: float) -> None:
    for method, values in nmse_db.items():
        ahead_ms = 1e3 * slot_s * np.arange(1, len(values) + 1)
        axes.plot(ahead_ms, values, label=method, markevery=max(1, len(values) // 8), **style(method))
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlabel="Time ahead (ms)", ylabel="NMSE (dB)", title="Prediction error")
    axes.legend()


def _arrows(axes: Axes, places: np.ndarray, velocity: np.ndarray, rim: float) -> None:
    if not len(places):
        return
    usual = float(np.median(np.hypot(*velocity.T)))
    lengths = velocity * rim / 7 / usual
    look: dict[str, Any] = {
        "angles": "xy",
        "scale_units": "xy",
        "scale": 1,
        "width": 0.005,
        "color": _STYLES["paths"][0],
    }
    axes.quiver(*places.T, *lengths.T, **look)
    axes.update_datalim(places + lengths)
    axes.plot(
        [],
        [],
        linestyle="",
        marker=r"$\rightarrow$",
        markersize=12,
        color=look["color"],
        label=f"about {usual:.3g} m/s",
    )


def scatterers(axes: Axes, found: FoundPaths) -> None:
    """A plan view of the sources and their velocities. Those of unknown distance lie on a circle round the rest."""
    active = np.flatnonzero(found.active)[::-1]  # the strongest on top
    direction, distance = np.asarray(found.sources.direction)[active], np.asarray(found.distance_m)[active]
    gain = np.abs(np.asarray(found.gain))[active]
    power = np.sum((gain / gain.max(initial=0)) ** 2, (1, 2))
    power_db = 10 * np.log10(np.maximum(power / max(power.sum(), 1e-30), 1e-12))
    ranged = np.isfinite(distance)
    rim = 1.2 * np.max(distance[ranged], initial=1.0)
    x, y = (direction[:, :2] * np.where(ranged, distance, rim)[:, None]).T
    shades: dict[str, Any] = {"vmin": power_db.min(initial=-3), "vmax": power_db.max(initial=-120 if len(x) else 0)}
    dots = axes.scatter(x[ranged], y[ranged], c=power_db[ranged], s=28, **shades, label="source")
    if not ranged.all():
        axes.scatter(x[~ranged], y[~ranged], c=power_db[~ranged], marker="+", **shades, label="direction only")
    if found.moving is not None:
        velocity, error = (np.asarray(v)[active, :2] for v in (found.velocity_m_s, found.velocity_error_m_s))
        sure = np.hypot(*velocity.T) > 2 * np.hypot(*error.T)
        _arrows(axes, np.stack([x, y], 1)[ranged & sure], velocity[ranged & sure], rim)
    axes.plot(0, 0, "ks", label="array")
    axes.set(xlabel="x (m)", ylabel="y (m)", title=f"{len(x)} paths, seen from above")
    axes.set_aspect("equal", "datalim")
    axes.legend()
    axes.figure.colorbar(dots, ax=axes, label="Share of the power (dB)")


def pilot_pattern(axes: Axes, seen: np.ndarray, times_ms: np.ndarray, subcarrier_hz: np.ndarray) -> None:
    """A mark for each tone of each sample of seen[time, ue, bs, subcarrier], pale where few antennas have it."""
    users = seen.shape[1] if np.any(seen != seen[:, :1]) else 1
    step = np.diff(times_ms).min() if len(times_ms) > 1 else 1.0
    for user in range(min(users, 8)):
        share = seen[:, user].mean(1)
        time, tone = np.nonzero(share)
        x, label = times_ms[time] + 0.5 * step * user / users, f"user antenna {user}" if users > 1 else None
        if len(time):
            axes.scatter(
                x,
                subcarrier_hz[tone] / 1e6,
                s=9,
                marker="s",
                alpha=0.25 + 0.75 * share[time, tone],
                linewidths=0,
                label=label,
            )
    axes.set(xlabel="Time (ms)", ylabel="Tone (MHz)", title="What was measured")
    if users > 1:
        axes.legend(fontsize=8)
