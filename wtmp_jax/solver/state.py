"""What the fit knows: the paths with their priors and posteriors, the hyperparameters, and the radio."""

import dataclasses
import functools
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from .._numerics import abs2, phasor, times, with_columns
from ..model.effects import EFFECTS, OFF
from ..model.lattice import Lattice
from ..model.motion import source_at
from ..model.paths import PathSet, Physics, time_profile
from ..model.radio import passing
from ..model.sampling import Sampling
from ..model.terms import Terms, term_count
from .noise_spectrum import NoiseSpectrum

PINNED = 1e-9  # the width of a prior that holds a term fixed

_Value = TypeVar("_Value")


@dataclasses.dataclass
class _Field(Generic[_Value]):
    """Some columns of a `Table`, read as the value that they stand for."""

    kind: str  # "flag", "number", "terms", "channel" or "effect"

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, table: "Table", owner: type) -> _Value:
        place = _places(table.dims, table.channels)[self.name]
        x: Any
        if isinstance(place, int):
            x = lax.index_in_dim(table.values, place, 1, keepdims=False)
            return x > 0 if self.kind == "flag" else x  # type: ignore[no-any-return]
        x = lax.slice_in_dim(table.values, place.start, place.stop, axis=1)
        return Terms(x, table.dims) if self.kind == "terms" else x.astype(jnp.int32) if self.kind == "effect" else x  # type: ignore[return-value]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """One row a path, with a fixed capacity. It is one matrix, so that moving its rows compiles to one kernel."""

    values: Float[Array, "path column"]
    dims: int = dataclasses.field(metadata={"static": True})
    channels: int = dataclasses.field(metadata={"static": True})

    active = _Field[Array]("flag")  # the other rows have no gain
    pending = _Field[Array]("flag")  # marked for refinement
    terms = _Field[Terms]("terms")  # these five are the `paths`
    gain_real = _Field[Array]("channel")
    gain_imag = _Field[Array]("channel")
    moves = _Field[Array]("flag")
    effect_axis = _Field[Array]("effect")
    newborn = _Field[Array]("flag")  # it shows in the last sample alone, and so has no Doppler to speak of
    merged = _Field[Array]("flag")  # it has replaced several in its place, so an effect over time is presumed
    mean = _Field[Terms]("terms")  # of the prior...
    precision = _Field[Terms]("terms")  # ...and its inverse variance
    ridge = _Field[Array]("number")  # the noise power over the prior power of a gain
    noise_ratio = _Field[Array]("number")  # the noise at the path's delay and Doppler, over the mean
    variance = _Field[Terms]("terms")  # of the posterior
    gain_variance = _Field[Array]("channel")
    estimate = _Field[Terms]("terms")  # the peak of each term's likelihood, without its own prior...
    information = _Field[Terms]("terms")  # ...and its Fisher information
    split = _Field[Terms]("terms")  # the step to a second path that this one may hide...
    split_energy = _Field[Array](
        "number"
    )  # ...and the energy that it would explain; for one of the first paths, its own

    @classmethod
    def new(cls, paths: PathSet, active: Array, hyper: "Hyperparameters") -> "Table":
        """Rows with the priors of stationary paths, and no gain yet."""
        terms, channels = paths.terms, paths.gains.shape[1]
        width = _places(terms.dims, channels)["split_energy"] + 1
        mean = terms.like(jnp.where(terms.among("delay", "doppler")[None], terms.values, hyper.mean.values[None]))
        return cls(jnp.zeros((len(active), width), terms.values.dtype), terms.dims, channels).but(
            active=active,
            pending=active,
            terms=terms,
            moves=paths.moves,
            effect_axis=paths.effect_axis,
            mean=mean,
            precision=hyper.width.values[None] ** -2,
            noise_ratio=hyper.spectrum.at(terms),
            estimate=terms,
        )

    def but(self, paths: PathSet | None = None, **named: Any) -> "Table":
        """A copy with some fields replaced."""
        if paths is not None:
            named |= {
                "terms": paths.terms,
                "moves": paths.moves,
                "effect_axis": paths.effect_axis,
                "gains": paths.gains,
            }
        if (gains := named.pop("gains", None)) is not None:
            named |= {"gain_real": gains.real, "gain_imag": gains.imag}
        places = _places(self.dims, self.channels)
        changes = [(places[name], x.values if isinstance(x, Terms) else x) for name, x in named.items()]
        return self.like(with_columns(self.values, changes))

    def like(self, values: Array) -> "Table":
        return Table(values, self.dims, self.channels)

    def rows(self, index: Int[Array, " row"] | slice) -> "Table":
        return self.like(self.values[index])

    def put(self, index: Int[Array, " row"], rows: "Table") -> "Table":
        """Rows whose index is past the capacity are dropped."""
        hit = index[None] == jnp.arange(self.capacity, dtype=index.dtype)[:, None]
        source = jnp.max(jnp.where(hit, jnp.arange(len(index))[None], -1), 1)
        return self.like(jnp.where(source[:, None] < 0, self.values, rows.values[source]))

    def compacted(self) -> "Table":
        """The nonstationary paths, then the others, then the inactive rows, which lose their gain."""
        active = self.active
        cleared = self.but(gain_real=0, gain_imag=0, moves=0, effect_axis=-1)
        order = jnp.argsort(jnp.where(active, jnp.where(self.paths.nonstationary, 0, 1), 2), stable=True)
        return self.like(jnp.where(active[:, None], self.values, cleared.values)).rows(order)

    def marked(self, which: Array | bool) -> "Table":
        """With these paths pending too."""
        return self.but(pending=self.pending | (self.active & which))

    def displacement(self) -> Float[Array, "path column"]:
        """The squared standard errors between each term and where its likelihood and its prior would have it."""
        estimate, information, precision = self.estimate.values, self.information.values, self.precision.values
        target = estimate + (self.mean.values - estimate) * precision / (precision + information)
        return (target - self.terms.values) ** 2 * information

    @property
    def gains(self) -> Complex[Array, "path channel"]:
        return lax.complex(self.gain_real, self.gain_imag)

    @property
    def prior_weight(self) -> Terms:
        """The precision, as it weighs against a residual that is counted as white."""
        return self.precision.like(self.precision.values * self.noise_ratio[:, None])

    @property
    def paths(self) -> PathSet:
        return PathSet(self.terms, self.gains, self.moves, self.effect_axis)

    @property
    def power(self) -> Float[Array, " path"]:
        """Summed over the channels."""
        return jnp.where(self.active, jnp.sum(abs2(self.gains), 1), 0)

    @property
    def capacity(self) -> int:
        return len(self.values)

    @property
    def size(self) -> Int[Array, ""]:
        return jnp.sum(self.active)


