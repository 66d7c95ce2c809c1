"""The statistics that the fit decides by: the one test, the evidence for a prior, and how well paths are resolved."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from .._numerics import tiny
from ..model.sampling import Sampling
from ..model.terms import Terms
from .config import CONFIG
from .state import Fit, Table

LOCATING = ("cosines", "curvature", "delay", "doppler")  # the terms by which two paths are told apart


def likelihood_ratio(explained: Array, left: Array, cells: Array | float = CONFIG.reference_cells) -> Array:
    """In nats, for an effect that has `explained` so much energy, and `left` so much in the `cells` around it.

    The level in those cells is unknown, because paths that are not yet found add to it. Fitting it gives the ratio
    cells·ln(1 + explained/left), whose false-alarm rate does not depend on that level. See `Config.threshold`.
    """
    return cells * jnp.log(1 + explained / (left + tiny(left)))


class Likelihood(NamedTuple):
    """What the data alone say of one term of each path, as a Gaussian. Logarithms are up to a constant."""

    estimate: Float[Array, "*term path"]
    information: Float[Array, "*term path"]

    @classmethod
    def of(cls, table: Table, name: str) -> "Likelihood":
        return cls(table.estimate.named(name), table.information.named(name))

    def marginal(self, mean: Array | float, width: Array | float) -> Float[Array, "*term path option"]:
        """The log likelihood under each of the priors N(mean, width²)."""
        estimate, information = self.estimate[..., None], self.information[..., None]
        spread = 1 + information * width**2
        return -(information * (estimate - mean) ** 2 / spread + jnp.log(spread)) / 2

    def evidence(self, marginal: Array, misfit_width: Array | float, votes: Array) -> Float[Array, "*term option"]:
        """The sum over the paths, each counted by its vote and allowed to be a misfit."""
        misfit, share = self.marginal(0.0, misfit_width + jnp.abs(self.estimate)[..., None]), CONFIG.misfit_share
        either = misfit + jnp.log(share + (1 - share) * jnp.exp(jnp.minimum(marginal - misfit, 80)))
        return jnp.sum(jnp.where(jnp.isfinite(either), either, 0) * votes.astype(either.dtype)[..., None], -2)

    def contradicts(self, mean: Array | float, width: Array | float) -> Bool[Array, "*term path"]:
        """Whether the estimate is over three standard deviations from the prior."""
        return (self.estimate - mean) ** 2 * self.information > 9 * (1 + self.information * width**2)

    def widened(self, mean: Array | float, width: Array | float) -> Float[Array, "*term path"]:
        """The least width that puts the estimate within two standard deviations. That gives a prior heavy tails."""
        needed = (self.estimate - mean) ** 2 / 4 - 1 / (self.information + tiny(self.information))
        return jnp.sqrt(jnp.maximum(needed, width**2))

    def sign(self, votes: Array) -> Float[Array, " *term"]:
        """How far the estimates lean to one side of zero, in standard deviations of any errors that do not."""
        scores = jnp.where(votes, jnp.tanh(self.estimate * jnp.sqrt(self.information) / 2), 0)
        return jnp.sum(scores, -1) / jnp.sqrt(jnp.sum(scores**2, -1) + tiny(scores))


def separation(terms: Terms, others: Terms, sampling: Sampling) -> Terms:
    """[path, other]: how far apart they are in each term that locates a path, in radians of RMS phase."""
    gap, periodic = terms.values[:, None] - others.values[None], terms.among("delay", "doppler")[None, None]
    scale = jnp.where(terms.among(*LOCATING), sampling.resolution.values, 0)
    period = jnp.where(terms.among("delay"), 1, sampling.pattern.doppler_period)[None, None]
    return terms.like(jnp.where(periodic, gap - period * jnp.round(gap / period), gap) * scale[None, None])


def isolation(fit: Fit, sampling: Sampling) -> Float[Array, " path"]:
    """From 0 to 1: the information on a path's Doppler, over what it would be without its neighbours."""
    alone = 2 / fit.hyper.noise * sampling.entries * fit.table.power * sampling.resolution.doppler**2
    alone /= fit.table.noise_ratio
    return jnp.where(fit.table.active, jnp.minimum(fit.table.information.doppler / (alone + tiny(alone)), 1), 0)


def poorly_resolved(fit: Fit, sampling: Sampling) -> Bool[Array, " path"]:
    """The paths that may only stand in for rays that cannot be told apart."""
    return fit.table.active & (isolation(fit, sampling) < math.sqrt(CONFIG.unresolved))


def mostly_unresolved(fit: Fit, sampling: Sampling) -> Bool[Array, ""]:
    return 2 * jnp.sum(poorly_resolved(fit, sampling)) > fit.table.size


def angular_rate_information(table: Table, sampling: Sampling) -> Float[Array, "path axis"]:
    """What the data would say of the angular rate of a source that is held fixed, judged by its Doppler."""
    resolution = sampling.resolution
    ratio = resolution.angular_rate / (resolution.doppler + tiny(resolution.doppler))
    return table.information.doppler[:, None] * ratio[None] ** 2


def widest_rate(sampling: Sampling) -> Float[Array, ""]:
    """A Doppler rate past which the path would no longer be found as one peak."""
    return 2 / (sampling.resolution.rate + tiny(sampling.tick_s))
