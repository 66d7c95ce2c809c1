"""Empirical Bayes: the priors of the paths' terms are learned from the paths so far.

    evidence(prior) = Σ over paths ln ∫ likelihood(θ)·prior(θ) dθ

Each prior is the best of a short list, so a small change in the data does not change it. Some are hierarchical: a
delay's drift is tied to its Doppler, a moving source's angular rate to its speed, and its Doppler rate to both.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._numerics import times, tiny
from .._stages import when
from ..model.effects import EFFECTS
from ..model.motion import constant_velocity_rate, radial_angular_rate
from ..model.paths import MOST_NONSTATIONARY, exponent
from ..model.sampling import Sampling
from ..model.terms import Terms
from .aliases import MISFIT, TIE, Aliases, clock_offset, drift_prior
from .config import CONFIG, OF_PATHS
from .problem import Problem
from .state import PINNED, Fit, Hyperparameters, Table
from .statistics import Likelihood, isolation, widest_rate

_TIED = 1e-3  # the width of the prior that ties a drift to its Doppler
_HALF_OCTAVES = 2.0 ** -np.arange(0, 16, 0.5)
# Lists of (mean, width), the simplest first. Curvatures are wide, or around one distance, or in the far field.
_CURVATURES = [
    (0, 1),
    *((m, m * w) for m in _HALF_OCTAVES[:16] for w in (0.3, 1)),
    *((0, w) for w in _HALF_OCTAVES[:16:2]),
]
# Rates are zero, or negative as when a user passes fixed scatterers, or of either sign.
_RATES = [(0, 0), *((-1.5 * w, w) for w in _HALF_OCTAVES[:28]), *((0, w) for w in _HALF_OCTAVES[:28])]


def _speed(sampling: Sampling) -> Float[Array, ""]:
    """`Config.speed_m_s`, in wavelengths a tick."""
    return CONFIG.speed_m_s * sampling.tick_s / sampling.wavelength_m


def _shared_priors(problem: Problem, fit: Fit, votes: Array) -> tuple[Terms, Terms]:
    """The mean and the width of the curvature, and of the Doppler rate of the fixed sources."""
    (table, hyper, _), sampling, margin, real = fit, problem.sampling, CONFIG.evidence_margin, votes.dtype
    fixed, reach, widest = table.active & ~table.moves, 1 / sampling.aperture.nearest, widest_rate(sampling)
    lists = np.array([_CURVATURES + _CURVATURES[-1:] * (len(_RATES) - len(_CURVATURES)), _RATES], real)
    options = lists * jnp.stack([jnp.full_like(widest, reach), widest])[:, None, None]
    both = Likelihood(*(jnp.stack([x.curvature, x.rate]) for x in (table.estimate, table.information)))
    misfit = jnp.stack([jnp.full_like(widest, reach), widest / 20])[:, None, None]
    marginal = both.marginal(options[:, None, :, 0], options[:, None, :, 1])
    by_curvature, by_rate = both.evidence(marginal, misfit, jnp.stack([table.active, fixed]))
    simplest, count = np.eye(len(_RATES), dtype=real)[0], jnp.sum(fixed, dtype=real)
    curvature = options[0, jnp.argmax(by_curvature + margin * simplest)]

    # Unresolved rays beat, which looks like a rate of either sign, and a wrong prior draws every new path after it.
    # So only well-separated paths can show any rate but that of passing. A user who is seen to move does pass things.
    by_rate += jnp.where(hyper.moves, 0, 1.5 * margin + CONFIG.misfit_share * count) * simplest
    leans = Likelihood.of(table, "rate").sign(fixed) < -math.sqrt(2 * CONFIG.threshold(1))
    fastest = _speed(sampling) ** 2 * sampling.wavelength_m / CONFIG.passing_m
    passing = (options[1, :, 0] < 0) & (options[1, :, 0] > -fastest)
    resolved = hyper.moves | (jnp.sum(votes, where=fixed) > 0.6 * count)
    best = jnp.argmax(jnp.where(leans & ~resolved & ~passing, -jnp.inf, by_rate))
    credible = resolved | leans
    credible |= jnp.max(by_rate) > jnp.max(jnp.where(passing, -jnp.inf, by_rate)) + margin
    rate = options[1, jnp.where(credible & problem.uses("doppler_rate"), best, 0)]
    mean = hyper.mean.but(curvature=curvature[0], rate=rate[0])
    return mean, hyper.width.but(curvature=curvature[1], rate=jnp.maximum(rate[1], PINNED))


def with_tails(estimate: Terms, information: Terms, mean: Terms, width: Terms) -> Terms:
    """The widths, for paths whose scatterer may be much nearer to the array or to the user than the others are."""
    wider = Likelihood(estimate.values, information.values).widened(mean.values, width.values)
    passing = (mean.rate < 0) & (estimate.rate < mean.rate)
    free = width.among("curvature")[None] | (width.among("rate")[None] & passing[:, None])
    return width.like(jnp.where(free, wider, width.values))


def _loose_angular_rate(terms: Terms, sampling: Sampling) -> Float[Array, " path"]:
    return _speed(sampling) * jnp.maximum(jnp.abs(terms.curvature), 1 / sampling.aperture.nearest)


def _with_effects(table: Table, mean: Terms, width: Terms) -> tuple[Terms, Terms]:
    for k, effect in enumerate(EFFECTS):
        on, parameters = table.effect_axis[:, k] >= 0, effect.parameters.items()
        mean = mean.where(on, **{name: x.off if x.centred else table.terms.named(name) for name, x in parameters})
        width = width.where(on, **{name: x.width for name, x in parameters})
    return mean, width


def with_wide_priors(problem: Problem, table: Table, starts: Bool[Array, " path"]) -> Table:
    """With the priors of each effect that is on, and wide ones for the sources whose motion `starts` to be fitted."""
    if not problem.uses(*OF_PATHS):
        return table
    rate = widest_rate(problem.sampling) if problem.uses("doppler_rate") else PINNED
    width = table.precision.like(table.precision.values**-0.5)
    width = width.where(starts, angular_rate=_loose_angular_rate(table.terms, problem.sampling)[:, None], rate=rate)
    mean, width = _with_effects(table, table.mean.where(starts, angular_rate=0, rate=0), width)
    return table.but(mean=mean, precision=width.values**-2)


def constant_velocity(table: Table) -> tuple[Bool[Array, " path"], Float[Array, " path"], Float[Array, " path"]]:
    """Whether each source's distance is known, its Doppler rate if it neither brakes nor steers, and its variance."""
    terms, variance = table.terms, table.variance
    ranged, mean = terms.curvature > 3 * jnp.sqrt(variance.curvature), constant_velocity_rate(terms)
    curvature = jnp.where(ranged, terms.curvature, 1)
    slant = jnp.maximum(1 - jnp.sum(terms.cosines**2, 1), 0.02) if terms.dims < 3 else 1
    unsure = jnp.sum(variance.angular_rate, 1) / slant / curvature
    return ranged, mean, 4 * unsure * jnp.abs(mean) + 3 * unsure**2 + mean**2 * variance.curvature / curvature**2


