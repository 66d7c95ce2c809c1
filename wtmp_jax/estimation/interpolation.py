"""Finds the tones that a receiver has filled in by straight lines between its pilots.

They say nothing new. Taken as measurements, they would show each path weakened, and with images at other delays.
"""

import jax.numpy as jnp
from jax import lax

from .._numerics import abs2
from .history import History

_STRAIGHT = 1e-4  # of the mean square bend of all tones
_ROUNDING = 1e-7  # of the power: a band that bends less is just flat


def without_interpolated(history: History) -> History:
    """With those tones as not measured."""
    band = history.link.band
    if len(band.order) < 3:
        return history
    h, seen = (x[:, :, :4][..., band.order] for x in (lax.stop_gradient(history.h * history.known), history.seen))
    gaps = jnp.diff(band.offset).astype(h.dtype)[None, None, None]
    whole = seen[..., :-2] & seen[..., 1:-1] & seen[..., 2:]
    bends = jnp.sum(abs2(jnp.diff(jnp.diff(h) / gaps)), (0, 1, 2), where=whole)
    mean = jnp.mean(bends)
    straight = whole.any((0, 1, 2)) & (bends < _STRAIGHT * mean) & (mean > _ROUNDING * jnp.mean(abs2(h).sum((0, 1, 2))))
    # A few tones of junk would make all others look straight, but leave no pilots between them.
    straight &= jnp.sum(straight[:-1] & ~straight[1:]) >= 3
    # A pilot at an end of the band that is off the comb would hide the comb's aliases, and could not resolve them.
    step, ends = (
        jnp.round((len(straight) + 1) / (jnp.sum(~straight, dtype=mean.dtype) + 1)),
        jnp.stack([straight, straight[::-1]]),
    )
    odd = jnp.argmin(ends, 1).astype(step.dtype) + 1 < jnp.where(straight.any(), step, 0)
    seen = history.seen & ~jnp.concatenate([odd[:1], straight, odd[1:]])[band.place][None, None, None]
    return history._replace(h=jnp.where(seen, history.h, 0), seen=seen)
