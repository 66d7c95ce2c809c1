"""Reads the keys `observed`, `time_s` and `combiner`, however they are stored."""

import math

import jax
import numpy as np

from .._numerics import require
from ..model import Pilots
from .layouts import AXES, Layout
from .stored import MOST_SETTING, Variable
from .variables import Channel, find

KEYS = ("observed", "time_s", "combiner")


def _observed(variable: Variable, layout: Layout) -> np.ndarray:
    """[*batch, time, ue, bs, subcarrier], where the last four may be 1."""
    mask, own = (
        variable.read(max(math.prod(layout.shape), MOST_SETTING)),
        [k for k, axis in enumerate(layout.axes) if axis != "complex"],
    )
    axes, stored = tuple(layout.axes[k] for k in own), tuple(layout.shape[k] for k in own)
    if mask.ndim == len(layout.axes) > len(axes) and mask.shape[layout.axes.index("complex")] <= 2:
        mask = mask.take(0, layout.axes.index("complex"))
    shape = mask.shape
    while len(shape) > len(axes) and shape[-1] == 1:
        shape = shape[:-1]
    shape += (1,) * (len(axes) - len(shape))
    fits = len(shape) == len(axes) and all(size in (1, full) for size, full in zip(shape, stored, strict=True))
    require(fits, f"observed has the shape {mask.shape}, but needs the axes of h {stored}, each in full or of length 1")
    whole = [axis == "batch" or axes.count(axis) > 1 for axis in axes]
    batched = tuple(np.where(whole, stored, shape).tolist())
    return Layout(axes, batched).to_ours(np.broadcast_to(mask.reshape(shape), batched))


def _with_batch(name: str, values: np.ndarray, batch: tuple[int, ...], own: tuple[int, ...], words: str) -> np.ndarray:
    """[*batch, *own]. Axes of length 1 may be missing or extra, as MATLAB leaves them."""
    for wanted in (own, (*batch, *own)):
        if np.squeeze(values).shape == tuple(size for size in wanted if size != 1):
            return np.broadcast_to(values.reshape(wanted), (*batch, *own))
    lead = values.shape[: max(values.ndim - len(own), 0)]
    fits = (
        values.shape[len(lead) :] == own
        and len(lead) == len(batch)
        and all(a in (1, b) for a, b in zip(lead, batch, strict=True))
    )
    require(fits, f"{name} has the shape {values.shape}, but h has {words}")
    return np.broadcast_to(values, (*batch, *own))


def read_pilots(variables: list[Variable], layout: Layout, complete: bool) -> Pilots:
    """Each part gets the batch axes of h. A `complete` channel shares only the times."""
    samples, chains, found = layout.size("time"), layout.size("bs"), {}
    if variable := find(variables, "time_s"):
        times = variable.read(max(samples * layout.size("batch"), MOST_SETTING))
        found["time_s"] = _with_batch("time_s", times, layout.batch, (samples,), f"{samples} samples")
    if not complete and (variable := find(variables, "observed")):
        found["observed"] = _observed(variable, layout)
    if not complete and any(
        find(variables, name) for name in ("combiner", "combiner_real", "combiner_re", "combiner/real")
    ):
        matrix = Channel.named(variables, "combiner").read()
        words = f"{samples} samples of {chains} chains, so it needs the axes [time, chain, bs_antenna]"
        require(matrix.ndim >= 3, f"combiner has the shape {matrix.shape}, but h has {words}")
        found["combiner"] = _with_batch("combiner", matrix, layout.batch, (samples, chains, matrix.shape[-1]), words)
    pilots = Pilots(**found)
    require(pilots.observed is None or pilots.observed.any(), "observed is false everywhere, so nothing was measured")
    return pilots


def stored_pilots(pilots: Pilots, shape: tuple[int, ...], like: Layout | None) -> dict[str, np.ndarray]:
    """The keys for a channel of this shape, which is stored as `like` if that is given."""
    require(isinstance(pilots, Pilots), f"pilots must be a wtmp_jax.Pilots, not {type(pilots).__name__}")
    keys = {name: np.asarray(getattr(pilots, name)) for name in pilots.given}
    own = {"observed": len(AXES), "time_s": 1, "combiner": 3}
    Pilots(**{name: x[(0,) * max(x.ndim - own[name], 0)] for name, x in keys.items()}).check(shape[-4:])
    if "observed" in keys:
        mask = keys["observed"].reshape((1,) * (len(shape) - keys["observed"].ndim) + keys["observed"].shape)
        if like:
            plain = Layout(*zip(*(pair for pair in zip(*like, strict=True) if pair[0] != "complex"), strict=True))
            mask = plain.from_ours(np.broadcast_to(mask, shape))
        keys["observed"] = mask
    return keys


def items(h: np.ndarray, pilots: Pilots) -> list[tuple[np.ndarray, Pilots]]:
    """Each channel of a loaded batch, with its own pilots."""
    count = math.prod(h.shape[:-4])
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[h.ndim - 4 :]), (h, pilots))
    return [jax.tree.map(lambda x, k=k: x[k], flat) for k in range(count)]