def _motion_priors(table: Table, sampling: Sampling) -> tuple[Array, Array, Float[Array, " path"]]:
    """The mean and the width [term, path] of each angular rate and then of the Doppler rate, for moving sources.

    Their widths are learned: the speed along each axis, and how hard the user brakes or steers. Also returns the log
    Bayes factor of a moving source against a fixed one.
    """
    terms, variance, (ranged, rate, rate_variance) = table.terms, table.variance, constant_velocity(table)

    def stacked(angular: Array, rate: Array) -> Array:
        return jnp.concatenate(
            [jnp.broadcast_to(angular, terms.cosines.shape).T, jnp.broadcast_to(rate, ranged.shape)[None]]
        )

    nearness2, widest = terms.curvature**2 + variance.curvature, widest_rate(sampling)
    doubt = nearness2 * variance.drift + terms.drift**2 * variance.curvature
    own = Likelihood(*(stacked(x.angular_rate, x.rate) for x in (table.estimate, table.information)))
    mean = stacked(radial_angular_rate(terms), jnp.where(ranged, rate, 0))
    known = stacked(terms.cosines**2 * doubt[:, None], jnp.where(ranged, rate_variance, widest**2))
    loose = stacked(_loose_angular_rate(terms, sampling)[:, None], widest)
    scale = stacked(2 * _speed(sampling) * jnp.sqrt(nearness2)[:, None], widest)
    octaves = np.stack([*[np.maximum(_HALF_OCTAVES, 2**-10.5)] * terms.dims, _HALF_OCTAVES]).astype(mean.dtype)
    widths = jnp.sqrt(known[..., None] + (scale[..., None] * octaves[:, None] + PINNED) ** 2)
    votes = stacked(table.moves[:, None], table.moves & ranged)
    evidence = own.evidence(own.marginal(mean[..., None], widths), loose[..., None], votes)
    widest_of_the_best = jnp.argmax(evidence > jnp.max(evidence, 1, keepdims=True) - 1, 1)
    width = jnp.take_along_axis(widths, widest_of_the_best[:, None, None], 2, mode="clip")[..., 0]
    is_rate = (np.arange(terms.dims + 1) == terms.dims)[:, None]
    misfit = own.contradicts(mean, width) | (is_rate & ~(width < loose))
    mean, width = jnp.where(misfit & is_rate, 0, mean), jnp.where(misfit, loose, width)
    # A fixed source that is fitted as moving changes its curvature, and a small angular rate makes up for part of that.
    bias = mean * (terms.curvature * max(sampling.aperture.extent))[None] ** 2
    odds = own.marginal(mean[..., None], width[..., None]) - own.marginal(0.0, bias[..., None])
    return mean, width, jnp.sum(odds[:-1, :, 0], 0)


