"""Every score of a comparison so far, and the JSON file that it resumes from."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from .._numerics import require
from ..io.atomic import FilePath, replacing
from ..io.versioned import read_versioned

FORMAT_VERSION = 1


def plain(value: Any) -> Any:
    """As JSON holds it: arrays as lists, six digits, and null for NaN."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return (float(f"{value:.6g}") if math.isfinite(value) else None) if isinstance(value, float) else value


@dataclasses.dataclass
class Scores:
    """Of one method, and NaN where it has not run yet."""

    source: str  # changes with the method's settings or the user's modules
    values: np.ndarray  # [case, drop, step]
    seconds: np.ndarray  # [case, drop]

    def make_room(self, drops: int) -> None:
        more = [(0, 0), (0, max(drops - self.seconds.shape[1], 0))]
        self.values = np.pad(self.values, [*more, (0, 0)], constant_values=np.nan)
        self.seconds = np.pad(self.seconds, more, constant_values=np.nan)


@dataclasses.dataclass
class Record:
    settings: dict[str, Any]  # what all scores depend on
    scores: dict[str, Scores] = dataclasses.field(default_factory=dict)
    summary: dict[str, Any] = dataclasses.field(default_factory=dict)  # empty until a run is complete

    @classmethod
    def read(cls, path: FilePath) -> "Record":
        def parse(saved: dict[str, Any]) -> "Record":
            scores = {
                name: Scores(x["source"], np.array(x["values"], float), np.array(x["seconds"], float))
                for name, x in saved.pop("scores").items()
            }
            require(all(x.values.shape[:-1] == x.seconds.shape for x in scores.values()), "its shapes differ")
            return cls({key: saved.pop(key) for key in ("suite", "suite_version", "seed", "code")}, scores, saved)

        return read_versioned(path, FORMAT_VERSION, parse, "is not the result of a benchmark; choose another file")

    def write(self, path: FilePath) -> None:
        head = json.dumps({"format_version": FORMAT_VERSION, **self.settings, **plain(self.summary)}, indent=1)
        rows = ",\n".join(f"  {json.dumps(name)}: {json.dumps(plain(vars(x)))}" for name, x in self.scores.items())
        with replacing(path) as file:
            file.write(f'{head[:-2]},\n "scores": {{\n{rows}\n }}\n}}\n'.encode())
