"""A forecast with its expected error, from a fit and from a rival that never saw the last measured sample."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import abs2
from .._stages import frozen, light_stage, stage, when
from ..estimation.found import FoundPaths
from ..estimation.history import History
from ..model import Link, Radio
from ..model.radio import aligned
from .blindness import unheard
from .both_fits import both_fits
from .clusters import Diffuse, diffuse
from .observed import Observed
from .outlook import Outlook
from .settings import Settings
from .solution import Solution
from .state import Fit


class Checked(NamedTuple):
    h: Array  # at unit power
    paths: FoundPaths
    radio: Radio
    outlook: Outlook
    clusters: Diffuse | None  # with an infinite variance if the paths are resolved


@light_stage
def _no_clusters(future: Array) -> Diffuse:
    return Diffuse(jnp.zeros_like(future), jnp.full(len(future), jnp.inf, future.real.dtype))


@light_stage
def _zeros(like: Array) -> Array:
    return jnp.zeros_like(like)


@light_stage
def _last_sample(solution: Solution, history: History, rival: Fit) -> tuple[Array, Array, Array, Array, Array]:
    """The withheld sample's time, its index, its values, and where those count; and whether to align to them."""
    sampling, radio = solution.sampling, solution.fit.radio
    last = sampling.without(radio.outliers).last
    seen = history.seen[last] & ~radio.outliers[last][history.link.band.place][None, None]
    seen = seen & history.wanted[None] if history.combiner is None else seen
    then_s = (sampling.slots[last] - sampling.slots[-1]) * sampling.tick_s
    return then_s[None], last, history.h[last][None], seen[None], radio.unsynchronised | rival.radio.unsynchronised


@stage
def _aligned(estimate: Array, truth: Array, seen: Array, link: Link) -> Array:
    return aligned(estimate, truth, link.band.tones, jnp.broadcast_to(seen, truth.shape))


@stage
def _gap(estimate: Array, truth: Array, seen: Array) -> Array:
    seen = jnp.broadcast_to(seen, truth.shape)
    return jnp.sum(abs2(estimate - truth), (1, 2, 3), where=seen) / jnp.maximum(
        seen.sum((1, 2, 3), truth.real.dtype), 1
    )


def crosschecked(
    observed: Observed, settings: Settings, ahead_s: Array, tones: Array | None, noise: Array, clusters: bool = False
) -> Checked:
    """`noise` is an estimate that owes nothing to the paths. See `Solution.channel` for the `tones`."""
    geometric = clusters and observed.basis is None
    fit, early, _, crowded, alone, unsure = both_fits(observed, settings, geometric)
    solution = observed.solved(fit)
    future, found = solution.channel(ahead_s, tones), solution.found()
    spread = _no_clusters(future) if clusters else None
    if geometric:
        spread = when(crowded, lambda: diffuse(observed.task, solution, ahead_s, tones), spread)

    observed, solution, ahead_s, ours, tones = frozen((observed, solution, ahead_s, future, tones))
    history, rival = observed.history, observed.solved(early, derivatives=False)
    then_s, last, sample, seen, unsynchronised = _last_sample(solution, history, early)

    def gap(estimate: Array, truth: Array, seen: Array) -> Array:
        return _gap(when(unsynchronised, lambda: _aligned(estimate, truth, seen, history.link), estimate), truth, seen)

    then = rival.channel(then_s)
    if history.combiner is not None:
        then = history.combiner[last][None, None] @ then
    missed = gap(then, sample, seen)
    apart = when(unsure, lambda: gap(rival.channel(ahead_s, tones), ours, history.wanted), _zeros(ahead_s))
    if geometric:  # a fit that is its own rival has passed no test
        missed = when(alone, lambda: missed + np.inf, missed)
    outlook = Outlook.of(
        solution, early, ahead_s, tones, unsure, apart, missed, noise, unheard(solution, history, settings.grid)
    )
    return Checked(future, *found, outlook, spread)
