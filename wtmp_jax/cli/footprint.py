"""How much memory a command will need, from its sizes alone, so that it can be refused before anything is compiled.

The factors are fitted to the peak memory of commands on a CPU, with histories and forecasts of up to 270 MB.
"""

import math
from typing import NamedTuple

import jax

from .._numerics import require
from ..io.memory import free_bytes, gigabytes

Needs = dict[str, float]  # bytes, by the advice that would lower them

_HISTORY = "shorten --history, or keep fewer antennas or tones"
HORIZON = "shorten --horizon, or keep fewer antennas or tones"
_CHANNELS = "shorten --horizon, or save fewer channels to a file"
SIZES = "keep fewer antennas or tones"
SIMULATED = "lower --samples, --tones or --columns"
RAYS = "lower --samples or --tones, or draw fewer rays"
MATLAB_BATCH = "lower --drops, or write .npz or .h5, which are not held in memory"
_TONES = "shorten --history, or keep fewer tones"
_PROGRAMS = "close other programs, or use a lighter method such as linear"


class _Method(NamedTuple):
    compiling: float  # bytes
    histories: float  # copies
    forecasts: float
    time_factors: float = 0  # arrays [time, tone]: one for each path that a fit has room for


_METHODS = {
    "hold": _Method(0.1e9, 3, 2),
    "linear": _Method(0.1e9, 6, 3),
    "kalman": _Method(0.2e9, 8, 4),
    "mdmp": _Method(0.3e9, 9, 4, 400),
    "pad": _Method(0.15e9, 7, 2),
    "wtmp": _Method(0.25e9, 14, 5),
    "paths": _Method(0.5e9, 9, 2.6, 550),
    "auto": _Method(0.5e9, 10, 2.7, 580),
}
_METHODS["tracker"], _METHODS["own"] = _METHODS["paths"], _METHODS["hold"]  # a function may need any more


def of_method(name: str, shape: tuple[int, ...], itemsize: int, horizon: int) -> Needs:
    """For one history of the shape [time, ue, bs, subcarrier]."""
    method, sample = _METHODS[name], math.prod(shape[1:]) * itemsize
    return {
        _PROGRAMS: method.compiling,
        _HISTORY: method.histories * shape[0] * sample,
        HORIZON: method.forecasts * horizon * sample,
        _TONES: method.time_factors * shape[0] * shape[-1] * itemsize,
    }


def check_memory(work: Needs, results: float = 0) -> float:
    """Refuse `work` on the default device, and `results` on the host, unless they fit. Gives how often the work does.

    This starts the backend.
    """
    card = jax.local_devices()[0].memory_stats() or {}
    host, spare = free_bytes(), math.inf
    places = [("the device's memory", work, card["bytes_limit"])] if "bytes_limit" in card else []
    places.append(("memory", ({} if places else work) | {_CHANNELS: results}, host))
    for what, needs, free in places:
        need, advice = sum(needs.values()), max(needs, key=needs.__getitem__)
        require(need <= free, f"this needs about {gigabytes(need)} of {what}, and {gigabytes(free)} are free; {advice}")
        spare = min(spare, free - need)
    return 1 + spare / sum(work.values())
