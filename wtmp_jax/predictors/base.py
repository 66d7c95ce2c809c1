"""What all predictors share: the result, the checks, and the handling of scale and dead elements."""

import abc
import dataclasses
import numbers
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex, Float

from .._numerics import cast, compiled, require, times
from ..estimation.found import FoundPaths, rescaled_paths
from ..estimation.recording import as_history, checked, live_parts, normalised
from ..model import Link


class Prediction(eqx.Module):
    """A predicted channel, and what the method knows about it.

    Attributes:
        h: the future, starting with the slot that follows the history.
        ok: false if the history was all zeros or not finite, or the link was not `valid`. Outside `jit`
            that raises instead.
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


def check_horizon(horizon: int) -> int:
    whole = isinstance(horizon, numbers.Integral)
    require(whole, f"horizon must be a whole number (and a static argument under jit), not {horizon!r}")
    require(horizon >= 1, f"horizon must be at least 1, not {horizon}")
    return int(horizon)


def rescaled(result: Prediction, h: Array, link: Link, scale: Array, keep_weak: bool = False) -> Prediction:
    """A prediction made from the normalised history `h`, at the user's scale and with dead parts at zero."""
    antennas, tones = live_parts(h)
    factor = jnp.where(link.valid, jnp.where((antennas | keep_weak)[:, None] & tones[None], scale, 0), jnp.nan)
    paths, ok = result.paths and rescaled_paths(result.paths, scale), jnp.isfinite(scale) & tones.any() & link.valid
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
    return rescaled(result, h, link, scale, predictor._serves_weak_antennas)
