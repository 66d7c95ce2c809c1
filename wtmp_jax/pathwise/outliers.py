"""Bursts of interference: cells of time and frequency in which far more is left than in the others."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from ..model.sampling import Sampling

_ABOVE, _ABOVE_AT_ENDS = 5.0, 15.0  # times the usual power; a model that is still rough misses most at the ends
_TAIL = 20.0  # over the entries of a cell: what noise alone may add to that factor
_FAINTEST = 1e-4  # of the power of the history
_CHANGE = 1.5  # the same: a weaker burst that lasts to the end is taken for a change in the channel


def _lower_median(x: Array, live: Array) -> Array:
    middle = jnp.maximum(jnp.sum(live, 0, keepdims=True) - 1, 0) // 2
    return jnp.take_along_axis(jnp.sort(jnp.where(live, x, jnp.inf), 0), middle, 0)[0]


def outliers(left: Array, sampling: Sampling) -> Bool[Array, "slot tone"]:
    count, weight = sampling.counts * left.shape[1], sampling.slot_weight
    live, entries = count > 0, jnp.maximum(count, 1)
    squares = left.reshape(-1, 2 * count.size) ** 2  # a product sums the columns several times as fast as `sum`
    power = (jnp.ones(len(squares), left.dtype) @ squares).reshape(len(count), 2, -1).sum(1) / entries
    by_tone = jnp.where(live.sum(0) >= 3, _lower_median(power, live), 0)
    usual = jnp.maximum(by_tone, _lower_median(power.ravel(), live.ravel()))[None]
    end = (jnp.cumsum(weight) == 1) | (jnp.cumsum(weight[::-1])[::-1] == 1)
    above = jnp.where(end, _ABOVE_AT_ENDS, _ABOVE).astype(power.dtype)[:, None] + _TAIL / entries
    found = live & (power > above * usual) & (power > _FAINTEST)
    # The flanks of a run of tones, and its dips.
    found |= live & (power > _ABOVE / 2 * usual) & (jnp.roll(found, 1, 1) | jnp.roll(found, -1, 1))
    wide = 2 * jnp.sum(live & (power > _ABOVE * usual) & (power < _CHANGE), 1) >= jnp.sum(live, 1)
    lasting = jnp.cumsum(~wide[::-1])[::-1] == 0
    return found & ~(lasting & (jnp.sum(weight, where=lasting) >= 2))[:, None]
