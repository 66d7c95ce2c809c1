"""Learns the priors from the paths found so far, by their evidence.

Each choice is the best of a short list, so it does not change under a small change in the data.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from ..._numerics import abs2, tiny
from .model import DELAY, DOPPLER, DRIFT, RATE, Sampling
from .state import PINNED, Beliefs, Table

_MISFITS = 0.1  # the share of paths allowed to be wrong, such as unresolved twins
_MARGIN = 3.0  # nats by which a richer model must win
_TURNS = np.arange(-16, 17)  # whole cycles per slot that a Doppler may hide
_SURE = 0.95
_FASTEST_RATE = 0.015  # cycles per slot²: at 39 GHz, 120 km/h and 0.5 ms, a scatterer 2.5 m away


def _log_likelihood(table: Table, parameter: int, mean: Array, width: Array) -> Array:
    """[path, option]: of each path's estimate, up to a constant, under the priors N(mean, width²)."""
    estimate, information = table.estimate[:, parameter, None], table.information[:, parameter, None]
    spread = 1 + information * width**2
    return -(information * (estimate - mean) ** 2 / spread + jnp.log(spread)) / 2


def _evidence(table: Table, parameter: int, fits: Array, misfit_width: Array | float, votes: Array) -> Array:
    """[option]: the log evidence, with each path counted by its vote and allowed to be a misfit."""
    zero = jnp.zeros_like(fits, shape=(1, 1))
    misfit = _log_likelihood(table, parameter, zero, misfit_width + jnp.abs(table.estimate[:, parameter, None]))
    either = jnp.logaddexp(fits + float(np.log(1 - _MISFITS)), misfit + float(np.log(_MISFITS)))
    return jnp.where(table.active, votes, 0) @ jnp.nan_to_num(either, posinf=0, neginf=0)


def isolation(table: Table, beliefs: Beliefs, sampling: Sampling) -> Array:
    """From 0 to 1: how well a path's Doppler is known, over how well it would be without its neighbours."""
    alone = 2 / beliefs.noise * sampling.entries * jnp.sum(abs2(table.gains), 1) * sampling.resolution[DOPPLER] ** 2
    return jnp.where(table.active, jnp.minimum(table.information[:, DOPPLER] / (alone + tiny(alone)), 1), 0)


def _curvature_prior(table: Table, reach: float) -> Array:
    """(mean, width): wide, or around a common distance, or around the far field."""
    octaves = 2.0 ** -np.arange(0, 8, 0.5)
    shapes = [(0, 1), *((m, m * w) for m in octaves for w in (0.3, 1)), *((0, w) for w in octaves[::2])]
    options = np.array(shapes, table.paths.dtype) * reach
    fits = _log_likelihood(table, DELAY - 1, *(jnp.asarray(column)[None] for column in options.T))
    evidence = _evidence(table, DELAY - 1, fits, reach, jnp.ones_like(table.ridge))
    return jnp.asarray(options)[jnp.argmax(evidence.at[0].add(_MARGIN))]


def _rate_prior(table: Table, sampling: Sampling, alone: Array) -> Array:
    """(mean, width) of the Doppler rate.

    Passing fixed scatterers makes every rate negative. Rates of both signs come from a user that turns
    or brakes, but also from unresolved rays that beat, so only well-separated paths can show those.
    """
    widths = 2.0 ** -np.arange(0, 14, 0.5)
    shapes = np.array([(0, 0), *((-1.5 * w, w) for w in widths), *((0, w) for w in widths)], table.paths.dtype)
    widest = 2 / (sampling.resolution[RATE] + tiny(alone))
    options = (shapes * widest).at[0, 1].set(PINNED)
    fits = _log_likelihood(table, RATE, options[None, :, 0], options[None, :, 1])
    evidence = _evidence(table, RATE, fits, widest / 20, jnp.ones_like(alone))
    evidence = evidence.at[0].add(1.5 * _MARGIN + 0.1 * table.size.astype(evidence.dtype))
    # Beating rays favour either sign by chance, and a wrong prior then draws every new path after it.
    passing = (options[:, 0] < 0) & (options[:, 0] > -_FASTEST_RATE)
    rival = jnp.max(jnp.where(passing, -jnp.inf, evidence))
    separated = jnp.sum(alone) > 0.6 * table.size.astype(alone.dtype)
    best = jnp.argmax(evidence)
    credible = separated | (passing[best] & (evidence[best] > rival + _MARGIN))
    return options[jnp.where(credible, best, 0)]


