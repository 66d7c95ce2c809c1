"""What the path-wise fit knows: the paths, how sure it is of them, and its priors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics import phasor, times
from .model import DELAY, DOPPLER, RATE, Sampling

PINNED = 1e-9  # the width of a prior that holds a parameter fixed


class Table(NamedTuple):
    """One row a path, with a fixed capacity. Inactive rows have zero gain."""

    active: Array
    restless: Array  # still to be polished
    paths: Array  # [path, parameter]
    gains: Array  # [path, channel]
    mean: Array  # [path, parameter]: the prior...
    stiffness: Array  # ...and its precision
    ridge: Array  # the noise power over the prior power of a gain
    variance: Array  # [path, parameter]: of the posterior
    gain_variance: Array  # [path, channel]
    estimate: Array  # [path, parameter]: what the data alone say...
    information: Array  # ...and with what precision
    twin: Array  # [path, parameter]: a step toward a second path that may hide in this one...
    twin_energy: Array  # ...and what that would explain

    def rows(self, index: Array | slice) -> "Table":
        return jax.tree.map(lambda column: column[index], self)

    def put(self, index: Array | slice, rows: "Table") -> "Table":
        """Rows whose index is past the capacity are dropped."""
        return jax.tree.map(lambda column, new: column.at[index].set(new, mode="drop"), self, rows)

    def compacted(self) -> "Table":
        """The active rows first, and the others without gain."""
        table = self._replace(gains=jnp.where(self.active[:, None], self.gains, 0))
        return table.rows(jnp.argsort(~self.active, stable=True))

    @property
    def size(self) -> Array:
        return jnp.sum(self.active)


class Beliefs(NamedTuple):
    """What has been learned about the channel as a whole."""

    mean: Array  # [parameter]: the prior of a new path
    width: Array  # [parameter]
    drifts: Array  # whether delays move with the Doppler
    squints: Array
    noise: Array


class Fit(NamedTuple):
    table: Table
    beliefs: Beliefs


def fresh_rows(paths: Array, active: Array, beliefs: Beliefs, gains: Array) -> Table:
    zeros = jnp.zeros_like(paths)
    mean = (zeros + beliefs.mean[None]).at[:, DELAY : DOPPLER + 1].set(paths[:, DELAY : DOPPLER + 1])
    stiffness = zeros + beliefs.width[None] ** -2
    return Table(
        active,
        active,
        paths,
        gains,
        mean,
        stiffness,
        zeros[:, 0],
        zeros,
        jnp.zeros_like(gains.real),
        paths,
        zeros,
        zeros,
        zeros[:, 0],
    )


def empty_fit(sampling: Sampling, capacity: int, channels: int) -> Fit:
    real, dims = sampling.slots.dtype, sampling.aperture.dims
    width = jnp.asarray([1.0] * dims + [1 / sampling.aperture.nearest, 1.0, 1.0, 2.0, PINNED], real)
    beliefs = Beliefs(jnp.zeros_like(width), width, jnp.zeros((), bool), jnp.zeros((), bool), jnp.ones((), real))
    zeros = jnp.zeros((capacity, channels), real)
    table = fresh_rows(
        jnp.zeros((capacity, len(width)), real), jnp.zeros(capacity, bool), beliefs, jax.lax.complex(zeros, zeros)
    )
    return Fit(table, beliefs)


def advanced(fit: Fit, sampling: Sampling, ratio: Array) -> Fit:
    """The same paths one slot later, for data that are `ratio` times as large."""
    table, beliefs = fit
    _, doppler, drift, rate = table.paths[:, DELAY:].T
    step = jnp.stack([-drift * sampling.relative_spacing, rate, jnp.where(beliefs.drifts, rate, 0)], 1)
    paths, mean, estimate = (x.at[:, DELAY:RATE].add(step) for x in (table.paths, table.mean, table.estimate))
    gains = times(table.gains * phasor(doppler + rate / 2)[:, None], ratio)
    table = table._replace(paths=paths, mean=mean, estimate=estimate, gains=gains, restless=table.active)
    return Fit(table, beliefs._replace(noise=beliefs.noise * ratio**2))
