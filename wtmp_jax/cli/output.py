"""Tables on standard output, and plots in files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._numerics import require
from ..estimation import FoundPaths
from ..io.atomic import FilePath, check_output, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg")


def check_plot(path: FilePath, inputs: Sequence[FilePath | None] = ()) -> None:
    check_output(path, inputs)
    require(
        Path(path).suffix.lower() in _PICTURES, f"cannot write {path}: a plot's name must end in {', '.join(_PICTURES)}"
    )


def save_plot(figure: "Figure", path: FilePath) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=110)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]))


def print_by_horizon(title: str, values: Mapping[str, np.ndarray], slot_s: float, digits: int = 1) -> None:
    """One row a name, at horizons that double."""
    horizon = len(next(iter(values.values())))
    shown = sorted({horizon, *(2**k for k in range(horizon.bit_length()))})
    rows = [[title, *(f"{1e3 * slot_s * k:g} ms" for k in shown)]]
    print_table(rows + [[name, *(f"{row[k - 1]:.{digits}f}" for k in shown)] for name, row in values.items()])


def path_columns(found: FoundPaths) -> dict[str, np.ndarray]:
    """The arrays of the paths by name, as they are saved."""
    names = [name for name, value in vars(found).items() if hasattr(value, "shape")]
    return {name: np.asarray(getattr(found, name)) for name in ("active", "azimuth_deg", "elevation_deg", *names)}


def print_paths(found: FoundPaths, most: int) -> None:
    column, count = path_columns(found), int(np.sum(found.active))
    if not count:
        print("No path stands above the noise.")
        return

    def cell(name: str, unit: str, index: int, factor: float = 1.0) -> str:
        value, error = (factor * float(column[key][index]) for key in (f"{name}_{unit}", f"{name}_error_{unit}"))
        if not np.isfinite(error):
            return "?"
        digits = int(np.clip(np.ceil(-np.log10(max(error, 1e-9))), 0, 4))
        return f"{value:.{digits}f} +-{error:.{digits}f}"

    rows = [
        [
            "path",
            "gain (dB)",
            "azimuth (deg)",
            "elevation (deg)",
            "distance (m)",
            "delay (ns)",
            "Doppler (Hz)",
            "rate (Hz/ms)",
        ]
    ]
    for i in range(min(count, most)):
        gain = np.sqrt(np.mean(np.abs(column["gain"][i].astype(complex)) ** 2))
        place = [cell("azimuth", "deg", i), cell("elevation", "deg", i), cell("distance", "m", i)]
        doppler = cell("doppler", "hz", i) + (" " if column["dealiased"][i] else "*")
        rate = cell("doppler_rate", "hz_s", i, 1e-3) if found.doppler_drift else "-"
        rows.append(
            [str(i + 1), f"{20 * np.log10(gain + 1e-300):.1f}", *place, cell("delay", "s", i, 1e9), doppler, rate]
        )
    print(f"The strongest {most} of {count} paths:" if count > most else f"{count} paths:")
    print_table(rows)
    print("+- is a standard error, ? cannot be fixed from the data, and * is known only up to multiples of 1/slot.")
    print(found.ambiguity)
