"""The phases fix a Doppler only up to the period of the pilots. How the delay drifts tells the rest."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from jaxtyping import Float

from .._numerics import phasor
from ..model.sampling import Sampling
from .evidence import MARGIN, Said
from .state import Fit, Table

_TURNS = np.arange(-16, 17)  # periods that a Doppler may hide
SURE = 0.95
_LEAST_SPEED = 1.6  # cycles a tick: the narrowest prior under which aliases are weighed
TIE = 0.02  # cycles a tick by which a drift may miss its Doppler
_CLOCK_STEPS = 32


def possible_dopplers(table: Table, sampling: Sampling) -> Float[Array, "path alias"]:
    doppler, period = table.terms.doppler[:, None], sampling.pattern.doppler_period
    return doppler + period * (_TURNS[None].astype(doppler.dtype) - jnp.round(doppler / period))


def _aliases(table: Table, sampling: Sampling, clock: Array, width: Array | float) -> tuple[Array, Array]:
    """[path, alias]: the Dopplers, and their log posteriors up to a constant."""
    candidates = possible_dopplers(table, sampling)
    prior = -((candidates / width) ** 2) / 2
    return candidates, Said(table, "drift").likelihood(candidates + clock, TIE) + prior - logsumexp(
        prior, 1, keepdims=True
    )


def alias_chances(fit: Fit, sampling: Sampling) -> tuple[Float[Array, "path alias"], Float[Array, "path alias"]]:
    """The Dopplers that each path may have, and how probable each is."""
    table, beliefs, _ = fit
    candidates, scores = _aliases(table, sampling, beliefs.clock, jnp.maximum(beliefs.width.drift, _LEAST_SPEED))
    return candidates, jax.nn.softmax(jnp.where(beliefs.drifts, scores, -((candidates / _LEAST_SPEED) ** 2) / 2), 1)


def dealiased(fit: Fit, sampling: Sampling) -> tuple[Array, Array]:
    """The likeliest true Doppler of each path, and whether its drift puts that beyond doubt."""
    table, (candidates, chances) = fit.table, alias_chances(fit, sampling)
    doppler = jnp.take_along_axis(candidates, jnp.argmax(chances, 1)[:, None], 1)[:, 0]
    gap2 = (table.estimate.drift - fit.beliefs.clock - doppler) ** 2
    return doppler, (jnp.max(chances, 1) > SURE) & ((gap2 * table.information.drift < 25) | (gap2 < 0.01))


def last_slots(sampling: Sampling) -> Float[Array, " ue"]:
    """When each user antenna was last measured. All aliases of a path agree there."""
    live = sampling.pattern.cells.max(2)
    return (sampling.slots - sampling.pattern.stray)[::-1][jnp.argmax(live[:, ::-1], 1)]


def unaliased(table: Table, doppler: Array, sampling: Sampling) -> Table:
    """The same channel at the pilots, with each path at the alias that is nearest `doppler`."""
    period, gains, last = sampling.pattern.doppler_period, table.paths.gains, last_slots(sampling)
    shift = jax.lax.stop_gradient(period * jnp.round((doppler - table.terms.doppler) / period))
    gains = gains * phasor(-shift[:, None] * jnp.repeat(last, gains.shape[1] // len(last))[None])
    return table._replace(
        paths=table.paths._replace(terms=table.terms.but(doppler=table.terms.doppler + shift), gains=gains)
    )


def drift_prior(table: Table, sampling: Sampling, clock: Array, alone: Array) -> tuple[Array, Array]:
    """Whether delays drift, and how fast. They do in nature, so a simulator that leaves it out has to be caught."""
    speeds, said = jnp.asarray([0.2, 0.4, 0.8, 1.6, 3.2, 6.4], alone.dtype), Said(table, "drift")
    tied = jax.vmap(lambda speed: logsumexp(_aliases(table, sampling, clock, speed)[1], 1), out_axes=1)(speeds)
    evidence = said.evidence(jnp.concatenate([said.likelihood(0.0, TIE), tied], 1), 4.0, alone)
    choice = jnp.argmax(evidence.at[0].add(-MARGIN))
    return choice > 0, speeds[choice - 1]


def clock_offset(fit: Fit, sampling: Sampling, alone: Array) -> Array:
    """Samples with their own phase and timing leave all Dopplers one offset, and all drifts another."""
    steps = jnp.asarray(np.fft.fftfreq(_CLOCK_STEPS), alone.dtype) * sampling.pattern.doppler_period
    options = jnp.append(fit.beliefs.clock[None], steps)
    tied = jax.vmap(lambda clock: logsumexp(_aliases(fit.table, sampling, clock, 2 * _LEAST_SPEED)[1], 1), out_axes=1)
    return options[jnp.argmax(Said(fit.table, "drift").evidence(tied(options), 4.0, alone).at[0].add(1))]
