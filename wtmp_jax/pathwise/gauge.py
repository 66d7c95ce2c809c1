"""What unsynchronised samples leave open: a drift and a Doppler rate that all paths share.

Either can pass between the paths and the radio without changing a fixed source's fit. A moving source ties both
to its geometry, and so tells where they belong. Under hopping, the samples' phases can hold most of a common delay too.
"""

import jax.numpy as jnp
from jax import Array

from .._numerics import TWO_PI, abs2, join, phasor, split, tiny
from ..model.paths import PathSet
from ..model.sampling import Sampling
from .faults import within_samples
from .state import Fit, Table
from .ties import coasting

_STEP = 1.5  # wavelengths a tick: the longest step in the common drift


def _shifted(table: Table, **amounts: Array) -> Table:
    terms, mean, estimate = (
        x.but(**{k: getattr(x, k) + v for k, v in amounts.items()}) for x in (table.terms, table.mean, table.estimate)
    )
    return table.with_terms(terms)._replace(mean=mean, estimate=estimate)


def with_drift(fit: Fit, sampling: Sampling, more: Array) -> Fit:
    table, beliefs, radio = fit
    delay = radio.sample_delay + more * sampling.relative_spacing * sampling.slots
    return Fit(
        _shifted(table, drift=more), beliefs._replace(clock=beliefs.clock + more), radio._replace(sample_delay=delay)
    )


def steadied(fit: Fit, sampling: Sampling) -> Fit:
    """Timing offsets give all paths one drift, which may be far past any speed. The radio takes it back."""
    power = fit.table.power
    drift = power @ fit.table.terms.drift / (power.sum() + tiny(power))
    return with_drift(fit, sampling, jnp.where(jnp.any(fit.radio.sample_delay != 0), -drift, 0))


def delay_is_open(fit: Fit, sampling: Sampling) -> Array:
    """Timing offsets or a filter would take up the rest of that delay themselves."""
    effects = fit.radio.effects
    return sampling.pattern.irregular & effects.samples & ~effects.filter & jnp.all(fit.radio.sample_delay == 0)


def retimed(fit: Fit, data: Array, model: Array, sampling: Sampling) -> tuple[Fit, Array]:
    """The fit and its split sum, with the common delay that the slope of the phase within each sample shows.

    Steps of the paths and of the phases in turn would take dozens of rounds to find it.
    """
    weight, lever = sampling.pattern.cells.max(0), within_samples(sampling)
    cross = jnp.sum(join(model).conj() * join(data), (0, 1))
    slope = jnp.sum((cross * jnp.sign(jnp.sum(cross, 1, keepdims=True, where=weight > 0)).conj()).imag * weight * lever)
    more = -slope / TWO_PI / (jnp.sum(jnp.sum(abs2(join(model)), (0, 1)) * weight * lever**2) + fit.beliefs.noise)
    later = split(join(model) * phasor(-more * sampling.tones)[None, None, None])
    return fit._replace(table=_shifted(fit.table, delay=more)), later


def drift_is_open(fit: Fit) -> Array:
    return jnp.any(fit.radio.sample_delay != 0) & fit.table.paths.moves.any()


def faster(paths: PathSet) -> PathSet:
    """With one wavelength a tick more drift."""
    return paths._replace(terms=paths.terms.but(drift=paths.terms.drift + 1))


def drift_slope(model: Array, model_if_faster: Array, sampling: Sampling) -> Array:
    """How split data change with the common drift, if the samples' timing follows it."""
    undone = phasor(-sampling.relative_spacing * sampling.slots[:, None] * sampling.tones[None])
    return split(join(model_if_faster) * undone[None, None]) - model


def best_drift(slope: Array, residual: Array, noise: Array) -> Array:
    return jnp.clip(jnp.sum(slope * residual) / (jnp.sum(slope**2) + noise / _STEP**2), -_STEP, _STEP)


def with_coasting_rates(fit: Fit, sampling: Sampling) -> Fit:
    """The common rate at which the moving sources are nearest to coasting."""
    table, beliefs, radio = fit
    ranged, rate, variance = coasting(table)
    weight = jnp.where(
        ranged & table.paths.moves & radio.unsynchronised, 1 / (variance + 1 / (table.information.rate + tiny(rate))), 0
    )
    more = weight @ jnp.where(weight > 0, rate - table.estimate.rate, 0) / (weight.sum() + tiny(rate))
    more, mean_square = jnp.where(more**2 * weight.sum() > 4, more, 0), jnp.mean(sampling.slots**2)
    table = _shifted(table, rate=more)
    table = table._replace(paths=table.paths._replace(gains=table.paths.gains * phasor(-more * mean_square / 2)))
    return Fit(
        table,
        beliefs,
        radio._replace(sample_gain=radio.sample_gain * phasor(more * (mean_square - sampling.slots**2) / 2)),
    )
