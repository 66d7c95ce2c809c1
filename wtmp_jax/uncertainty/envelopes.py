"""What the paths' amplitudes over time mean for the error of a forecast."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._numerics import abs2, tiny
from ..model.paths import time_profile
from ..model.sampling import Sampling
from ..solver.state import Fit

_SUDDEN = 3.0  # a step is so many times the others among the newest three


class Envelopes(NamedTuple):
    history: Float[Array, ""]  # the mean power of the paths in the history, over that in its last sample
    growth: Float[Array, " time"]  # the power of the channel, over its mean in the history
    surprise: Float[Array, ""]  # the power of sudden steps in the last two samples
    unfinished: Float[Array, " time"]  # the error from steps into the last sample: blockages that may go on, and births

    @classmethod
    def of(cls, fit: Fit, sampling: Sampling, slots: Float[Array, " time"]) -> "Envelopes":
        table, radio, samples = fit.table, fit.radio, len(sampling.slots)
        level = time_profile(sampling._replace(slots=jnp.concatenate([sampling.slots, slots])), table.paths)[0]
        last, power = sampling.without(radio.outliers).last, table.power / table.channels
        recent = level[jnp.maximum(last - jnp.arange(4), 0)]
        amplitude, total = jnp.exp(recent), jnp.exp(2 * level) @ power + tiny(power)
        steps = jnp.abs(jnp.diff(amplitude, axis=0))
        sudden = jnp.where(steps[:2] > _SUDDEN * (steps.sum(0, keepdims=True) - steps[:2]), steps[:2], 0)
        # A body takes 20 dB or so. The less a step has taken yet, the likelier it is only the first of several.
        taken = recent[1] - recent[0]
        chance = jnp.where((sudden[0] > 0) & (taken > 0), jnp.exp(-(taken**2)), 0)
        more = chance[None] * jnp.expm1(-jnp.abs(taken[None] * (slots - sampling.slots[last])[:, None])) ** 2
        more = jnp.where(table.newborn[None], 1, more) * amplitude[:1] ** 2
        common, weight = abs2(radio.sample_gain), sampling.slot_weight
        mean = weight @ (total[:samples] * common) / jnp.maximum(weight.sum(), 1) + tiny(power)
        return cls(
            weight @ total[:samples] / jnp.maximum(weight.sum(), 1) / total[samples - 1],
            total[samples:] * common[last] / mean,
            sudden.sum(0) ** 2 @ power,
            more @ power,
        )
