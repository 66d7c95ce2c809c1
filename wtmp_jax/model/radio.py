"""The layer of the radio: what the hardware and other transmitters do to the sum of the paths."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._numerics import TWO_PI, abs2, is_traced, phasor, require, tiny

_REACH, _STEPS = 4, 4  # delay cells that an alignment searches on each side, and grid points in each
_IN_STEP = 0.8  # the mean cosine of the steps in phase above which the next phase is worth predicting
_ON_TIME_S = 1e-9


class Radio(eqx.Module):
    """The response of a radio, as a fit finds it or the simulator draws it. An ideal part is 1, or None.

    measured = channel · antenna_gain · filter · sample_gain · exp(-j2π·subcarrier_hz·sample_delay_s)

    The first two last, and are part of every prediction. The others pass with their sample. A fit cannot tell
    a constant, a tilt or a bend in any of them from the paths, and leaves those near zero.

    Attributes:
        antenna_gain: [bs_antenna].
        filter: [subcarrier], common to all antennas.
        sample_gain, sample_delay_s: [time]: each sample's own gain and phase, and its timing offset.
        outliers: [time, subcarrier]: true where a burst of interference fell. A fit gives those no weight.
    """

    antenna_gain: Complex[Array, "*batch bs"] | None = None
    filter: Complex[Array, "*batch subcarrier"] | None = None
    sample_gain: Complex[Array, "*batch time"] | None = None
    sample_delay_s: Float[Array, "*batch time"] | None = None
    outliers: Bool[Array, "*batch time subcarrier"] | None = None

    def __check_init__(self) -> None:
        for name, part in vars(self).items():
            if part is not None and not is_traced(part):
                values, least = np.asarray(part), 1 + (name == "outliers")
                require(values.dtype.kind in "biufc", f"{name} must hold numbers, not {values.dtype}")
                require(values.ndim >= least, f"{name} needs {least} axes at least, not the shape {values.shape}")
                require(np.isfinite(values).all(), f"{name} holds a value that is not finite")

    @property
    def uncalibrated(self) -> Array:
        """Whether the antennas differ."""
        return _differs(self.antenna_gain, 1)

    @property
    def filtered(self) -> Array:
        """Whether the tones differ."""
        return _differs(self.filter, 1)

    @property
    def unsynchronised(self) -> Array:
        """Whether the next phase cannot be known: from sample to sample, it steps by 37° RMS or the timing by 1 ns."""
        gain, delay_s = self.sample_gain, self.sample_delay_s
        found: Any = np.False_
        if gain is not None:
            steps = gain[..., 1:] * gain[..., :-1].conj()
            found = steps.real.sum(-1) < _IN_STEP * abs(steps).sum(-1)
        if delay_s is not None:
            found |= (((delay_s[..., 1:] - delay_s[..., :-1]) / _ON_TIME_S) ** 2 - 1).sum(-1) > 0
        return found

    @property
    def unsteady(self) -> Array:
        """Whether the samples differ, but are not `unsynchronised`."""
        return (_differs(self.sample_gain, 1) | _differs(self.sample_delay_s, 0)) & ~self.unsynchronised

    @property
    def jammed(self) -> Array:
        """Whether there is an outlier."""
        return _differs(None if self.outliers is None else self.outliers.any(-1), False)

    @property
    def effects(self) -> tuple[str, ...]:
        """The names of the five properties that are true, for any of a batch. Not for use under `jit`."""
        names = "uncalibrated", "filtered", "unsynchronised", "unsteady", "jammed"
        return tuple(name for name in names if np.any(getattr(self, name)))


def _differs(values: Any, ideal: Any) -> Any:
    return np.False_ if values is None else (values != ideal).any(-1)


def passing(gain: Complex[Array, " time"], delay: Float[Array, " time"], tones: Float[Array, " tone"]) -> Array:
    """[time, tone]: the factor of each sample. The delay and the tones are in any reciprocal units."""
    return gain[:, None] * phasor(-delay[:, None] * tones[None])


def best_delay(cross: Complex[Array, "time tone"], tones: Float[Array, " tone"]) -> Float[Array, " time"]:
    """The delay of a signal past its model, from Σ conj(model)·signal on each tone. Up to a few delay cells."""
    cell = 1 / jnp.maximum(jnp.ptp(tones), 1)
    grid = cell * jnp.arange(-_REACH * _STEPS, _REACH * _STEPS + 1, dtype=tones.dtype) / _STEPS
    power = abs2(cross @ phasor(tones[:, None] * grid[None])) * (1 - 1e-3 * jnp.abs(grid / cell))[None]

    def newton(_: int, delay: Array) -> Array:
        turned = cross * phasor(delay[:, None] * tones[None])
        value, slope, bend = (turned @ (tones**order).astype(cross.dtype) for order in range(3))
        curve = (value.conj() * bend).real - abs2(slope)
        step = -(value.conj() * slope).imag / TWO_PI / jnp.where(curve > tiny(cell), curve, jnp.inf)
        return delay + jnp.clip(step, -cell / _STEPS, cell / _STEPS)

    return lax.fori_loop(0, 3, newton, grid[jnp.argmax(power, 1)])


def aligned(estimate: Array, truth: Array, tones: Float[Array, " tone"], seen: Array | None = None) -> Array:
    """estimate[time, ue, bs, tone] with the gain, phase and delay that bring each sample nearest the truth.

    The tones are in tone spacings, and only entries that were `seen` count.
    """
    counted = estimate if seen is None else jnp.where(seen, estimate, 0)
    cross = jnp.sum(counted.conj() * truth, (1, 2))
    cross /= (size := jnp.sum(abs2(counted), (1, 2, 3))[:, None] + tiny(cross)).astype(cross.dtype)
    delay = best_delay(cross, tones)
    gain = jnp.sum(cross * phasor(delay[:, None] * tones[None]), 1)
    return estimate * jnp.where(size > tiny(cross), passing(gain, delay, tones), 1)[:, None, None]