def _with_proven_motion(fit: Fit, odds: Float[Array, " path"]) -> Fit:
    """Only the sources whose motion has evidence keep it. Those may make a moving scene."""
    table, hyper, radio = fit
    clear = table.moves & (odds > CONFIG.threshold(1, CONFIG.tested_for_radio))
    scene = jnp.sum(table.power, where=clear) > CONFIG.moving_share * jnp.sum(table.power)
    moves = clear | (table.moves & scene & (odds > 1 - CONFIG.evidence_margin))
    table = table.but(moves=moves, terms=table.terms.where(~moves, angular_rate=0))
    return Fit(table, hyper._replace(moves=scene), radio)


def _without_flat_effects(sampling: Sampling, table: Table, noise: Array) -> Table:
    """Switch off each effect whose profile no longer explains more than a constant would, beyond noise.

    The paths that the others leave only the last sample are marked `newborn`.
    """
    noise, spare = noise * table.noise_ratio, (0, max(table.capacity - MOST_NONSTATIONARY, 0))
    over_time = jnp.zeros((len(sampling.slots), table.capacity - spare[1]), noise.dtype)
    terms, scale, flats = table.terms, jnp.ones_like(noise), []
    for k, effect in enumerate(EFFECTS):
        weight = sampling.site_weight if effect.over == "array" else sampling.slot_weight
        weight, x = (
            weight / (weight.sum() + tiny(weight)),
            exponent(k, sampling, table.rows(slice(MOST_NONSTATIONARY)).paths),
        )
        over_time += x if effect.over == "time" and not effect.phase else 0
        profile = 2 * np.pi * x if effect.phase else jnp.exp(x)
        level = weight @ profile
        energy = jnp.pad(weight @ (profile - level[None]) ** 2, spare) * table.power * sampling.entries
        if all(each.centred for each in effect.parameters.values()):  # a close neighbour may explain the same
            own = {name: Likelihood.of(table, name) for name in effect.parameters}
            score = sum((x.estimate - effect.parameters[name].off) ** 2 * x.information for name, x in own.items())
            energy = jnp.minimum(energy, score / 2 * noise)
        flat = (table.effect_axis[:, k] >= 0) & ~(energy > CONFIG.threshold(len(effect.parameters) / 2) * noise)
        terms = terms.where(flat, **{name: each.off for name, each in effect.parameters.items()})
        scale *= jnp.where(flat & (not effect.phase), jnp.pad(level, spare), 1)
        flats.append(flat)
    last = jnp.arange(len(over_time)) == sampling.last
    energies = jnp.where(jnp.stack([~last, last]), sampling.counts.sum(1)[None], 0) @ jnp.exp(2 * over_time)
    earlier, now = jnp.pad(energies, [(0, 0), spare]) * table.power[None]
    return table.but(
        terms=terms,
        gains=times(table.gains, scale[:, None]),
        effect_axis=jnp.where(jnp.stack(flats, 1), -1, table.effect_axis),
        newborn=(earlier < CONFIG.threshold(1, len(last)) * noise) & (now > 10 * earlier) & (earlier > 0),
    )


