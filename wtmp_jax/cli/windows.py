"""What `evaluate` keeps and draws of one method's scores."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..evaluation.intervals import Estimate, along_recording, to_db

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Windows:
    nmse: np.ndarray  # [channel, window, horizon], and NaN where nothing was measured
    sgcs: np.ndarray
    overlapping: int  # windows in a row that share samples

    @functools.cached_property
    def error_db(self) -> Estimate:
        """Of the mean power."""
        return along_recording(self.nmse, self.overlapping).positive().in_db()

    @functools.cached_property
    def similarity(self) -> Estimate:
        return Estimate(*np.clip(along_recording(self.sgcs, self.overlapping), 0, 1))

    def report(self) -> dict[str, Any]:
        arrays: dict[str, np.ndarray] = {}
        for name, (mean, low, high), each in (
            ("nmse_db", self.error_db, to_db(self.nmse)),
            ("sgcs", self.similarity, self.sgcs),
        ):
            arrays |= {name: mean, f"{name}_low": low, f"{name}_high": high}
            arrays[f"{name}_by_window"] = each.reshape(-1, each.shape[-1])
        return {name: np.where(np.isfinite(x), x, np.array(None)).tolist() for name, x in arrays.items()}

    @staticmethod
    def figure(methods: Mapping[str, "Windows"], slot_s: float) -> "Figure":
        """The distribution is that of the farthest horizon that has a score."""
        from ..evaluation.column_plots import Series, compared

        scored = np.isfinite([x.error_db.mean for x in methods.values()]).sum(0) > 0
        ahead_ms, last = 1e3 * slot_s * np.arange(1, len(scored) + 1), len(scored) - 1 - np.argmax(scored[::-1])
        series = {
            name: Series(x.error_db, to_db(x.nmse[..., last]).ravel(), Estimate(*np.array(x.error_db)[:, last]))
            for name, x in methods.items()
        }
        below = f"NMSE (dB) of each window, {ahead_ms[last]:g} ms ahead"
        return compared(ahead_ms, series, ("Time ahead (ms)", "NMSE (dB)", below))
