"""Splits the joint fit into small ones.

Paths couple only if they are near in delay. A group of such paths lives in a few dimensions of the
frequency axis, so it is fitted to data that have been projected onto those, at almost no loss.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..model.sampling import Sampling
from ..model.terms import Terms
from .state import Table
from .window import Window

LOCATING = ("cosines", "curvature", "delay", "doppler")  # the terms by which two paths are told apart
_TIGHT = 1.5  # nats of coupling; two paths one radian of RMS phase apart have 0.7
_SETTLED = 2.0  # handicap, in nats of coupling, of a path that needs no more work


def separation(terms: Terms, others: Terms, sampling: Sampling) -> Terms:
    """[path, other]: how far apart they are in each term that locates a path, in radians of RMS phase."""
    gap, periodic = terms.values[:, None] - others.values[None], terms.among("delay", "doppler")[None, None]
    scale = jnp.where(terms.among(*LOCATING), sampling.resolution.values, 0)
    period = jnp.where(terms.among("delay"), 1, sampling.pattern.doppler_period)[None, None]
    return terms.like(jnp.where(periodic, gap - period * jnp.round(gap / period), gap) * scale[None, None])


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
        jnp.full(size, capacity, int),
        seed,
        free.at[seed].set(True),
        jnp.full_like(terms.delay, jnp.inf),
    )

    def growing(state: tuple) -> Array:
        count, _, newest, free, link = state
        return (count < size) & free.any() & ((count != usual) | (link[newest] < _TIGHT))

    return lax.while_loop(growing, grow, start)[1], window