def off_their_priors(table: Table, names: tuple[str, ...] = ("drift", "rate")) -> Bool[Array, " path"]:
    """The paths that a prior now holds fixed, at another value than they were last refined with."""
    strain = (table.terms.values - table.mean.values) ** 2 * table.precision.values
    return table.active & jnp.any(table.terms.among(*names)[None] & (strain > 1e3), 1)


def _hyperparameters(problem: Problem, fit: Fit, before: Table, votes: Array, with_offsets: bool) -> Hyperparameters:
    (table, hyper, radio), sampling = fit, problem.sampling
    (mean, width), clock = _shared_priors(problem, fit, votes), jnp.zeros_like(hyper.clock)
    if with_offsets:
        clock = when(radio.fits_samples, lambda: clock_offset(fit, sampling, votes), clock)
        # If the samples' timing was fitted to drifts that the sweep has since moved to a new clock, the data point back
        # to the old one. To follow them would swap the two for ever.
        lags = jnp.any(radio.sample_delay != 0) & (2 * jnp.sum(off_their_priors(before, ("drift",))) > before.size)
        clock = jnp.where(lags, hyper.clock, clock)
    drifts, speed = drift_prior(table, sampling, clock, votes)
    drifts &= problem.uses("delay_drift")
    return hyper._replace(mean=mean, width=width.but(drift=jnp.where(drifts, speed, _TIED)), drifts=drifts, clock=clock)


def learned(problem: Problem, fit: Fit, before: Table, nonstationary: bool, with_offsets: bool) -> Fit:
    """With new priors, after a sweep over the table `before`. A path that they would move is marked.

    The flags are false if it is known that no path is `nonstationary`, and that the samples' offsets are not fitted.
    """
    old, motion = fit.table, nonstationary and problem.uses("motion")
    if motion:  # first, so that a source which proves to be fixed has its say in the priors of the fixed ones
        means, widths, odds = _motion_priors(old, problem.sampling)
        fit = _with_proven_motion(fit, odds)
    isolated = isolation(fit, problem.sampling)
    fit = fit._replace(hyper=_hyperparameters(problem, fit, before, isolated, with_offsets))
    (table, hyper, radio), aliases, terms = fit, Aliases.of(fit, problem.sampling), fit.table.terms
    mean, width = (terms.like(jnp.broadcast_to(x.values, terms.values.shape)) for x in (hyper.mean, hyper.width))
    drift = jnp.where(hyper.drifts & aliases.sure, aliases.likeliest + hyper.clock, 0)
    mean = mean.but(delay=terms.delay, doppler=terms.doppler, drift=drift)
    # One scatterer much nearer than the rest must not be dragged out to them.
    width = with_tails(table.estimate, table.information, mean, width).where(aliases.sure, drift=_TIED)
    # Nor may a lone path be held still with the others, if its delay is seen to drift.
    drifting = Likelihood.of(table, "drift").contradicts(0.0, TIE) & (isolated > 0.5)
    width = width.where(drifting & ~hyper.drifts, drift=MISFIT)
    if motion:
        rated = problem.uses("doppler_rate")
        mean, width = (
            x.where(table.moves, angular_rate=own[:-1].T, **({"rate": own[-1]} if rated else {}))
            for x, own in ((mean, means), (width, widths))
        )
    if nonstationary:
        table = _without_flat_effects(problem.inliers(fit), table, hyper.noise)
        mean, width = _with_effects(table, mean, width)

    table = table.but(mean=mean, precision=2 ** jnp.round(-2 * jnp.log2(width.values)))  # in steps, as the lists are
    watched = terms.among("curvature", "drift", "rate")[None] | (terms.among("angular_rate")[None] & old.moves[:, None])
    # Among few paths a refinement is cheap, so a smaller move is worth one.
    moved = jnp.sum(table.displacement(), 1, where=watched) > jnp.where(table.size < CONFIG.few_paths, 0.5, 4)
    switched = (old.moves != table.moves) | jnp.any(old.effect_axis != table.effect_axis, 1)
    return Fit(table.marked(moved | switched | off_their_priors(table)), hyper, radio)