@functools.cache
def _places(dims: int, channels: int) -> dict[str, Any]:
    widths, places, start = {"terms": term_count(dims), "channel": channels, "effect": len(EFFECTS)}, {}, 0
    for name, field in vars(Table).items():
        if isinstance(field, _Field):
            width = widths.get(field.kind)
            places[name], start = start if width is None else slice(start, start + width), start + (width or 1)
    return places


class Hyperparameters(NamedTuple):
    """What has been learned about the channel as a whole."""

    mean: Terms  # the prior of a new stationary path
    width: Terms
    physics: Physics
    drifts: Bool[Array, ""]  # delays move with the Doppler
    moves: Bool[Array, ""]  # much of the power comes from moving sources
    noise: Float[Array, ""]  # per entry
    clock: Float[Array, ""]  # by how much every drift exceeds its Doppler, where the samples have their own timing
    radio_step: Float[Array, ""]  # the energy by which the last step of the radio changed the data
    spectrum: NoiseSpectrum
    restored: Float[Array, ""]  # the norm of what was added to the clipped values...
    censored: Float[Array, ""]  # ...and the entries' worth of noise that those lack
    doubt: Float[Array, ""]  # the power of a change that the newest sample may hold, if that is an outlier

    @property
    def has_rates(self) -> Bool[Array, ""]:
        """Whether the Dopplers of fixed sources may change."""
        return self.width.rate > 10 * PINNED


