"""Predicts each channel of a file, in the way that is quickest for their size and their number."""

import contextlib
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from .._cores import MOST_THREADS, room, room_taken
from .._notice import InputError
from ..io.process import cache_folder
from ..io.progress import progress
from ..model import Link, Pilots, Radio
from ..model.pilots import on_antennas
from ..predictors.base import Prediction, Predictor, Request, refuse_unused
from ..predictors.own import MethodError, Own
from . import footprint
from .threads import on_all_cores
from .workers import in_processes

_LITTLE = 2**20  # entries of one history, up to which Python's lock holds threads up
_MANY = 200  # channels, from which more processes repay the seconds that they take to start


class Job(NamedTuple):
    """What the channels of a file share."""

    predictor: Predictor | Own
    link: Link
    calibration: Radio | None
    request: Request


def _attempt(job: Job, channel: tuple[np.ndarray, Pilots]) -> Prediction | Exception:
    """Bad settings are bad for every channel. Any other failure must not cost the others."""
    try:
        return _forecast(job, channel)
    except MethodError as error:
        return error
    except InputError:
        raise
    except Exception as error:
        return error


def _forecast(job: Job, channel: tuple[np.ndarray, Pilots]) -> Prediction:
    (predictor, link, calibration, request), (h, pilots) = job, channel
    with jax.enable_x64(h.dtype == np.complex128):
        result = predictor.predicted(h, link, pilots.simplified(link.slot_s), calibration, request)
        return jax.device_get(result)  # type: ignore[no-any-return]


def forecasts(job: Job, channels: Sequence[tuple[np.ndarray, Pilots]], label: str) -> list[Prediction | Exception]:
    """A history that is all zeros gives zeros, with `ok` false."""
    name, horizon = type(job.predictor).__name__.lower(), job.request.horizon
    h, pilots = channels[0]
    shape = on_antennas(h.shape, pilots.combiner)
    others = 2 * (len(channels) - 1) * horizon * math.prod(shape[1:]) * h.itemsize  # as results, and joined
    fitting = footprint.check_memory(footprint.of_method(name, shape, h.itemsize, horizon), others)
    if isinstance(job.predictor, Own):  # it need not be safe in threads
        return list(progress(map(partial(_attempt, job), channels), len(channels), label))
    for _, pilots in channels:  # a late channel may have pilots that the method refuses
        refuse_unused(name, job.predictor.uses, pilots.simplified(job.link.slot_s), job.request)
    little = job.predictor.costly_to_compile and math.prod(shape) <= _LITTLE
    with room_taken() if fitting < min(room(), MOST_THREADS) else contextlib.nullcontext():
        # Workers get their programs from the cache, and an accelerator belongs to one process.
        many = little and len(channels) >= _MANY and room() > 1 and cache_folder() and jax.default_backend() == "cpu"
        results = (in_processes if many else on_all_cores)(partial(_attempt, job), channels)
        return list(progress(results, len(channels), label))
