"""Learns the priors from the paths found so far, by their evidence.

Each choice is the best of a short list, so it does not change under a small change in the data.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.sampling import Sampling
from .aliases import clock_offset, dealiased, drift_prior
from .evidence import MARGIN, Said, isolation, widest_rate
from .settings import Recipe
from .state import PINNED, Beliefs, Fit, Hardware, Table
from .ties import FEW, learn_motion, shade_priors

_FASTEST_RATE = 0.015  # cycles per slot²: at 39 GHz, 120 km/h and 0.5 ms, a scatterer 2.5 m away
_PULLED = 0.5, 4.0  # squared standard errors by which a new prior must move one of few paths, or of many, for a polish
TIED = 1e-3  # the width of the prior that ties a drift to its Doppler


def _curvature_prior(table: Table, reach: float) -> Array:
    """(mean, width): wide, or around a common distance, or around the far field."""
    octaves, said = 2.0 ** -np.arange(0, 8, 0.5), Said(table, "curvature")
    shapes = [(0, 1), *((m, m * w) for m in octaves for w in (0.3, 1)), *((0, w) for w in octaves[::2])]
    options = jnp.asarray(np.array(shapes) * reach, table.ridge.dtype)
    evidence = said.evidence(said.likelihood(options[None, :, 0], options[None, :, 1]), reach, table.active)
    return options[jnp.argmax(evidence.at[0].add(MARGIN))]


def _rate_prior(table: Table, sampling: Sampling, alone: Array) -> Array:
    """(mean, width) of the Doppler rate of the fixed sources.

    Passing fixed scatterers makes every rate negative. Rates of both signs come from a user that turns
    or brakes, but also from unresolved rays that beat, so only well-separated paths can show those.
    """
    widths, said, fixed = 2.0 ** -np.arange(0, 14, 0.5), Said(table, "rate"), table.active & ~table.paths.moves
    shapes = np.array([(0, 0), *((-1.5 * w, w) for w in widths), *((0, w) for w in widths)], alone.dtype)
    widest, count = widest_rate(sampling), jnp.sum(fixed, dtype=alone.dtype)
    options = (shapes * widest).at[0, 1].set(PINNED)
    evidence = said.evidence(said.likelihood(options[None, :, 0], options[None, :, 1]), widest / 20, fixed)
    evidence = evidence.at[0].add(1.5 * MARGIN + 0.1 * count)
    # Beating rays favour either sign by chance, and a wrong prior then draws every new path after it.
    passing = (options[:, 0] < 0) & (options[:, 0] > -_FASTEST_RATE)
    rival = jnp.max(jnp.where(passing, -jnp.inf, evidence))
    separated = jnp.sum(jnp.where(fixed, alone, 0)) > 0.6 * count
    best = jnp.argmax(evidence)
    credible = separated | (passing[best] & (evidence[best] > rival + MARGIN))
    return options[jnp.where(credible, best, 0)]


def off_their_pins(table: Table, terms: tuple[str, ...] = ("drift", "rate")) -> Array:
    """The paths that a prior now holds fixed, at another value than they were last polished with."""
    strain = (table.terms.values - table.mean.values) ** 2 * table.stiffness.values
    return table.active & jnp.any(table.terms.among(*terms)[None] & (strain > 1e3), 1)


def _timing_lags(radio: Hardware, before: Table) -> Array:
    """Whether the samples' timing was fitted to drifts that the pass has since moved to a new clock.

    The data then point back to the old clock, and to follow them would swap the two for ever.
    """
    return jnp.any(radio.sample_delay != 0) & (2 * jnp.sum(off_their_pins(before, ("drift",))) > before.size)


def _learn_beliefs(fit: Fit, before: Table, sampling: Sampling, recipe: Recipe) -> Beliefs:
    table, beliefs, radio = fit
    alone, curvature = isolation(table, beliefs, sampling), _curvature_prior(table, 1 / sampling.aperture.nearest)
    rate = _rate_prior(table, sampling, alone) if recipe.doppler_rate and len(sampling.slots) > 2 else (0.0, PINNED)
    clock = jnp.zeros_like(beliefs.clock)
    if recipe.sample_offsets:
        clock = lax.cond(radio.effects.samples, lambda: clock_offset(fit, sampling, alone), lambda: clock)
        clock = jnp.where(_timing_lags(radio, before), beliefs.clock, clock)
    drifts, speed = drift_prior(table, sampling, clock, alone)
    drifts &= recipe.delay_drift
    return beliefs._replace(
        mean=beliefs.mean.but(curvature=curvature[0], rate=rate[0]),
        width=beliefs.width.but(curvature=curvature[1], rate=rate[1], drift=jnp.where(drifts, speed, TIED)),
        drifts=drifts,
        clock=clock,
    )


def learn(fit: Fit, before: Table, sampling: Sampling, recipe: Recipe) -> Fit:
    """New beliefs after a pass over the table `before`, and each path's priors. If those moved, it is restless."""
    fit = fit._replace(beliefs=_learn_beliefs(fit, before, sampling, recipe))
    doppler, sure = dealiased(fit, sampling)
    table, beliefs, _ = fit
    terms, was_rich = table.terms, table.paths.rich
    mean, width = (terms.like(jnp.broadcast_to(x.values, terms.values.shape)) for x in (beliefs.mean, beliefs.width))
    mean = mean.but(
        delay=terms.delay, doppler=terms.doppler, drift=jnp.where(beliefs.drifts & sure, doppler + beliefs.clock, 0)
    )
    # One scatterer much nearer than the rest must not be dragged out to them.
    apart = Said(table, "curvature").contradicts(mean.curvature, width.curvature)
    curvature = jnp.where(apart, 2 / sampling.aperture.nearest, width.curvature)
    width = width.but(curvature=curvature, drift=jnp.where(sure, TIED, width.drift))
    moves = table.paths.moves
    if recipe.motion:
        (table, beliefs, _), mean, width = learn_motion(Fit(table, beliefs, fit.radio), sampling, recipe, mean, width)
    if recipe.visibility:
        table, mean, width = shade_priors(table, beliefs, sampling, mean, width)

    stiffness = 2 ** jnp.round(-2 * jnp.log2(width.values))  # in steps, as the other choices are
    table = table._replace(mean=mean, stiffness=terms.like(stiffness))
    watched = terms.among("curvature", "drift", "rate")[None] | (terms.among("turn")[None] & moves[:, None])
    pull = jnp.sum(jnp.where(watched, table.pull(terms), 0), 1)
    moved = pull > jnp.where(table.size < FEW, *_PULLED)
    moved |= off_their_pins(table) | (was_rich != table.paths.rich) | (moves != table.paths.moves)
    return Fit(table._replace(restless=table.active & (table.restless | moved)), beliefs, fit.radio)
