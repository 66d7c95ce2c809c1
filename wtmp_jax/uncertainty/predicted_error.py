"""The error to expect of a path-wise forecast, in parts. Each is a power per entry, for each slot ahead.

The covariance is blind to a wrong set of paths. So a second fit, which never saw the last sample, is held against
that sample and against the first fit. Terms for model mismatch cover what no fit to this history could show.
`experiments/expected_error.py` checks the result. The weights were chosen on other seeds of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._numerics import TWO_PI, abs2, tiny
from .._stages import stage
from ..model.paths import Wave, profile_variance, time_profile
from ..model.sampling import Sampling
from ..solver.aliases import Aliases, last_slots
from ..solver.config import CONFIG
from ..solver.report import phase_variance
from ..solver.result import Solution, unmeasured_distance
from ..solver.state import Fit
from .envelopes import Envelopes
from .hidden_rates import hidden_rates, lost
from .hold_out import Fits

NOISE_DOUBT = 0.05  # the share by which an estimate of the noise may be off
_UNKNOWNS = 2.0  # complex unknowns that a path has in effect, besides its gains
_SHORTER_DOUBT = 2.0  # how much larger the covariance of the shorter fit may be without cause
_WEIGHTS = 0.7, 0.7, 0.4  # of the disagreement between the two fits, its geometric mean with the covariance, and that
_AGREEING = 0.3  # a disagreement, in covariances, at which the weights give the covariance itself
_MISS = 1.6  # the error over that on the held-out sample, which is one slot from its history
_DETECTED = 40.0  # the square of the standard score at which the search notices squint
_BELOW = 2.5  # thresholds of power that are missing for each path that was only just detected
_SURPRISE = 3.0  # times the power of a sudden change: the most by which it can mislead the shorter fit


class PredictedError(NamedTuple):
    covariance: Float[Array, " slot"]  # from the standard errors of the Dopplers, their rates and the angular rates
    disagreement: Float[Array, " slot"]  # between the two fits, less what the shorter history accounts for
    omitted: Float[Array, " slot"]  # the noise that the fit took up, and the change of a fixed source's rate
    aliasing: Float[Array, " slot"]  # unlike the others, it comes and goes with the horizon
    held_out: Float[Array, ""]  # on the last sample, above the noise
    unexplained: Float[Array, ""]  # signal that no path holds
    unobserved: Float[Array, ""]  # what the pilots miss, or everything if no path was found
    hidden_rates: Float[Array, " slot"]  # Doppler rates that the history could not show
    hidden_squint: Float[Array, ""]
    undetected: Float[Array, ""]  # paths too weak to be told from the noise
    unsettled: Float[Array, " slot"]  # a change in the last sample that was left out or may go on; all forecasts err so
    signal: Float[Array, " slot"]  # no error, but the power of the channel

    @staticmethod
    @stage
    def of(
        solution: Solution,
        fits: Fits,
        ahead_s: Array,
        tones: Array | None,
        apart: Array,
        missed: Array,
        noise: Array,
        diffuse: Array,
        unobserved: Array,
    ) -> "PredictedError":
        """`apart` is the power between the two forecasts, and `missed` the shorter fit's error on the last sample."""
        fit, sampling, left = solution.fit, solution.sampling, solution.noise
        slots = sampling.after(ahead_s)
        samples = jnp.maximum(sampling.slot_weight.sum(), 2)
        wanted = (solution.response.tones != 0) if tones is None else jnp.ones(len(tones), bool)
        tones = solution.link.band.tones if tones is None else tones
        far2 = jnp.mean(unmeasured_distance(sampling, tones) ** 2, where=wanted)
        both = jax.tree.map(lambda *x: jnp.stack(x), fit, fits.shorter)
        envelopes = Envelopes.of(fit, sampling, slots)
        powers = jax.vmap(_power, (0, None))(both, sampling)
        covariance, theirs = jax.vmap(_covariance, (0, 0, None, None, None))(both, powers, sampling, slots, far2)
        power = powers[0]
        # A shorter fit that is less sure of itself takes more of the blame. A Doppler's variance falls as samples⁻³,
        # and a rate's as samples⁻⁵.
        share = (1 - 1 / samples) ** 4 * jnp.minimum(_SHORTER_DOUBT * covariance / (theirs + tiny(left)), 1)
        share = jnp.where(samples > 2, share, 1)
        # It could not know of a sudden change either, and that says nothing against the whole one.
        surprise = _SURPRISE * envelopes.surprise
        compared = fits.refitted & (apart >= surprise)
        held_out = jnp.where(missed[0] < left + surprise, 0, share[0] * (missed[0] - (1 + 2 * NOISE_DOUBT) * left))
        # The blind estimate of the noise follows the quietest sample.
        gains, live = abs2(fit.radio.sample_gain), sampling.slot_weight > 0
        quietest = left * jnp.nan_to_num(jnp.min(gains, where=live, initial=jnp.inf) / jnp.mean(gains, where=live))
        unexplained, scale = jnp.maximum(quietest - (1 + NOISE_DOUBT) * noise, diffuse), left / fit.hyper.noise
        undetected = _undetected(fit, sampling, power)
        return PredictedError(
            covariance,
            jnp.where(compared, share * apart, _AGREEING * covariance),
            _absorbed(fit, sampling) * scale + lost(power, _curving(fit, len(sampling.slots), slots)),
            _aliasing(fit, sampling, power, slots),
            held_out,
            unexplained,
            jnp.where(fit.table.active.any(), unobserved, 1),
            hidden_rates(fit, sampling, power, slots),
            _hidden_squint(fit, sampling, power, far2),
            undetected,
            fit.hyper.doubt + envelopes.unfinished,
            jnp.clip(1 - left, 0, power.sum() * scale * envelopes.history) * envelopes.growth
            + unexplained
            + undetected
            + tiny(left),
        )

    def shown(self) -> Float[Array, " slot"]:
        """The error that the data give evidence of."""
        parts = self.disagreement, jnp.sqrt(self.disagreement * self.covariance), self.covariance
        error = self.omitted + sum(weight * part for weight, part in zip(_WEIGHTS, parts, strict=True))
        growing = lax.cummax(jnp.maximum(error, _MISS * self.held_out))
        return growing + self.unexplained + self.unobserved + self.aliasing

    @property
    def mismatch(self) -> Float[Array, " slot"]:
        """The error that they cannot rule out. It is no reason to prefer another forecast, which would share it."""
        return self.hidden_rates + self.hidden_squint + self.undetected