class RadioState(NamedTuple):
    """A `Radio` in the fit's own order and units."""

    fitted: Bool[Array, " 3"]  # which of `config.OF_RADIO` are switched on
    antenna_gain: Complex[Array, "site part"]
    filter: Complex[Array, " tone"]
    sample_gain: Complex[Array, " slot"]  # in the middle of the band
    sample_delay: Float[Array, " slot"]  # in inverse tone spacings
    outliers: Bool[Array, "slot tone"]
    free_samples: Bool[Array, ""]  # one step of the gain has proved too little for them

    @classmethod
    def ideal(cls, sampling: Sampling) -> "RadioState":
        slots, tones, real = len(sampling.slots), len(sampling.tones), sampling.slots.dtype
        shapes = sampling.aperture.antenna.shape[::-1], tones, slots
        antennas, by_tone, by_slot = (jnp.ones(x, "complex64" if real == jnp.float32 else "complex128") for x in shapes)
        outliers, no = jnp.zeros((slots, tones), bool), jnp.zeros((), bool)
        return cls(jnp.zeros(3, bool), antennas, by_tone, by_slot, jnp.zeros(slots, real), outliers, no)

    def over_time(self, sampling: Sampling) -> Complex[Array, "slot tone"]:
        return passing(self.sample_gain, self.sample_delay, sampling.tones) * self.filter[None]

    def over_array(self, channels: int) -> Complex[Array, "site channel"]:
        return jnp.tile(self.antenna_gain, (1, channels // self.antenna_gain.shape[1]))

    @property
    def fits_filter(self) -> Bool[Array, ""]:
        return self.fitted[1]

    @property
    def fits_samples(self) -> Bool[Array, ""]:
        return self.fitted[2]

    @property
    def out_of_step(self) -> Bool[Array, ""]:
        """Whether the samples differ in phase or timing at all."""
        return jnp.any((self.sample_gain.imag != 0) | (self.sample_delay != 0))

    @property
    def passes(self) -> Bool[Array, ""]:
        """Whether any sample has a factor of its own."""
        return jnp.any((self.sample_gain != 1) | (self.sample_delay != 0))


class Fit(NamedTuple):
    table: Table
    hyper: Hyperparameters
    radio: RadioState

    @classmethod
    def empty(cls, sampling: Sampling, band: Lattice, capacity: int, channels: int) -> "Fit":
        real, dims, no = sampling.slots.dtype, sampling.aperture.dims, jnp.zeros((), bool)
        reach = 1 / sampling.aperture.nearest
        width = Terms.full(dims, (), real, PINNED, cosines=1, curvature=reach, delay=1, doppler=1, drift=2)
        mean, zero = Terms.full(dims, (), real, **OFF), jnp.zeros((), real)
        white = NoiseSpectrum.white(sampling.slots, band)
        zeros = dict.fromkeys(("clock", "radio_step", "restored", "censored", "doubt"), zero)
        hyper = Hyperparameters(mean, width, Physics.ideal(), no, no, noise=zero + 1, spectrum=white, **zeros)
        paths = PathSet.stationary(Terms.full(dims, (1,), real, **OFF), jnp.zeros((1, channels), real))
        row = Table.new(paths, no[None], hyper)
        return cls(row.like(jnp.repeat(row.values, capacity, 0)), hyper, RadioState.ideal(sampling))

    def advanced(
        self, sampling: Sampling, ticks: Float[Array, ""], step: Float[Array, ""], ratio: Float[Array, ""]
    ) -> "Fit":
        """For the next window, with data `ratio` times as large. Its middle is `ticks` later, and its start `step`."""
        table, hyper, radio = self
        terms = table.terms
        source = jax.tree.map(lambda x: x[0], source_at(terms, table.moves, ticks[None]))
        later = terms.but(
            cosines=source.direction,
            curvature=source.curvature,
            delay=terms.delay - terms.drift * sampling.relative_spacing * ticks,
            doppler=terms.doppler + terms.rate * ticks,
            drift=terms.drift + jnp.where(hyper.drifts, terms.rate * ticks, 0),
        )
        for k, effect in enumerate(EFFECTS):
            instants = {name: terms.named(name) - step for name, each in effect.parameters.items() if each.instant}
            later = later.where(table.effect_axis[:, k] >= 0, **instants)
        (old_level, old_phase), (level, phase) = (
            time_profile(sampling._replace(slots=sampling.first[None] + shift), table.paths._replace(terms=own))
            for shift, own in ((step, terms), (0, later))
        )
        mean, estimate = (x.values + (later.values - terms.values) for x in (table.mean, table.estimate))
        scale = ratio * jnp.exp(old_level - level) / jnp.where(hyper.physics.spreads, source.ratio, 1)[None]
        cycles = (terms.doppler + terms.rate * ticks / 2)[None] * ticks + old_phase - phase
        gains = table.gains * times(phasor(cycles), scale).T
        table = table.but(terms=later, gains=gains, mean=mean, estimate=estimate, pending=table.active, newborn=0)
        gain, delay = (jnp.append(x[1:], x[-1:]) for x in (radio.sample_gain, radio.sample_delay))
        outliers = jnp.pad(radio.outliers[1:], [(0, 1), (0, 0)])
        radio = radio._replace(sample_gain=gain, sample_delay=delay, outliers=outliers)
        return Fit(table, hyper._replace(noise=hyper.noise * ratio**2), radio)
