"""Says why, when `auto` expects that little of a channel can be predicted."""

from typing import Any

import numpy as np

from ..estimation.ageing import correlation
from ..model import Pilots
from .base import Prediction

_HOPELESS = 0.5  # the expected error of the first step
_RELATED = 0.7  # a correlation


def doubt(h: Any, pilots: Pilots, result: Prediction) -> str:
    """A warning, or "" if the forecast is of use."""
    if result.expected_nmse is None or not result.ok or (expected := float(result.expected_nmse[0])) < _HOPELESS:
        return ""
    h = np.nan_to_num(np.where(True if pilots.observed is None else pilots.observed, h, 0))
    if pilots.combiner is not None or np.mean(h != 0) < 0.5:
        why = "the pilots measure too little of the channel"
    elif len(h) < 4:
        why = f"{len(h)} samples are too few to show how the channel changes"
    elif (alike := correlation(h[-64:])[1]) > _RELATED:
        why = f"neighbouring samples correlate by {alike:.2f}, but no method explains how they change"
    else:
        why = (
            f"the samples do not follow from each other (neighbours correlate by {alike:.2f}). They "
            "may be separate draws, as when a batch axis is read as time; or too far apart for the speed; or noise"
        )
    return (
        f"little can be predicted, with an expected NMSE of {10 * np.log10(expected):.1f} dB at the first step: {why}"
    )