def _power(fit: Fit, sampling: Sampling) -> Float[Array, " path"]:
    """In the last sample."""
    paths, weight, now = fit.table.paths, sampling.site_weight, sampling.at(sampling.slots[-1:])
    amplitude = Wave.of(now, paths, fit.hyper.physics, True).amplitude[0] * jnp.exp(time_profile(now, paths)[0])
    return fit.table.power / fit.table.channels * (weight @ amplitude**2) / (weight.sum() + tiny(weight))


def _lever(sampling: Sampling) -> Float[Array, " axis"]:
    """The mean square phase over the array of a unit change in each cosine."""
    return sampling.resolution.cosines**2


def _absorbed(fit: Fit, sampling: Sampling) -> Array:
    """Each complex unknown takes up the noise of one entry."""
    channels, radio, real = fit.table.channels, fit.radio, sampling.slots.dtype
    paths = jnp.sum(fit.table.noise_ratio, where=fit.table.active)
    gains = sum(jnp.sum(x != 1, dtype=real) for x in (radio.antenna_gain, radio.filter))
    return fit.hyper.noise * ((channels + _UNKNOWNS) * paths + gains) / (channels * sampling.entries)


def _undetected(fit: Fit, sampling: Sampling, power: Array) -> Array:
    """Powers are spread evenly in decibels, so the paths just above the threshold tell of those just below."""
    least = (
        CONFIG.threshold(1, 8 * sampling.counts.size * len(sampling.site_weight)) * fit.hyper.noise / sampling.entries
    )
    nearness = jnp.minimum(least * fit.table.noise_ratio / (power + tiny(power)), 1)
    return _BELOW * least * jnp.sum(nearness, where=fit.table.active)


def _aliasing(fit: Fit, sampling: Sampling, power: Array, slots: Array) -> Float[Array, " slot"]:
    """Off the grid of the pilots' times, a wrong alias has a wrong phase."""
    dopplers, chances, likeliest, _ = Aliases.of(fit, sampling)
    period, since = sampling.pattern.doppler_period, slots[:, None] - last_slots(sampling)[None]
    turns = jnp.round((dopplers - likeliest[:, None]) / period)
    wrong = chances * power[:, None]
    missed = jnp.sin(np.pi * turns[None, None] * (period * since - jnp.round(period * since))[:, :, None, None]) ** 2
    return 4 * jnp.mean(jnp.sum(missed * wrong[None, None], (2, 3)), 1)


def _covariance(fit: Fit, power: Array, sampling: Sampling, slots: Array, far2: Array) -> Float[Array, " slot"]:
    """`far2` is the mean square distance of the tones from the measured band."""
    variance = fit.table.variance
    angular = jnp.sum(variance.angular_rate * _lever(sampling)[None], 1)
    profiles = profile_variance(sampling._replace(slots=slots), fit.table.paths, variance)

    def since(start: Array | float) -> Array:
        by_time = jax.vmap(lambda t: phase_variance(variance, start, t) + angular * (t - start) ** 2)(slots)
        late = variance.delay[None] + variance.drift[None] * (slots[:, None] * sampling.relative_spacing) ** 2
        return lost(power, by_time + profiles + TWO_PI**2 * far2 * late)

    # Overlapping paths are each unsure, yet the data pin their sum: its error can only grow from the last sample.
    return jnp.minimum(
        since(0.0), (jnp.sqrt(_absorbed(fit, sampling)) + jnp.sqrt(since(sampling.slots[sampling.last]))) ** 2
    )


def _curving(fit: Fit, samples: int, slots: Array) -> Float[Array, "slot path"]:
    """Past a fixed scatterer, a Doppler rate μ itself changes by about μ² a slot. The model leaves that out."""
    cubic = slots**3 - 3 / 20 * samples**2 * slots  # less the straight line that the fitted Doppler has taken up
    rate = jnp.where(fit.table.moves, 0, fit.table.terms.rate)
    return (TWO_PI * rate[None] ** 2 * cubic[:, None] / 6) ** 2


def _hidden_squint(fit: Fit, sampling: Sampling, power: Array, far2: Array) -> Array:
    """If the fit has no squint: its error on other tones, times the probability that the measured ones hid it."""
    lever2 = jnp.sum(fit.table.terms.cosines**2 * _lever(sampling)[None], 1) * sampling.relative_spacing**2
    seen = sampling.entries * (power @ lever2) * jnp.nan_to_num(jnp.var(sampling.tones, where=sampling.tone_weight > 0))
    return jnp.where(
        fit.hyper.physics.squints,
        0,
        lost(power, lever2 * far2) / (2 + seen / fit.hyper.noise) * jnp.exp(-seen / fit.hyper.noise / _DETECTED),
    )
