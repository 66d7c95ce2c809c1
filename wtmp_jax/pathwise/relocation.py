"""Finds the delay and the Doppler of a beam under an irregular pattern of pilots.

Hopping, combs and uneven times give side lobes nearly as high as the peak. So all lobes are compared at their
very tops, on a fine grid with a parabola through each point.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from .._numerics import abs2, chunked, gram, highest, join, matmul, phasor, times, tiny, vertex
from ..model.pattern import WIDEST_PERIOD
from ..model.sampling import Sampling

_REACH, _STEPS = 5, 4  # delay cells searched on each side, and grid points in a cell of delay or of Doppler
_EARLY = 1 / 16  # the share of a comb's range of delays that counts as early timing
_LAST_RESORT = 0.01
LOBES = 3  # that are tried together: a neighbour can tip the balance, and the joint polish then tips it back
_WORK = 2**17  # grid points at once, so that they stay in the cache


def doppler_grid(sampling: Sampling) -> tuple[Array, Array]:
    """The Dopplers, and which of them lie within one period of the pattern."""
    count = _STEPS * len(sampling.slots)
    reach = int(count * (WIDEST_PERIOD if sampling.timed else 1) / 2) + 1
    dopplers = jnp.arange(-reach, reach + 1, dtype=sampling.slots.dtype) / count
    return dopplers, jnp.abs(dopplers) <= sampling.pattern.doppler_period / 2 + 0.51 / count


def relocated(
    residual: Array,
    sampling: Sampling,
    space: Complex[Array, "site beam"],
    blend: Complex[Array, "beam channel"],
    delay: Float[Array, " beam"],
    host: tuple[Array, Array, Array],
) -> tuple[Array, Array, Array, Array]:
    """The delay, Doppler and squared match [lobe, beam] of each beam's highest lobes.

    A beam may have a `host`: whether it has, and the delay and Doppler of that path. What is left in it then
    suggests that the host sits on a side lobe, so the host's own neighbouring lobes take the lesser places.

    Also the squared coherence, over time and tones, between the highest of each.
    """
    pattern, slots, tones, count = sampling.pattern, sampling.slots, sampling.tones, len(delay)
    users, period = len(pattern.cells), pattern.delay_period

    def smallest(delay: Array) -> Array:
        return jnp.where(period < 1, (delay + _EARLY * period) % period - _EARLY * period, delay)

    blend = blend.reshape(count, users, -1)
    blend = times(blend, 1 / jnp.sqrt(jnp.sum(abs2(blend), 2, keepdims=True) + tiny(blend)))
    beams = matmul(space.conj().T, join(residual).reshape(len(space), -1)).reshape(*blend.shape, len(slots), -1)
    delay, step = smallest(delay), 1 / (_STEPS * (jnp.ptp(tones) + 1))
    beams = jnp.sum(beams * blend[..., None, None], 2) * phasor(delay[:, None] * tones[None])[:, None, None]
    beams = jnp.concatenate([beams, pattern.cells[None].astype(beams.dtype)])  # the last shows the pattern's own lobes
    offsets = step * jnp.arange(-_REACH * _STEPS, _REACH * _STEPS + 1, dtype=tones.dtype)
    near = jnp.abs(offsets) <= period / 2 + step
    taps, (dopplers, inside) = beams @ phasor(tones[:, None] * offsets[None]), doppler_grid(sampling)
    steer = phasor(-slots[:, None] * dopplers[None])

    def peak(taps: Array) -> tuple[Array, Array, Array]:
        rows = jnp.swapaxes(taps, 2, 3).reshape(-1, len(slots))
        size = jnp.sqrt(jnp.sum(abs2(matmul(rows, steer)).reshape(len(taps), users, len(offsets), -1), 1))
        middle = size[:, 1:-1, 1:-1]
        by_delay, more = vertex(size[:, :-2, 1:-1], middle, size[:, 2:, 1:-1])
        by_doppler, yet_more = vertex(size[:, 1:-1, :-2], middle, size[:, 1:-1, 2:])
        top = jnp.where(near[None, 1:-1, None] & inside[None, None, 1:-1], middle + more + yet_more, 0)
        found, each, ridge = [], np.arange(len(taps)), jnp.max(top, 1)
        for _ in range(LOBES):
            column = highest(ridge)
            row = jnp.argmax(top[each, :, column], 1)
            doppler = dopplers[column + 1] + by_doppler[each, row, column] * (dopplers[1] - dopplers[0])
            found.append((offsets[row + 1] + step * by_delay[each, row, column], doppler, ridge[each, column] ** 2))
            gap = (dopplers[None, 1:-1] - doppler[:, None]) / pattern.doppler_period
            same = jnp.abs(gap - jnp.round(gap)) * pattern.doppler_period * len(slots) < 1
            ridge = jnp.where(same, 0, ridge)
        return jax.tree.map(lambda *x: jnp.stack(x, 1), *found)  # type: ignore[no-any-return]

    offset, doppler, power = (x.T for x in chunked(peak, taps, max(1, _WORK // (users * len(offsets) * len(dopplers)))))
    (offset, aside), (doppler, faster), (power, height) = (jnp.split(x, [count], 1) for x in (offset, doppler, power))
    # A peak near the end of the reach may be the side lobe of one beyond it. It is left as a last resort.
    power = jnp.where(jnp.abs(offset[:1]) <= (_REACH - 2) * _STEPS * step, power, _LAST_RESORT * power)
    delay = delay[None] + offset
    # A comb that steps through its offsets has another Doppler in each of its ranges of delay.
    power = jnp.where(jnp.abs(smallest(delay) - delay) < period / 2, power, power / 2)
    hosted = host[0][None] & (np.arange(LOBES) > 0)[:, None]
    delay, doppler = jnp.where(hosted, host[1][None] + aside, delay), jnp.where(hosted, host[2][None] + faster, doppler)
    power = jnp.where(hosted, power[:1] * height / (height[0, 0] + tiny(power)), power)
    atoms = phasor(slots[:, None, None] * doppler[None, :1] - tones[None, :, None] * delay[None, :1])
    products = gram(times(atoms[None], pattern.cells[..., None]).reshape(users, -1, count))
    return delay, doppler, power, jnp.sum(abs2(products), 0) / (jnp.sum(pattern.cells.sum((1, 2)) ** 2) + tiny(power))
