"""The forecast of the gain that all paths share, from the samples' own.

Its level and its phase each either scatter about a mean, or walk, or stand still but for one jump. The forecast is the
mean over those three by their evidence: the mean value under the first, and the last one under the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from .._numerics import TWO_PI, phasor, times, tiny
from ..solver.result import Solution

_RARE = 2.0  # nats by which a jump is less likely than the other two


class CommonGain(NamedTuple):
    """The logarithm of the gain over that of the last sample. The first axis is the level, then the phase."""

    mean: Float[Array, "2 time"]
    scatter: Float[Array, "2 time"]  # the variance that is new at each time
    walk: Float[Array, " 2"]  # the variance that each tick adds for good
    tilt: Float[Array, " 2"]  # the variance of the mean step, which the paths' Dopplers have taken up
    ticks: Float[Array, " time"]  # after the last sample

    @classmethod
    def of(cls, solution: Solution, ahead_s: Float[Array, " time"]) -> "CommonGain":
        sampling = solution.inliers
        gain, slots = solution.fit.radio.sample_gain, sampling.after(ahead_s)
        weight, real = sampling.slot_weight, slots.dtype
        known = lax.cummax(jnp.where(weight > 0, jnp.arange(len(weight)), jnp.argmax(weight)))
        gain, t, count = gain[known], sampling.slots[known], jnp.maximum(weight.sum(), 3)
        ratio, span, ticks = gain[1:] / gain[:-1], jnp.maximum(t[-1] - t[0], 1), jnp.maximum(slots - t[-1], 0)
        steps, is_phase = jnp.stack([jnp.log(jnp.abs(ratio)), jnp.angle(ratio)]), np.array([0, 1], real)
        x = jnp.pad(jnp.cumsum(steps, 1), [(0, 0), (1, 0)])
        x -= (x @ weight / count)[:, None]
        squares, freedom = steps**2 / jnp.maximum(jnp.diff(t), 1e-3)[None], count - 1 - is_phase
        jump, floor = jnp.max(squares, 1), tiny(slots)
        white, walk = x**2 @ weight / freedom + floor, squares.sum(1) / freedom + floor
        calm = jnp.sum(squares, 1, where=squares < jump[:, None]) / jnp.maximum(freedom - 1, 1) + floor
        evidence = [
            freedom * jnp.log(white) + jnp.log(count) * (1 + 2 * is_phase) - 2.5 * is_phase,  # with a mean and a slope
            freedom * jnp.log(walk),
            (freedom - 1) * jnp.log(calm) + jnp.log(jump + floor) + 2 * (jnp.log(count) + _RARE),
        ]
        scatters, walks, jumps = jax.nn.softmax(-jnp.stack(evidence) / 2, 0)
        back, slope = -x[:, -1:], (is_phase * walks * steps.sum(1) / span)[:, None]
        student = freedom / jnp.maximum(freedom - 2, 1)  # the variances are themselves estimates
        walk, white = student * (walks * walk + jumps * calm), student * scatters * white
        scatter = (white * (1 + 1 / count))[:, None] + (scatters * (1 - scatters))[:, None] * back**2
        lever = slots[None] ** 2 / (weight @ sampling.slots**2 + floor) * (is_phase * white)[:, None]
        return cls(scatters[:, None] * back + slope * ticks[None], scatter + lever, walk, is_phase * walk / span, ticks)

    @property
    def variance(self) -> Float[Array, "2 time"]:
        return self.scatter + self.walk[:, None] * self.ticks[None] + self.tilt[:, None] * self.ticks[None] ** 2

    @property
    def factor(self) -> Complex[Array, " time"]:
        """The mean of the gain itself, which falls as its phase becomes a guess."""
        return times(phasor(self.mean[1] / TWO_PI), jnp.exp(self.mean[0] - self.variance[1] / 2))

    def sample(self, key: Array) -> Complex[Array, " time"]:
        new, steps, tilt = jax.random.normal(key, (3, *self.mean.shape), self.mean.dtype)
        order = jnp.argsort(self.ticks)
        walked = jnp.cumsum(steps * jnp.sqrt(jnp.diff(self.ticks[order], prepend=0))[None], 1)[:, jnp.argsort(order)]
        x = self.mean + new * jnp.sqrt(self.scatter) + walked * jnp.sqrt(self.walk)[:, None]
        x += tilt[:, :1] * jnp.sqrt(self.tilt)[:, None] * self.ticks[None]
        return times(phasor(x[1] / TWO_PI), jnp.exp(x[0]))