def dealiased(table: Table, width: Array) -> tuple[Array, Array]:
    """The likeliest true Doppler of each path, given its drift, and whether it is beyond doubt."""
    candidates, scores = _aliases(table, jnp.maximum(width, 1.6))
    best = jnp.argmax(scores, 1)[:, None]
    share = jnp.exp(jnp.max(scores, 1) - logsumexp(scores, 1))
    doppler = jnp.take_along_axis(candidates, best, 1)[:, 0]
    agrees = (table.estimate[:, DRIFT] - doppler) ** 2 * table.information[:, DRIFT] < 25
    return doppler, (share > _SURE) & (agrees | ((table.estimate[:, DRIFT] - doppler) ** 2 < 0.01))


def _aliases(table: Table, width: Array) -> tuple[Array, Array]:
    doppler = table.paths[:, DOPPLER, None]
    candidates = doppler - jnp.round(doppler) + _TURNS[None].astype(doppler.dtype)
    prior = -((candidates / width) ** 2) / 2
    fits = _log_likelihood(table, DRIFT, candidates, jnp.full_like(doppler, 0.02))
    return candidates, fits + prior - logsumexp(prior, 1, keepdims=True)


def off_their_pins(table: Table) -> Array:
    """The paths that a prior now holds fixed, at another value than they were last polished with."""
    strain = ((table.paths - table.mean) ** 2 * table.stiffness)[:, DRIFT:]
    return table.active & jnp.any(strain > 1e3, 1)


def learn(table: Table, beliefs: Beliefs, sampling: Sampling, drift: bool, rate: bool) -> tuple[Table, Beliefs]:
    """New beliefs, and the priors of every path under them. Paths whose prior moved become restless."""
    real, reach = table.paths.dtype, 1 / sampling.aperture.nearest
    mean, width = beliefs.mean, beliefs.width

    alone, curvature = isolation(table, beliefs, sampling), _curvature_prior(table, reach)
    mean, width = mean.at[DELAY - 1].set(curvature[0]), width.at[DELAY - 1].set(curvature[1])
    if rate and len(sampling.slots) > 2:
        bend = _rate_prior(table, sampling, alone)
        mean, width = mean.at[RATE].set(bend[0]), width.at[RATE].set(bend[1])

    # Delays drift in nature, so a simulator that leaves that out has to be caught at it.
    speeds = jnp.asarray([0.2, 0.4, 0.8, 1.6, 3.2, 6.4], real)
    still = _log_likelihood(table, DRIFT, jnp.zeros_like(mean, shape=(1, 1)), jnp.full((1, 1), 0.02, real))
    tied = jax.vmap(lambda speed: logsumexp(_aliases(table, speed)[1], 1), out_axes=1)(speeds)
    choice = jnp.argmax(_evidence(table, DRIFT, jnp.concatenate([still, tied], 1), 4.0, alone).at[0].add(-_MARGIN))
    drifts = (choice > 0) & drift
    width = width.at[DRIFT].set(jnp.where(drifts, speeds[choice - 1], 1e-3))
    doppler, sure = dealiased(table, width[DRIFT])

    means = jnp.broadcast_to(mean, table.mean.shape).at[:, DRIFT].set(jnp.where(drifts & sure, doppler, 0))
    means = means.at[:, DELAY : DOPPLER + 1].set(table.paths[:, DELAY : DOPPLER + 1])
    widths = jnp.broadcast_to(width, means.shape).at[:, DRIFT].set(jnp.where(sure, 1e-3, width[DRIFT]))
    # One scatterer much nearer than the rest must not be dragged out to them.
    gap2 = (table.estimate[:, DELAY - 1] - curvature[0]) ** 2
    apart = gap2 * table.information[:, DELAY - 1] > 9 * (1 + table.information[:, DELAY - 1] * curvature[1] ** 2)
    widths = widths.at[:, DELAY - 1].set(jnp.where(apart, 2 * reach, curvature[1]))

    stiffness = widths**-2
    target = table.estimate + (means - table.estimate) * stiffness / (stiffness + table.information)
    moved = jnp.sum(((target - table.paths) ** 2 * table.information)[:, np.array([DELAY - 1, DRIFT, RATE])], 1) > 4
    table = table._replace(mean=means, stiffness=stiffness)
    table = table._replace(restless=table.active & (table.restless | moved | off_their_pins(table)))
    return table, beliefs._replace(mean=mean, width=width, drifts=drifts)
