"""Splits the joint fit into small ones.

Paths couple only if they are near in delay. A group of such paths lives in a few dimensions of the
frequency axis, so it is fitted to data that have been projected onto those, at almost no loss.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics import abs2, phasor, times
from .model import DELAY, DRIFT, Sampling, as_real
from .state import Table

_REACH = 2.2  # delay cells on each side of a window's centre
_TIGHT = 1.5  # nats of coupling; two paths one radian of RMS phase apart have 0.7
_SETTLED = 2.0  # handicap, in nats of coupling, of a path that needs no more work


class Window(NamedTuple):
    """An orthonormal basis [tone, dimension] for the delays near one delay."""

    basis: Array

    @classmethod
    def around_zero(cls, sampling: Sampling) -> "Window":
        tones, weight = sampling.tones, sampling.tone_weight
        size = 8 if tones.dtype == jnp.float32 else 14
        if len(tones) <= size:
            return cls(jnp.diag(lax.complex(weight, 0 * weight)))
        live = jnp.where(weight > 0, tones, tones[jnp.argmax(weight)])
        delays = jnp.asarray(np.cos(np.linspace(0, np.pi, 24)), tones.dtype) * _REACH / (jnp.ptp(live) + 1)
        shapes = jnp.linalg.svd(times(phasor(tones[:, None] * delays[None]), weight[:, None]), full_matrices=False)[0]
        return cls(times(shapes[:, :size], weight[:, None]))

    def moved(self, sampling: Sampling, delay: Array) -> "Window":
        return Window(self.basis * phasor(-delay * sampling.tones)[:, None])

    def holds(self, sampling: Sampling, delays: Array) -> Array:
        weight = sampling.tone_weight
        inside = jnp.sum(abs2(phasor(delays[:, None] * sampling.tones[None]) @ self.basis), 1)
        return inside > (1 - 3e-4) * jnp.sum(weight)

    def project(self, data: Array) -> Array:
        """From [site, channel, slot, 2·tone] to [site, channel·2·slot·dimension], both split."""
        local = data.reshape(-1, data.shape[-1]) @ as_real(self.basis.conj())
        return jnp.swapaxes(local.reshape(*data.shape[:3], 2, -1), 2, 3).reshape(len(data), -1)

    def expand(self, local: Array, shape: tuple[int, ...]) -> Array:
        local = jnp.swapaxes(local.reshape(*shape[:2], 2, shape[2], -1), 2, 3)
        return (local.reshape(-1, 2 * self.basis.shape[1]) @ as_real(self.basis.T)).reshape(shape)


def gather(
    table: Table, waiting: Array, sampling: Sampling, window: Window, usual: int, size: int
) -> tuple[Array, Window]:
    """Grow a group from the strongest waiting path, always along the tightest coupling.

    The group's border then cuts only weak couplings. It ends at the `usual` size, unless that would cut a
    tight one. Unused places get an index past the capacity.
    """
    capacity, paths = len(waiting), table.paths[:, :DRIFT]
    seed = jnp.argmax(jnp.where(waiting, jnp.sum(abs2(table.gains), 1), -1))
    window = window.moved(sampling, paths[seed, DELAY - DRIFT])
    free = table.active & window.holds(sampling, table.paths[:, DELAY])
    resolution = sampling.resolution[:DRIFT]
    periodic = np.arange(paths.shape[1]) >= paths.shape[1] - 2
    handicap = jnp.where(waiting, 0, _SETTLED)

    def grow(state: tuple) -> tuple:
        count, members, newest, free, link = state
        gap = paths - paths[newest][None]
        gap = jnp.where(periodic[None], gap - jnp.round(gap), gap) * resolution[None]
        link = jnp.minimum(link, jnp.log(jnp.prod(1 + gap**2, 1)))
        free = free.at[newest].set(False)
        return (
            count + 1,
            members.at[count].set(newest),
            jnp.argmin(jnp.where(free, link + handicap, jnp.inf)),
            free,
            link,
        )

    start = (
        jnp.zeros((), int),
        jnp.full(size, capacity),
        seed,
        free.at[seed].set(True),
        jnp.full_like(paths[:, 0], jnp.inf),
    )

    def growing(state: tuple) -> Array:
        count, _, newest, free, link = state
        return (count < size) & free.any() & ((count != usual) | (link[newest] < _TIGHT))

    return lax.while_loop(growing, grow, start)[1], window
