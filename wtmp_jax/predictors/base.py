"""What all predictors share: the result, the checks, and the handling of scale and dead elements."""

import abc
import dataclasses
import numbers
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex, Float

from .._numerics import cast, compiled, require, times
from ..channel import Link
from ..estimation import FoundPaths
from ..estimation.recording import checked, live_parts, normalised


class Prediction(eqx.Module):
    """A predicted channel, and what the method knows about it.

    Attributes:
        h: the future, starting with the slot that follows the history.
        ok: false if the history was all zeros or not finite. Outside `jit` that raises instead.
        paths: the paths that `paths` or `auto` found.
        expected_nmse: from `auto`, its own estimate of the error at each horizon, as a power ratio.
        weights: from `auto`, the weight of each method in `h` at each horizon. What they lack of 1 is
            shrinkage toward zero.
    """

    h: Complex[Array, "*batch horizon ue bs subcarrier"]
    ok: Bool[Array, "*batch"] = eqx.field(default_factory=lambda: jnp.ones((), bool))
    paths: FoundPaths | None = None
    expected_nmse: Float[Array, "*batch horizon"] | None = None
    weights: dict[str, Array] | None = None


def check_values(h: ArrayLike) -> None:
    """Refuse a history that is not finite or all zeros, if its values can be seen."""
    if isinstance(h, jax.core.Tracer):
        return
    values = np.asarray(h)
    require(values.dtype.kind in "iufc", f"h must hold numbers, not {values.dtype}")
    bad = ~np.isfinite(values)
    if bad.any():
        first = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        kind = "NaN" if np.isnan(values[first]) else "infinity"
        raise ValueError(f"h holds {kind} at index {list(first)} ({bad.sum()} values in all are not finite)")
    require(values.any() or not values.size, "h is all zeros")


def as_history(h: ArrayLike) -> Array:
    """`h` as a JAX array, if its values pass `check_values` and survive a cast to single precision."""
    check_values(h)
    if isinstance(h, np.ndarray) and h.size and jax.dtypes.canonicalize_dtype(h.dtype) != h.dtype:
        peak = float(np.abs(h).max())
        require(1e-30 < peak < 1e30, f"h peaks at {peak:.3g}, out of reach of single precision; rescale it or use x64")
    return jnp.asarray(h)


def check_horizon(horizon: int) -> int:
    whole = isinstance(horizon, numbers.Integral)
    require(whole, f"horizon must be a whole number (and a static argument under jit), not {horizon!r}")
    require(horizon >= 1, f"horizon must be at least 1, not {horizon}")
    return int(horizon)


def rescaled(result: Prediction, h: Array, scale: Array, keep_weak: bool = False) -> Prediction:
    """A prediction made from the normalised history `h`, at the user's scale and with dead parts at zero."""
    antennas, tones = live_parts(h)
    factor = jnp.where((antennas | keep_weak)[:, None] & tones[None], scale, 0)
    paths = result.paths and dataclasses.replace(
        result.paths,
        gain=times(result.paths.gain, scale),
        gain_error=result.paths.gain_error * scale,
        noise_power=result.paths.noise_power * scale**2,
    )
    ok = jnp.isfinite(scale) & tones.any()
    return dataclasses.replace(result, h=times(result.h, factor[None, None]), paths=paths, ok=ok)


class Predictor(eqx.Module):
    """A method with its settings. It is hashable and has no array leaves, so `jit` takes it either way."""

    _least_samples: ClassVar[int] = 2
    _serves_weak_antennas: ClassVar[bool] = False  # a geometric model would predict them at full strength

    def __call__(self, h: ArrayLike, link: Link, horizon: int) -> Prediction:
        return _run(self, as_history(h), link, check_horizon(horizon))

    @abc.abstractmethod
    def _forecast(self, h: Array, link: Link, horizon: int) -> Prediction:
        """Predict from a history of unit power, with the link in the same precision."""


@compiled
def _run(predictor: Predictor, h: Array, link: Link, horizon: int) -> Prediction:
    h, scale = normalised(checked(h, link))
    least, name = predictor._least_samples, type(predictor).__name__.lower()
    require(len(h) >= least, f"the history is too short: '{name}' needs at least {least} samples, not {len(h)}")
    result = predictor._forecast(h, cast(link, h.dtype), horizon)
    return rescaled(result, h, scale, predictor._serves_weak_antennas)
