"""Joins the results of a file's channels into the arrays of one output file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..predictors import Prediction
from .output import path_columns


def _arrays(result: Prediction) -> dict[str, Any]:
    arrays: dict[str, Any] = {"h": result.h, "status": result.status}
    arrays |= {f"weight_{name}": x for name, x in (result.weights or {}).items()}
    if result.expected_nmse is not None:
        arrays["expected_nmse"] = result.expected_nmse
    if result.paths is not None:
        arrays |= {f"path_{name}": column for name, column in path_columns(result.paths).items()}
    if result.radio is not None:
        arrays |= {f"radio_{name}": part for name, part in vars(result.radio).items()}
        arrays["unsynchronised"] = result.radio.unsynchronised
    return arrays


def stacked(results: Sequence[Prediction | Exception], batch: Sequence[int]) -> dict[str, np.ndarray]:
    """Each array with the batch axes in front.

    Tables of paths differ in length, and are filled up with inactive rows of zeros. A channel that failed is NaN,
    with a status of -1.
    """
    channels = {k: _arrays(result) for k, result in enumerate(results) if isinstance(result, Prediction)}
    joined = {}
    for name, first in next(iter(channels.values())).items():
        shape = max(np.shape(arrays[name]) for arrays in channels.values())
        whole = np.zeros((len(results), *shape), np.result_type(first))
        for k in range(len(results)):
            if k in channels:
                whole[k, ...][tuple(map(slice, np.shape(channels[k][name])))] = channels[k][name]
            elif whole.dtype.kind in "fc":
                whole[k] = np.nan
            elif name == "status":
                whole[k] = -1
        joined[name] = whole.reshape((*batch, *shape))
    return joined
