"""What the path-wise fit knows: the paths, how sure it is of them, and its priors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._numerics import abs2, phasor, times
from .._stages import light_stage
from ..model.motion import source_at
from ..model.paths import PathSet, Physics
from ..model.radio import passing
from ..model.sampling import Sampling
from ..model.terms import Terms
from ..model.visibility import UNSHADED

PINNED = 1e-9  # the width of a prior that holds a term fixed


class Table(NamedTuple):
    """One row a path, with a fixed capacity. Inactive rows have zero gain."""

    active: Bool[Array, " path"]
    restless: Bool[Array, " path"]  # still to be polished
    paths: PathSet
    mean: Terms  # the prior...
    stiffness: Terms  # ...and its precision
    ridge: Float[Array, " path"]  # the noise power over the prior power of a gain
    variance: Terms  # of the posterior
    gain_variance: Float[Array, "path channel"]
    estimate: Terms  # what the data alone say...
    information: Terms  # ...and with what precision
    twin: Terms  # a step toward a second path that may hide in this one...
    twin_energy: Float[Array, " path"]  # ...and what that would explain

    def rows(self, index: Array | slice) -> "Table":
        return jax.tree.map(lambda column: column[index], self)

    def put(self, index: Array, rows: "Table") -> "Table":
        """Rows whose index is past the capacity are dropped."""
        # XLA compiles a loop for each scatter, so the columns share one.
        source = jnp.full(len(self.active), -1).at[index].set(jnp.arange(len(rows.active)), mode="drop")

        def merged(column: Array, new: Array) -> Array:
            return jnp.where(jnp.expand_dims(source < 0, range(1, column.ndim)), column, new[source])

        return jax.tree.map(merged, self, rows)

    def compacted(self) -> "Table":
        """The rich paths, then the plain ones, then the inactive rows, which lose their gain."""
        paths = self.paths.only(self.active)
        paths = paths._replace(moves=paths.moves & self.active, shade_axis=jnp.where(self.active, paths.shade_axis, -1))
        return self._replace(paths=paths).rows(
            jnp.argsort(jnp.where(paths.rich, 0, jnp.where(self.active, 1, 2)), stable=True)
        )

    def stirred(self, which: Array | bool) -> "Table":
        """With these paths in need of a polish too."""
        return self._replace(restless=self.restless | (self.active & which))

    def pull(self, terms: Terms) -> Float[Array, "path column"]:
        """The squared standard errors between these terms and where the data and the prior would have each."""
        estimate, information, stiffness = self.estimate.values, self.information.values, self.stiffness.values
        target = estimate + (self.mean.values - estimate) * stiffness / (stiffness + information)
        return (target - terms.values) ** 2 * information

    def with_terms(self, terms: Terms) -> "Table":
        return self._replace(paths=self.paths._replace(terms=terms))

    @property
    def terms(self) -> Terms:
        return self.paths.terms

    @property
    def power(self) -> Float[Array, " path"]:
        """Summed over the channels."""
        return jnp.where(self.active, jnp.sum(abs2(self.paths.gains), 1), 0)

    @property
    def size(self) -> Array:
        return jnp.sum(self.active)


@light_stage
def any_rich(table: Table) -> Array:
    return table.paths.rich.any()


class Beliefs(NamedTuple):
    """What has been learned about the channel as a whole."""

    mean: Terms  # the prior of a new plain path
    width: Terms
    physics: Physics
    drifts: Bool[Array, ""]  # delays move with the Doppler
    moves: Bool[Array, ""]  # much of the power comes from moving sources, so a new path may well be one
    noise: Float[Array, ""]
    clock: Float[Array, ""]  # by how much every drift exceeds its Doppler, where the samples have their own timing
    unsettled: Float[Array, ""]  # the energy by which the last step of the radio changed the data


class Effects(NamedTuple):
    """Which parts of the radio are fitted."""

    antennas: Bool[Array, ""]
    filter: Bool[Array, ""]
    samples: Bool[Array, ""]

    @property
    def any(self) -> Array:
        return self.antennas | self.filter | self.samples


class Hardware(NamedTuple):
    """A `Radio` in the fit's own order and units."""

    effects: Effects
    antenna_gain: Complex[Array, "site part"]
    filter: Complex[Array, " tone"]
    sample_gain: Complex[Array, " slot"]  # in the middle of the band
    sample_delay: Float[Array, " slot"]  # in inverse tone spacings
    outliers: Bool[Array, "slot tone"]

    @classmethod
    def ideal(cls, sampling: Sampling) -> "Hardware":
        no, slots, tones, one = (
            jnp.zeros((), bool),
            len(sampling.slots),
            len(sampling.tones),
            phasor(0 * sampling.tick_s),
        )
        gains = (jnp.full(shape, one) for shape in (sampling.aperture.antenna.shape[::-1], tones, slots))
        antennas, by_tone, by_slot = gains
        return cls(Effects(no, no, no), antennas, by_tone, by_slot, 0 * sampling.slots, jnp.zeros((slots, tones), bool))

    def over_time(self, sampling: Sampling) -> Complex[Array, "slot tone"]:
        return passing(self.sample_gain, self.sample_delay, sampling.tones) * self.filter[None]

    def over_array(self, channels: int) -> Complex[Array, "site channel"]:
        return jnp.tile(self.antenna_gain, (1, channels // self.antenna_gain.shape[1]))

    @property
    def unsynchronised(self) -> Array:
        return jnp.any((self.sample_gain != 1) | (self.sample_delay != 0))


class Fit(NamedTuple):
    table: Table
    beliefs: Beliefs
    radio: Hardware


def fresh_rows(paths: PathSet, active: Array, beliefs: Beliefs) -> Table:
    """Rows with the priors of plain paths."""
    terms = paths.terms
    zeros, nothing = terms.like(jnp.zeros_like(terms.values)), jnp.zeros_like(terms.delay)
    return Table(
        active=active,
        restless=active,
        paths=paths,
        mean=terms.like(zeros.values + beliefs.mean.values[None]).but(delay=terms.delay, doppler=terms.doppler),
        stiffness=terms.like(zeros.values + beliefs.width.values[None] ** -2),
        ridge=nothing,
        variance=zeros,
        gain_variance=jnp.zeros_like(paths.gains.real),
        estimate=terms,
        information=zeros,
        twin=zeros,
        twin_energy=nothing,
    )


@light_stage
def empty_fit(sampling: Sampling, *, capacity: int, channels: int) -> Fit:
    real, dims, no = sampling.slots.dtype, sampling.aperture.dims, jnp.zeros((), bool)
    reach = 1 / sampling.aperture.nearest
    width = Terms.full(dims, (), real, PINNED, cosines=1, curvature=reach, delay=1, doppler=1, drift=2)
    mean, zero = Terms.full(dims, (), real, **UNSHADED), jnp.zeros((), real)
    beliefs = Beliefs(mean, width, Physics.plain(), no, no, noise=zero + 1, clock=zero, unsettled=zero)
    zeros = jnp.zeros((capacity, channels), real)
    paths = PathSet.plain(Terms.full(dims, (capacity,), real, **UNSHADED), lax.complex(zeros, zeros))
    return Fit(fresh_rows(paths, jnp.zeros(capacity, bool), beliefs), beliefs, Hardware.ideal(sampling))


def advanced(fit: Fit, sampling: Sampling, ticks: Array, ratio: Array) -> Fit:
    """The same paths for a window one sample and so many `ticks` later, with data that are `ratio` times as large."""
    table, beliefs, radio = fit
    terms, moves = table.terms, table.paths.moves
    source = jax.tree.map(lambda x: x[0], source_at(terms, moves, ticks[None]))
    later = terms.but(
        cosines=source.direction,
        curvature=source.curvature,
        delay=terms.delay - terms.drift * sampling.relative_spacing * ticks,
        doppler=terms.doppler + terms.rate * ticks,
        drift=terms.drift + jnp.where(beliefs.drifts, terms.rate * ticks, 0),
    )
    step = later.values - terms.values
    mean, estimate = (x.like(x.values + step) for x in (table.mean, table.estimate))
    scale = ratio / jnp.where(beliefs.physics.spreads, source.ratio, 1)
    gains = table.paths.gains * times(phasor((terms.doppler + terms.rate * ticks / 2) * ticks), scale)[:, None]
    paths = table.paths._replace(terms=later, gains=gains)
    table = table._replace(paths=paths, mean=mean, estimate=estimate, restless=table.active)
    gain, delay = (jnp.append(x[1:], x[-1:]) for x in (radio.sample_gain, radio.sample_delay))
    radio = radio._replace(sample_gain=gain, sample_delay=delay, outliers=jnp.pad(radio.outliers[1:], [(0, 1), (0, 0)]))
    return Fit(table, beliefs._replace(noise=beliefs.noise * ratio**2), radio)
