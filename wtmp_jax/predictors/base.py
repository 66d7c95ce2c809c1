"""What all predictors share: the request, the result, the checks, and the way back to the user's scale."""

import abc
import dataclasses
import numbers
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex, Float, Int

from .._numerics import is_traced, require
from .._settings import Configured
from .._stages import driver, stage
from ..estimation.found import FoundPaths
from ..estimation.history import History, accepted, history_of
from ..model import Link, Pilots, Radio
from ..solver.layout import Geometry
from ..solver.status import Status, warn_of

# Where so few entries cost next to nothing, the horizon is rounded up, so that another one needs no new program.
_HORIZON_STEP, _SPARE_ENTRIES = 32, 2**21


class Prediction(eqx.Module):
    """A predicted channel, and what the method knows about it.

    Attributes:
        h: the future, starting with the slot that follows the last row of the history.
        ok: false if the history was all zeros or held a NaN that is no gap, or the link was not `valid`.
            Outside `jit` that raises instead.
        paths: the paths that `paths` or `auto` found.
        expected_nmse: from `auto`, its own estimate of the error at each horizon, as a power ratio, with any
            phase noise. Only if `radio.unsynchronised` is it the error after the best common gain, phase and delay.
        weights: from `auto`, the weight of each method in `h` at each horizon. What they lack of 1 is
            shrinkage toward zero.
        radio: what `paths` or `auto` found of the radio.
        status: a `Status`: whether the fit converged, or why not. Outside `jit`, any other draws a warning.
    """

    h: Complex[Array, "*batch horizon ue bs subcarrier"]
    ok: Bool[Array, "*batch"] = eqx.field(default_factory=lambda: jnp.ones((), bool))
    paths: FoundPaths | None = None
    expected_nmse: Float[Array, "*batch horizon"] | None = None
    weights: dict[str, Array] | None = None
    radio: Radio | None = None
    status: Int[Array, "*batch"] = eqx.field(default_factory=lambda: jnp.asarray(int(Status.CONVERGED), int))


def check_horizon(horizon: int) -> int:
    whole = isinstance(horizon, numbers.Integral)
    require(whole, f"horizon must be a whole number (and a static argument under jit), not {horizon!r}")
    require(horizon >= 1, f"horizon must be at least 1, not {horizon}")
    return int(horizon)


def check_guards(gamma: float = 1.0, **counts: int | None) -> None:
    require(0 < gamma <= 1, f"gamma must be above 0 and at most 1, not {gamma}")
    for name, count in counts.items():
        require(count is None or count >= 1, f"{name} must be at least 1, not {count}")


class Request(eqx.Module):
    """What is to be predicted."""

    horizon: int = eqx.field(static=True, converter=check_horizon)
    shift_hz: Any = None
    times_s: Any = None  # [horizon] after the last row, in place of the slots

    @classmethod
    def of(cls, horizon: int, link: Link, shift_hz: ArrayLike) -> "Request":
        require(np.shape(shift_hz) == (), f"shift_hz must be one number, not of shape {np.shape(shift_hz)}")
        if is_traced(shift_hz):
            return cls(horizon, shift_hz)
        shift = np.asarray(shift_hz)
        require(shift.dtype.kind in "iuf" and np.isfinite(shift), f"shift_hz must be a finite number, not {shift_hz!r}")
        require(
            is_traced(link) or abs(shift) < link.carrier_hz / 2, "shift_hz is a shift of the tones, not a new carrier"
        )
        return cls(horizon, shift.astype(float) if shift else None)

    @stage
    def target(self, link: Link) -> "Target":
        real, band = link.slot_s.dtype, link.band
        steps = link.slot_s * jnp.arange(1, self.horizon + 1, dtype=real)
        return Target(
            steps if self.times_s is None else jnp.asarray(self.times_s, real),
            None if self.shift_hz is None else band.tones + jnp.asarray(self.shift_hz, real) / band.spacing_hz,
        )


