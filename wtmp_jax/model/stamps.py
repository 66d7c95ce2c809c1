"""What can go wrong with time stamps on their way into a file: rounding, repeats, and a counter that wraps."""

import numpy as np

from .._notice import InputError, warn

COARSE = 0.01  # of a step: more rounding turns a path at the Nyquist rate by over a degree
_USUAL_STEP_S = 1e-3  # stands in where all stamps are alike
_DOUBLE = "take the first stamp away from all in double precision, before they are rounded"


def _single_precision_step(times: np.ndarray) -> float:
    """The resolution of stamps that have passed through single precision, in whatever type they are now, or 0."""
    with np.errstate(over="ignore"):
        single = times.astype(np.float32)
    return float(np.spacing(np.abs(single).max())) if np.array_equal(single, times) else 0.0


def check_stamps(times: np.ndarray) -> None:
    """Refuse times[..., sample] that do not rise, and warn of those that single precision has made uneven."""
    steps, rounding = np.diff(times), _single_precision_step(times)
    rises = steps[steps > 0]
    coarse = rounding > COARSE * (np.median(rises) if rises.size else np.abs(steps).max() or _USUAL_STEP_S)
    words = f"single precision holds stamps near {np.abs(times).max():g} s only to {rounding:.2g} s"
    if (late := np.argwhere(steps <= 0)).size:
        *channel, sample = late[0]
        own, fall = times[tuple(channel)], -steps[tuple(late[0])]
        if fall == 0:
            remedy = "keep one packet of each repeat, or leave time_s out if the samples are evenly spaced"
            why = f"has the stamp of the one before: {f'{words}; {_DOUBLE}' if coarse else remedy}"
        elif fall > np.ptp(own) / 2:
            why = (
                f"is {fall:g} s earlier than the one before, as when a counter wraps; undo that with "
                "np.unwrap(time_s, period=...) and the counter's period in seconds, or cut the recording there"
            )
        else:
            why = f"is {fall:g} s earlier than the one before; sort the samples and their stamps by np.argsort(time_s)"
        raise InputError(f"time_s must rise, but sample {sample + 1} {why}")
    if coarse and np.ptp(steps) > 0:
        warn(f"time_s is coarse: {words}; {_DOUBLE}, or leave time_s out if the samples are evenly spaced")
