"""Splits the joint fit into small ones.

Paths couple only if they are near in delay. A group of such paths lives in a few dimensions of the
frequency axis, so it is fitted to data that have been projected onto those, at almost no loss.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import abs2, as_real, phasor, times
from ..model.paths import PathSet, time_factor, time_features
from ..model.sampling import Sampling
from ..model.terms import Terms
from .state import Table

LOCATING = ("cosines", "curvature", "delay", "doppler")  # the terms by which two paths are told apart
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
        return inside > (1 - (3e-4 if delays.dtype == jnp.float32 else 1e-8)) * jnp.sum(weight)

    def project(self, data: Array) -> Array:
        """From split tones to split dimensions, along the last axis."""
        return (data.reshape(-1, data.shape[-1]) @ as_real(self.basis.conj())).reshape(*data.shape[:-1], -1)

    def expand(self, local: Array) -> Array:
        return (local.reshape(-1, local.shape[-1]) @ as_real(self.basis.T)).reshape(*local.shape[:-1], -1)

    def features(self, sampling: Sampling, paths: PathSet, rich: bool) -> Array:
        """The `time_features` of the paths, projected."""
        basis = self.basis.conj()
        both = jnp.concatenate([basis, times(basis, sampling.tones[:, None])], 1)
        time = time_factor(sampling, paths, rich, tones_first=True)
        plain, sloped = jnp.split((both.T @ time.reshape(len(time), -1)).reshape(-1, *time.shape[1:]), 2)
        return time_features(sampling, plain, sloped, rich)


def separation(terms: Terms, others: Terms, sampling: Sampling) -> Terms:
    """[path, other]: how far apart they are in each term that locates a path, in radians of RMS phase."""
    gap, periodic = terms.values[:, None] - others.values[None], terms.among("delay", "doppler")[None, None]
    scale = jnp.where(terms.among(*LOCATING), sampling.resolution.values, 0)
    return terms.like(jnp.where(periodic, gap - jnp.round(gap), gap) * scale[None, None])


def gather(
    table: Table, waiting: Array, sampling: Sampling, window: Window, usual: int, size: int
) -> tuple[Array, Window]:
    """Grow a group from the strongest waiting path, always along the tightest coupling.

    The group's border then cuts only weak couplings. It ends at the `usual` size, unless that would cut a
    tight one. Unused places get an index past the capacity.
    """
    capacity, terms = len(waiting), table.terms
    seed = jnp.argmax(jnp.where(waiting, table.power, -1))
    window = window.moved(sampling, terms.delay[seed])
    free = table.active & window.holds(sampling, terms.delay)
    handicap = jnp.where(waiting, 0, _SETTLED)

    def grow(state: tuple) -> tuple:
        count, members, newest, free, link = state
        gap = separation(terms, terms.like(terms.values[newest][None]), sampling).values[:, 0]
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
        jnp.full_like(terms.delay, jnp.inf),
    )

    def growing(state: tuple) -> Array:
        count, _, newest, free, link = state
        return (count < size) & free.any() & ((count != usual) | (link[newest] < _TIGHT))

    return lax.while_loop(growing, grow, start)[1], window
