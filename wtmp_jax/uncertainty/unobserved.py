"""The error at antennas that the pilots do not reach, or reach only through an ambiguous pattern."""

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import abs2, times, tiny
from .._stages import rarely, stage, when
from ..estimation.history import History
from ..estimation.polar import PolarGrid, PolarSearch
from ..model.wavefront import atoms
from ..solver.result import Solution

_FAR_RAD = 8.0  # of RMS phase between two directions that no fit would confuse on a whole array
_RANDOM = 0.5  # the mean square of the samples' offsets from which they have no average
_ALIKE = 0.5  # the squared coherence of an exact alias, after the loss on a grid


@stage
def _ambiguous(solution: Solution, *, grid: PolarGrid) -> Array:
    """Whether a distant direction looks like that of the strongest path in every sample."""
    table, sampling = solution.fit.table, solution.sampling
    pattern, search = sampling.pattern, PolarSearch(grid, sampling.aperture)
    source = table.terms.source[jnp.argmax(table.power)][None]
    own = jnp.broadcast_to(atoms(sampling.aperture.points, source), (len(sampling.slots), len(sampling.site_weight), 1))
    heard = times(pattern.through(own), pattern.rows[..., None])
    match = lax.scan(
        lambda total, x: (total + jnp.abs(search.correlate(x.T)[0]), None),
        jnp.zeros((len(search.chirps), len(search.directions)), heard.real.dtype),
        pattern.back(heard),
    )[0]
    norm2 = pattern.rows.sum() if pattern.combiner is None else search.power(pattern.beams.conj())
    coherence2 = match**2 / (norm2 * jnp.sum(abs2(heard)) + tiny(match))
    gap = search.directions - source[:, :-1]
    if sampling.aperture.lattice.regular:  # the grating lobes of the array itself do no harm
        step = sampling.aperture.lattice.step[None]
        gap -= jnp.round(gap * step) / jnp.where(step > 0, step, 1)
    far = search.visible & (jnp.sum((gap * sampling.resolution.cosines[None]) ** 2, 1) > _FAR_RAD**2)
    return jnp.any(far[None] & (coherence2 > _ALIKE))


@stage
def _unobserved_error(solution: Solution, history: History) -> tuple[Array, Array, Array]:
    """The error, that error if the pattern over the array is ambiguous, and whether it can be."""
    table, sampling, real = solution.fit.table, solution.sampling, solution.noise.dtype
    users = jnp.mean(~history.seen.any((0, 2, 3)), dtype=real)
    # User antennas that never share a sample cannot be brought into step with each other, except on average.
    live, gain = sampling.pattern.cells.max(2), solution.fit.radio.sample_gain
    wander = jnp.mean(abs2(gain - 1))
    users += jnp.where(
        jnp.min(live @ live.T) > 0, 0, jnp.where(wander > _RANDOM, 1, wander / jnp.maximum(live.sum(1).min(), 1))
    )
    if history.combiner is None:
        antennas = jnp.mean(~history.seen.any((0, 1, 3)) & history.wanted.any(1), dtype=real)
    else:
        antennas = jnp.ones((), real)
    if solution.basis is not None or len(sampling.site_weight) == 1:
        return users + antennas, users + antennas, jnp.zeros((), bool)
    variance = table.variance.source @ sampling.resolution.source**2
    error = antennas * 2 * -jnp.expm1(-variance / 2) @ table.power / table.channels
    missing = 1 - jnp.sum(sampling.pattern.rows) / jnp.maximum(sampling.slot_weight.sum(), 1) / len(
        sampling.site_weight
    )
    doubt = (antennas > 0) | (jnp.sum(sampling.pattern.rows) < sampling.slot_weight.sum() * sampling.site_weight.sum())
    return users + error, users + error + 2 * missing, doubt


def unobserved_error(solution: Solution, history: History, grid: PolarGrid) -> Array:
    """A power per entry."""
    error, at_worst, doubt = _unobserved_error(solution, history)
    if solution.basis is not None or len(solution.sampling.site_weight) == 1:
        return error
    return when(rarely(doubt, lambda: _ambiguous(solution, grid=grid), doubt), lambda: at_worst, error)