class Target(NamedTuple):
    """A request in the units of the fit."""

    ahead_s: Array  # [horizon] after the last row
    tones: Array | None  # in tone spacings from the middle of the link's band, or None for its own


def refuse_unused(name: str, used: tuple[str, ...], pilots: Pilots, request: Request) -> None:
    for key in (*pilots.given, *("shift_hz",) * (request.shift_hz is not None)):
        flag = " (--shift-hz)" * (key == "shift_hz")
        require(key in used, f"'{name}' cannot use {key}{flag}; 'auto' and 'paths' can")


class Predictor(Configured):
    """A method with its settings. It is hashable and has no array leaves, so `jit` takes it either way."""

    least_samples: ClassVar[int] = 2
    costly_to_compile: ClassVar[bool] = False
    uses: ClassVar[tuple[str, ...]] = ("observed",)  # of the pilots' keys and shift_hz; the others are refused

    def __call__(
        self,
        h: ArrayLike,
        link: Link,
        horizon: int,
        *,
        pilots: Pilots | None = None,
        shift_hz: ArrayLike = 0.0,
        calibration: Radio | None = None,
    ) -> Prediction:
        """See `predict`."""
        (h, pilots), request = accepted(h, link, pilots), Request.of(horizon, link, shift_hz)
        result = self.predicted(h, link, pilots, calibration, request)
        warn_of(result.status)
        return result

    def predicted(self, h: Any, link: Link, pilots: Pilots, calibration: Radio | None, request: Request) -> Prediction:
        """@private For a history that has been checked, and without warnings about the result."""
        return run(self, h, link, pilots, calibration, request, self.planned(h, link, pilots, request))

    def planned(self, h: Any, link: Link, pilots: Pilots, request: Request) -> Geometry:
        """@private Refuses what the method cannot use, and says whether it will use the positions."""
        least, name = self.least_samples, type(self).__name__.lower()
        require(len(h) >= least, f"the history is too short: '{name}' needs at least {least} samples, not {len(h)}")
        refuse_unused(name, self.uses, pilots, request)
        return self._geometry(h, link, pilots)

    def _geometry(self, h: Any, link: Link, pilots: Pilots) -> Geometry:
        return Geometry()

    @abc.abstractmethod
    def _forecast(self, history: History, target: Target, geometry: Geometry) -> Prediction:
        """The future at the history's unit power. The paths are at the user's scale."""


def rescaled(result: Prediction, history: History, target: Target) -> Prediction:
    return dataclasses.replace(result, h=history.response.applied(result.h, history.link, target.tones), ok=history.ok)


@stage
def _first(tree: Any, *, count: int) -> Any:
    return jax.tree.map(lambda x: x[:count], tree)


@driver
def run(
    predictor: Predictor,
    h: ArrayLike,
    link: Link,
    pilots: Pilots,
    calibration: Radio | None,
    request: Request,
    geometry: Geometry,
) -> Prediction:
    history, horizon = history_of(h, link, pilots, calibration), request.horizon
    longer = -(-horizon // _HORIZON_STEP) * _HORIZON_STEP
    cheap = longer * history.h.size <= _SPARE_ENTRIES * len(history.h) and request.times_s is None
    if predictor.costly_to_compile and cheap and not is_traced(history):
        request = dataclasses.replace(request, horizon=longer)
    target = request.target(history.link)
    result = rescaled(predictor._forecast(history, target, geometry), history, target)
    if request.horizon == horizon:
        return result
    future, expected, weights = _first((result.h, result.expected_nmse, result.weights), count=horizon)
    return dataclasses.replace(result, h=future, expected_nmse=expected, weights=weights)


def without_weak(h: Array, history: History) -> Array:
    """A geometric model would predict an element that is all but dead at full strength."""
    return jnp.where(history.weak[None, None, :, None], 0, h)
