"""The layer of the pilots: which entries were measured, when, and through which combiner."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from .._numerics import is_traced, require
from .stamps import check_stamps

_COARSE_S, _FINE_S = 2.0**8, 2.0**-14
_EVEN = 2e-5  # slots: times this near whole slots are taken to be whole


def _mask(observed: ArrayLike) -> Any:
    if is_traced(observed):
        return jnp.asarray(observed).astype(bool)
    mask = np.asarray(observed)
    require(mask.dtype.kind in "biuf" and np.isin(mask, (0, 1)).all(), "observed must hold only true and false")
    return mask.astype(bool)


def _combiner(combiner: ArrayLike) -> Any:
    matrix = jnp.asarray(combiner) if is_traced(combiner) else np.asarray(combiner)
    require(matrix.dtype.kind in "biufc", f"combiner must hold numbers, not {matrix.dtype}")
    require(matrix.ndim >= 2, f"combiner must have the axes [time, chain, bs_antenna], not the shape {matrix.shape}")
    if not is_traced(matrix):
        require(np.isfinite(matrix).all(), "combiner holds a value that is not finite")
        require(matrix.any(), "combiner is all zeros")
    return matrix if matrix.dtype.kind == "c" else matrix.astype(np.complex64 if matrix.itemsize < 8 else complex)


def _in_parts(time_s: ArrayLike) -> Any:
    """[..., 3]: parts that single precision holds exactly, so that stamps from 1970 survive `jit`."""
    if is_traced(time_s):
        traced = jnp.asarray(time_s, float)
        return jnp.stack([0 * traced, 0 * traced, traced], -1)
    times = np.asarray(time_s)
    require(times.dtype.kind in "iuf", f"time_s must be real numbers of seconds, not {times.dtype}")
    require(np.isfinite(times).all(), "time_s holds a value that is not finite")
    times = times.astype(float)
    if times.ndim and times.shape[-1] > 1:
        check_stamps(times)
    coarse = np.round(times / _COARSE_S) * _COARSE_S
    fine = np.round((times - coarse) / _FINE_S) * _FINE_S
    return np.stack([coarse, fine, times - coarse - fine], -1)


def on_antennas(shape: tuple[int, ...], combiner: Any) -> tuple[int, ...]:
    """The shape of a channel that was recorded in this shape."""
    return shape if combiner is None else (*shape[:-2], combiner.shape[-1], shape[-1])


class Pilots(eqx.Module):
    """How a history was sampled. Each part is optional. Build it outside `jit`; pass it in freely.

    Args:
        observed: true where h[time, ue, bs, subcarrier] was measured; it broadcasts against h. Elsewhere h may
            hold anything.
        time_s: [time], rising from any origin. The link's `slot_s` is then only the step of the prediction.
        combiner: [time, chain, bs_antenna]. The third axis of h then holds the chains, `combiner[t] @ channel`.
    """

    observed: Any
    combiner: Any
    _clock: Any = eqx.field(repr=False)

    def __init__(
        self,
        *,
        observed: ArrayLike | None = None,
        time_s: ArrayLike | None = None,
        combiner: ArrayLike | None = None,
        _clock: Any = None,
    ) -> None:
        self.observed = None if observed is None else _mask(observed)
        self.combiner = None if combiner is None else _combiner(combiner)
        self._clock = _clock if time_s is None else _in_parts(time_s)

    @property
    def time_s(self) -> Any:
        """As given, or None."""
        if self._clock is None:
            return None
        clock = self._clock if is_traced(self._clock) else np.asarray(self._clock, float)
        return clock[..., 0] + clock[..., 1] + clock[..., 2]

    def samples(self, window: slice) -> "Pilots":
        """The pilots of `h[window]`."""
        observed, combiner, clock = self.observed, self.combiner, self._clock
        if observed is not None and observed.ndim >= 4 and observed.shape[-4] > 1:
            observed = observed[..., window, :, :, :]
        return Pilots(
            observed=observed,
            combiner=None if combiner is None else combiner[..., window, :, :],
            _clock=None if clock is None else clock[..., window, :],
        )

    @property
    def given(self) -> tuple[str, ...]:
        """@private The names of the parts that are not None."""
        parts = {"observed": self.observed, "time_s": self._clock, "combiner": self.combiner}
        return tuple(name for name, part in parts.items() if part is not None)

    def check(self, shape: tuple[int, ...]) -> None:
        """@private Refuse what does not suit a history of this shape."""
        if self.observed is not None:
            mask = self.observed.shape
            fits = len(mask) <= 4 and all(a in (1, b) for a, b in zip(mask[::-1], shape[::-1], strict=False))
            require(fits, f"observed has the shape {mask}, which does not broadcast against h {shape}")
        if self._clock is not None:
            found = self._clock.shape[:-1]
            require(found == shape[:1], f"time_s has the shape {found}, but h has {shape[0]} samples")
        if self.combiner is not None:
            require(
                self.combiner.shape[:-1] == (shape[0], shape[2]),
                f"combiner has the shape {self.combiner.shape}, but h has {shape[0]} samples of {shape[2]} chains",
            )

    def age_s(self) -> Array | None:
        """@private [time]: each time less the last."""
        if self._clock is None:
            return None
        parts = jnp.asarray(self._clock) - jnp.asarray(self._clock)[-1:]
        return lax.optimization_barrier(parts[:, 0] + parts[:, 1]) + parts[:, 2]

    def simplified(self, slot_s: Any) -> "Pilots":
        """@private Without times that are just the slots, if that can be seen."""
        if self._clock is None or self._clock.ndim != 2 or is_traced((self._clock, slot_s)):
            return self
        times = self.time_s
        stray = np.abs(times - times[0] - float(slot_s) * np.arange(len(times))).max()
        even = stray <= _EVEN * float(slot_s) + 2 * np.spacing(np.abs(times).max())
        return Pilots(observed=self.observed, combiner=self.combiner) if even else self

    def followed_by(self, one: "Pilots", shape: tuple[int, ...]) -> "Pilots":
        """@private A window of this `shape` one sample later. The new sample's time axis may be left out."""
        for name in ("time_s", "combiner"):
            require((name in one.given) == (name in self.given), f"give {name} with every sample, or with none")
        one = Pilots(
            observed=True if one.observed is None else one.observed,
            combiner=None if one.combiner is None else one.combiner.reshape(-1, *one.combiner.shape[-2:]),
            _clock=None if one._clock is None else one._clock.reshape(-1, 3),
        )
        one.check((1, *shape[1:]))
        one = eqx.tree_at(lambda pilots: pilots.observed, one, jnp.broadcast_to(one.observed, (1, *shape[1:])))
        return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], jnp.asarray(new, old.dtype)]), self, one)
