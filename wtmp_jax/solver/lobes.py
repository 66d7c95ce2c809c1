"""Finds the delay and the Doppler of each candidate's beam, under any pattern of pilots.

Hopping, combs and uneven times give side lobes nearly as high as the peak. So all lobes are compared at their very
tops, on a fine grid with a parabola through each point. The highest few are refined together, since a neighbour can
tip the balance between them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._numerics import abs2, chunked, gram, join, matmul, phasor, split, times, tiny, vertex
from ..model.pattern import WIDEST_PERIOD
from ..model.sampling import Sampling
from .problem import Data

LOBES = 3
STEPS = 4  # grid points in a cell of delay or of Doppler
_REACH = 5  # delay cells searched on each side
_EARLY = 1 / 16  # the share of a comb's range of delays that counts as early timing
_WORK = 2**17  # grid points at once, so that they stay in the cache


class Lobes(NamedTuple):
    delay: Float[Array, "beam lobe"]
    doppler: Float[Array, "beam lobe"]
    power: Float[Array, "beam lobe"]  # the squared match

    def coherence2(self, sampling: Sampling) -> Float[Array, "beam beam"]:
        """Between the first lobes, over time and tones."""
        cells, doppler, delay = sampling.pattern.cells, self.doppler[None, :, 0], self.delay[None, :, 0]
        atoms = phasor(sampling.slots[:, None] * doppler)[:, None] * phasor(-sampling.tones[:, None] * delay)[None]
        products = gram(times(atoms[None], cells[..., None]).reshape(len(cells), -1, len(self.delay)))
        return jnp.sum(abs2(products), 0) / (jnp.sum(cells.sum((1, 2)) ** 2) + tiny(cells))


def doppler_grid(sampling: Sampling) -> tuple[np.ndarray, Bool[Array, " doppler"]]:
    """The Dopplers, and which of them lie within one period of the pattern."""
    count = STEPS * len(sampling.slots)
    reach = int(count * (WIDEST_PERIOD if sampling.timed else 1) / 2) + 1
    dopplers = np.arange(-reach, reach + 1, dtype=sampling.slots.dtype) / count
    return dopplers, np.abs(dopplers) <= sampling.pattern.doppler_period / 2 + 0.51 / count


def _highest(beams: Complex[Array, "beam ue slot tone"], sampling: Sampling) -> Lobes:
    """Each at another Doppler, and with its delay from zero."""
    pattern, slots, tones, users = sampling.pattern, sampling.slots, sampling.tones, beams.shape[1]
    step, steps = (
        1 / (STEPS * (tones[-1] - tones[0] + 1)),
        np.arange(-_REACH * STEPS, _REACH * STEPS + 1, dtype=tones.dtype),
    )
    (dopplers, inside), near = doppler_grid(sampling), jnp.abs(steps * step) <= pattern.delay_period / 2 + step
    to_taps, to_dopplers = phasor(tones[:, None] * step * steps[None]), phasor(-slots[:, None] * dopplers[None])

    def of(beams: Array) -> Lobes:
        taps = matmul(beams.reshape(-1, len(tones)), to_taps).reshape(-1, len(slots), len(steps))
        spectrum = matmul(jnp.swapaxes(taps, 1, 2).reshape(-1, len(slots)), to_dopplers)
        size = jnp.sqrt(jnp.sum(abs2(spectrum).reshape(len(beams), users, len(steps), -1), 1))
        middle = size[:, 1:-1, 1:-1]
        by_delay, more = vertex(size[:, :-2, 1:-1], middle, size[:, 2:, 1:-1])
        by_doppler, yet_more = vertex(size[:, 1:-1, :-2], middle, size[:, 1:-1, 2:])
        top = jnp.where(near[None, 1:-1, None] & inside[None, None, 1:-1], middle + more + yet_more, 0)
        ridge = jnp.max(top, 1)
        around = jnp.pad(ridge, [(0, 0), (1, 1)])
        height, column = lax.top_k(jnp.where((ridge >= around[:, :-2]) & (ridge > around[:, 2:]), ridge, 0), LOBES)
        beam = np.arange(len(beams))[:, None]
        row = jnp.argmax(top[beam, :, column], 2)
        delay = step * (row.astype(step.dtype) + steps[1] + by_delay[beam, row, column])
        doppler = dopplers[1] + (column.astype(step.dtype) + by_doppler[beam, row, column]) / (STEPS * len(slots))
        turns = (doppler - doppler[:, :1]) / pattern.doppler_period
        same = (jnp.abs(turns - jnp.round(turns)) * pattern.doppler_period * len(slots) < 1) & (np.arange(LOBES) > 0)[
            None
        ]
        return Lobes(delay, doppler, jnp.where(same, 0, height**2))

    return chunked(of, beams, max(1, _WORK // (users * len(steps) * len(dopplers))))


def lobes_of(
    residual: Data,
    sampling: Sampling,
    space: Complex[Array, "site beam"],
    blend: Complex[Array, "beam channel"],
    delay: Float[Array, " beam"],
    host: tuple[Bool[Array, " beam"], Float[Array, " beam"], Float[Array, " beam"]],
) -> Lobes:
    """The highest lobes near each `delay`.

    A beam may have a `host`: whether a known path lies in it, and that path's delay and Doppler. What is left in the
    beam then suggests that the host sits on a side lobe, so the host's own neighbouring lobes take the lesser places.
    """
    pattern, slots, tones, count = sampling.pattern, sampling.slots, sampling.tones, len(delay)
    users, period = len(pattern.cells), pattern.delay_period

    def smallest(delay: Array) -> Array:
        return jnp.where(period < 1, (delay + _EARLY * period) % period - _EARLY * period, delay)

    blend, delay = blend.reshape(count, users, -1), smallest(delay)
    blend = times(blend, lax.rsqrt(jnp.sum(abs2(blend), 2, keepdims=True) + tiny(blend)))
    parts = join((split(space.T, 0) @ residual.reshape(len(space), -1)).reshape(2, *blend.shape, len(slots), -1))
    beams = parts[0] - 1j * parts[1]
    beams = jnp.sum(beams * blend[..., None, None], 2) * phasor(delay[:, None] * tones[None])[:, None, None]
    found = _highest(jnp.concatenate([beams, pattern.cells[None].astype(beams.dtype)]), sampling)
    (offset, doppler, power), own = (Lobes(*(x[part] for x in found)) for part in (slice(count), slice(count, None)))
    # A peak near the end of the reach may be the side lobe of one beyond it. It is left as a last resort.
    power = jnp.where(jnp.abs(offset[:, :1]) * (tones[-1] - tones[0] + 1) <= _REACH - 2, power, power / 100)
    delay = delay[:, None] + offset
    # A comb that steps through its offsets has another Doppler in each of its ranges of delay.
    power = jnp.where(jnp.abs(smallest(delay) - delay) < period / 2, power, power / 2)
    hosted = host[0][:, None] & (np.arange(LOBES) > 0)[None]
    return Lobes(
        jnp.where(hosted, host[1][:, None] + own.delay, delay),
        jnp.where(hosted, host[2][:, None] + own.doppler, doppler),
        jnp.where(hosted, power[:, :1] * own.power / (own.power[0, 0] + tiny(power)), power),
    )
