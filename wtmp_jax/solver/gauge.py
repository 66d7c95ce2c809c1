"""What unsynchronised samples leave open: a drift and a Doppler rate that all paths share.

Either can pass between the paths and the radio without changing a fixed source's fit. A moving source ties both
to its geometry, and so tells where they belong. Under hopping, the samples' phases can hold most of a common delay too.
Steps of the paths and of the radio in turn would take dozens of iterations along these directions.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from .._numerics import TWO_PI, abs2, join, phasor, split, tiny
from ..model.paths import PathSet
from ..model.sampling import Sampling
from .priors import constant_velocity
from .problem import Data, masked
from .state import Fit, RadioState, Table
from .trends import within_samples

_STEP = 1.5  # wavelengths a tick: the longest step in the common drift
_RESISTANCE = 10.0  # the paths resist such a step, so it leaves so much more behind than one of the radio


def _shifted(table: Table, name: str, amount: Array) -> Table:
    step = jnp.where(table.terms.among(name), amount, 0)[None]
    return table.but(
        terms=table.terms.values + step, mean=table.mean.values + step, estimate=table.estimate.values + step
    )


def _with_drift(radio: RadioState, sampling: Sampling, more: Array) -> RadioState:
    return radio._replace(sample_delay=radio.sample_delay + more * sampling.relative_spacing * sampling.slots)


def steadied(fit: Fit, sampling: Sampling) -> RadioState:
    """Timing offsets give all paths one drift, which may be far past any speed. The radio takes it back."""
    power = fit.table.power
    drift = power @ fit.table.terms.drift / (power.sum() + tiny(power))
    return _with_drift(fit.radio, sampling, jnp.where(jnp.any(fit.radio.sample_delay != 0), -drift, 0))


def delay_is_open(radio: RadioState, sampling: Sampling) -> Bool[Array, ""]:
    """Timing offsets or a filter would take up the rest of that delay themselves."""
    return sampling.pattern.irregular & radio.fits_samples & ~radio.fits_filter & jnp.all(radio.sample_delay == 0)


def retimed(fit: Fit, data: Data, model: Data, sampling: Sampling) -> tuple[Fit, Data]:
    """The fit and its sum, with the common delay that the slope of the phase within each sample shows."""
    weight, lever = sampling.pattern.cells.max(0), within_samples(sampling)
    cross = jnp.sum(join(model).conj() * join(data), (0, 1))
    slope = jnp.sum((cross * jnp.sign(jnp.sum(cross, 1, keepdims=True, where=weight > 0)).conj()).imag * weight * lever)
    more = -slope / TWO_PI / (jnp.sum(jnp.sum(abs2(join(model)), (0, 1)) * weight * lever**2) + fit.hyper.noise)
    later = split(join(model) * phasor(-more * sampling.tones)[None, None, None])
    return fit._replace(table=_shifted(fit.table, "delay", more)), later


def drift_is_open(fit: Fit) -> Bool[Array, ""]:
    return jnp.any(fit.radio.sample_delay != 0) & fit.table.moves.any()


def faster(paths: PathSet) -> PathSet:
    """With one wavelength a tick more drift."""
    return paths._replace(terms=paths.terms.but(drift=paths.terms.drift + 1))


def redrifted(fit: Fit, left: Data, model: Data, if_faster: Data, sampling: Sampling) -> tuple[Fit, Data]:
    """The fit and what it has `left`, after a step in the common drift that the samples' timing follows."""
    table, hyper, radio = fit
    undone = phasor(-sampling.relative_spacing * sampling.slots[:, None] * sampling.tones[None])
    slope = masked(split(join(if_faster) * undone[None, None]) - model, sampling)
    size = jnp.sum(slope**2)
    more: Float[Array, ""] = jnp.clip(jnp.sum(slope * left) / (size + hyper.noise / _STEP**2), -_STEP, _STEP)
    hyper = hyper._replace(clock=hyper.clock + more, radio_step=hyper.radio_step + _RESISTANCE * more**2 * size)
    return Fit(_shifted(table, "drift", more), hyper, _with_drift(radio, sampling, more)), left - more * slope


def with_common_rate(fit: Fit, sampling: Sampling) -> Fit:
    """The common Doppler rate at which the moving sources are nearest to a constant velocity."""
    table, hyper, radio = fit
    ranged, rate, variance = constant_velocity(table)
    counted = ranged & table.moves & radio.out_of_step
    weight = jnp.where(counted, 1 / (variance + 1 / (table.information.rate + tiny(rate))), 0)
    more = jnp.sum(weight * (rate - table.estimate.rate), where=counted) / (weight.sum() + tiny(rate))
    more, mean_square = jnp.where(more**2 * weight.sum() > 4, more, 0), jnp.mean(sampling.slots**2)
    table = _shifted(table, "rate", more).but(gains=table.gains * phasor(-more * mean_square / 2))
    gain = radio.sample_gain * phasor(more * (mean_square - sampling.slots**2) / 2)
    return Fit(table, hyper, radio._replace(sample_gain=gain))
