"""How well a prior agrees with what the data alone say about a term. Log likelihoods are up to a constant."""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._numerics import tiny
from ..model.sampling import Sampling
from .state import Beliefs, Fit, Table

MARGIN = 3.0  # nats by which a richer model must win
_MISFITS = 0.1  # the share of paths allowed to be wrong, such as unresolved twins
_CROWDED = 0.15  # an isolation
_APART, _STRONG = 0.3, 10.0  # an isolation, and prices
_SETTLED = 4.0  # squared standard errors: a path so near its best place leaves no doubt, polished or not
_CLEAR_PATHS, _CLEAR_SAMPLES = 24, 8
HOPELESS = 28  # crowded paths that further rounds on a small array will hardly untangle


class Said:
    """The estimate of one term of each path, and its precision."""

    def __init__(self, table: Table, name: str, axis: int | None = None) -> None:
        columns = (getattr(terms, name) for terms in (table.estimate, table.information))
        self.estimate, self.information = ((x if axis is None else x[:, axis])[:, None] for x in columns)

    def likelihood(self, mean: Array | float, width: Array | float) -> Float[Array, "path option"]:
        """Under the priors N(mean, width²)."""
        spread = 1 + self.information * width**2
        return -(self.information * (self.estimate - mean) ** 2 / spread + jnp.log(spread)) / 2

    def evidence(self, fits: Float[Array, "path option"], misfit_width: Array | float, votes: Array) -> Array:
        """[option]: the likelihoods `fits` of all paths, each counted by its vote and allowed to be a misfit."""
        misfit = self.likelihood(0.0, misfit_width + jnp.abs(self.estimate))
        either = jnp.logaddexp(fits + math.log(1 - _MISFITS), misfit + math.log(_MISFITS))
        return votes.astype(fits.dtype) @ jnp.nan_to_num(either, posinf=0, neginf=0)

    def contradicts(self, mean: Array, width: Array) -> Array:
        """[path]: the estimate is over three standard deviations from the prior."""
        estimate, information = self.estimate[:, 0], self.information[:, 0]
        return (estimate - mean) ** 2 * information > 9 * (1 + information * width**2)


def isolation(table: Table, beliefs: Beliefs, sampling: Sampling) -> Float[Array, " path"]:
    """From 0 to 1: how well a path's Doppler is known, over how well it would be without its neighbours."""
    alone = 2 / beliefs.noise * sampling.entries * table.power * sampling.resolution.doppler**2
    return jnp.where(table.active, jnp.minimum(table.information.doppler / (alone + tiny(alone)), 1), 0)


def unresolved(fit: Fit, sampling: Sampling, least: int) -> Array:
    """Whether there are so many paths at least, and most only stand in for rays that cannot be told apart."""
    crowded = fit.table.active & (isolation(fit.table, fit.beliefs, sampling) < _CROWDED)
    return (fit.table.size >= least) & (2 * jnp.sum(crowded) > fit.table.size)


def simple(fit: Fit, sampling: Sampling) -> Array:
    """Whether these are a few plain paths at most, plainly measured on an array."""
    table, radio = fit.table, fit.radio
    few = (table.size <= _CLEAR_PATHS) & ~jnp.any(table.paths.rich & table.active)
    enough = (sampling.slot_weight.sum() >= _CLEAR_SAMPLES) & (len(sampling.site_weight) > 1)
    return few & enough & sampling.plain & ~sampling.pattern.irregular & ~radio.effects.any & ~radio.outliers.any()


def beyond_doubt(fit: Fit, sampling: Sampling, price: Array) -> Array:
    """Whether the paths are `simple`, strong and well apart. Any search would find them."""
    table = fit.table
    clear = (isolation(table, fit.beliefs, sampling) > _APART) & (table.power * sampling.entries > _STRONG * price)
    settled = ~table.restless | (jnp.sum(table.pull(table.terms), 1) < _SETTLED)
    return (table.size > 0) & simple(fit, sampling) & jnp.all(clear & settled, where=table.active)


def turn_information(table: Table, sampling: Sampling) -> Float[Array, "path axis"]:
    """With what precision the data would fix the turn of a path that is held fixed, judged by its Doppler."""
    resolution = sampling.resolution
    return (
        table.information.doppler[:, None] * (resolution.turn / (resolution.doppler + tiny(resolution.turn)))[None] ** 2
    )


def widest_rate(sampling: Sampling) -> Array:
    """A Doppler rate past which the path would no longer be found as one peak."""
    resolution = sampling.resolution.rate
    return 2 / (resolution + tiny(resolution))
