"""Whether the drift of a delay may be read as the path's true Doppler.

In nature the two are equal. A simulator may instead hold the delays fixed, or count them from that of the direct path,
so that all drifts share an offset. The direct path is then the earliest, or else it is blocked and the offset unknown.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..model.sampling import Sampling
from .aliases import MISFIT, TIE, possible_dopplers
from .state import Fit
from .statistics import Likelihood, isolation

_ABSOLUTE, _FIXED, _FROM_EARLIEST, _FROM_UNSEEN = 0.65, 0.15, 0.15, 0.05  # the prior of each reading
_SPEEDS = 0.1 * 2.0 ** np.arange(7)  # cycles a tick: the widths that the Dopplers' prior may have
_OFFSETS = np.arange(-192, 193) / 48  # periods
_HARMLESS = 0.2  # periods: such an offset, or such a speed with fixed delays, leads to no wrong alias
_WITNESSES = 64  # the best-measured paths


def delays_are_absolute(fit: Fit, sampling: Sampling) -> Float[Array, ""]:
    """The posterior probability that they are, or as good as."""
    fit = lax.stop_gradient(fit)
    period, alone = sampling.pattern.doppler_period, isolation(fit, sampling)
    rows = lax.top_k(alone * fit.table.power, min(_WITNESSES, len(alone)))[1]
    table, votes, real = fit.table.rows(rows), alone[rows], alone.dtype
    drift, aliases, speeds = (
        Likelihood.of(table, "drift"),
        possible_dopplers(table, sampling),
        jnp.asarray(_SPEEDS, real),
    )
    count = aliases.shape[1]

    def density(x: Array) -> Array:
        """[..., speed]."""
        widths = jnp.expand_dims(speeds, range(x.ndim))
        return jnp.exp(-((x[..., None] / widths) ** 2) / 2) / widths

    def evidence(drifts: Array, allowed: Array) -> Array:
        """[speed], if each allowed alias would drift so. A path that misfits has any Doppler too."""
        fits = jnp.einsum("pa,pas->ps", jnp.where(allowed, jnp.exp(drift.marginal(drifts, TIE)), 0), density(aliases))
        return drift.evidence(jnp.log(fits * period / (2 * np.pi) ** 0.5), MISFIT, votes)

    earliest = jnp.argmin(jnp.where(table.active, table.terms.delay, jnp.inf))
    unseen = period * _OFFSETS.astype(real)
    offsets = jnp.concatenate([jnp.zeros(1, real), -aliases[earliest], unseen])
    known = np.repeat([_ABSOLUTE, _FROM_EARLIEST], [1, count])[:, None] * np.ones((1, len(_SPEEDS)))
    spread = _FROM_UNSEEN * density(unseen) / density(unseen).sum(0, keepdims=True)
    priors = jnp.concatenate([known.astype(real), spread, jnp.full((1, len(_SPEEDS)), _FIXED, real)])
    drifts = jnp.concatenate([aliases[:, None] + offsets[None, :, None], 0 * aliases[:, None]], 1)
    # Each offset from the earliest path stands for one of its aliases.
    own = np.concatenate([np.ones((1, count)), np.eye(count), np.ones((len(unseen) + 1, count))]) > 0
    allowed = (jnp.arange(len(rows)) != earliest)[:, None, None] | own[None]
    posterior = jax.nn.softmax(jax.vmap(evidence, 1)(drifts, allowed) + jnp.log(priors), (0, 1))
    small = jnp.abs(offsets) <= _HARMLESS * period
    return jnp.sum(posterior[:-1], where=small[:, None]) + jnp.sum(posterior[-1], where=speeds <= _HARMLESS * period)
