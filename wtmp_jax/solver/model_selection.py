"""Tests whether an effect, and not more paths, explains the residual around the strongest paths.

More paths could fit the same residual over the history, and would then ruin the forecast. What tells the two apart is
that a second ray changes amplitude and phase alike, at every order. An effect changes only what its derivative says.
So the residual is demodulated by each path, and the energy along the derivative is held against that of the shapes
next to it, by `statistics.likelihood_ratio`.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._numerics import TWO_PI, as_real, join, leading, split, times, tiny
from .._stages import when
from ..model.effects import EFFECTS
from ..model.paths import MOST_NONSTATIONARY, Physics, Wave, time_factor
from ..model.sampling import Sampling
from .config import CONFIG, OF_PATHS, OF_RADIO
from .impairments import common_step, impairments
from .priors import with_wide_priors
from .problem import Data, Problem
from .profiles import Trial
from .state import Fit, Table
from .statistics import likelihood_ratio
from .trends import ARRAY, DEGREE, SLOTS, TONES, Trends

_MOST_DISTINCT = 512  # trials of an effect: more than that are so alike that they add no false alarms
_FEWEST_ALIKE = 4  # paths: if there are so many, and all step at once, it is their common gain that does
_AT_ONCE = 16  # paths whose residual is demodulated together


class _Demodulated(NamedTuple):
    """The residual with each path's own phase taken out, summed in two ways. White noise keeps its power."""

    by_site: Complex[Array, "site shape path"]  # over time: constant, linear and square; and linear over the tones
    by_cell: Complex[Array, "slot tone path"]  # summed over the sites, and not scaled
    amplitude: Float[Array, " path"]  # of the path itself at one site, in the units of `by_site`

    @classmethod
    def of(cls, residual: Data, sampling: Sampling, trends: Trends, rows: Table, moving: bool) -> "_Demodulated":
        """The `rows` with power come first. If sources may be `moving`, each is followed from sample to sample."""
        (sites, channels, slots, _), tones, linear = residual.shape, len(sampling.tones), -DEGREE * rows.dims
        over_time, over_tones = trends.modes[SLOTS, :slots], trends.modes[TONES, :tones, linear]
        count = jnp.maximum(sampling.slot_weight.sum(), 1)
        steady = sampling.slot_weight * lax.rsqrt(count)
        shapes = jnp.stack([steady, over_time[:, linear], over_time[:, linear + rows.dims]])
        shapes *= lax.rsqrt(sampling.per_site / count)
        tilts = jnp.stack([jnp.ones_like(over_tones), over_tones * jnp.sqrt(sampling.tone_weight.sum())], 1)
        flat = residual.transpose(2, 0, 1, 3).reshape(slots, sites, -1)

        def of_some(values: Array) -> tuple[Array, Array]:
            some = rows.like(values)
            paths = some.paths._replace(effect_axis=jnp.full_like(some.effect_axis, -1))
            gains = times(paths.gains, lax.rsqrt(some.power + tiny(some.power))[:, None])
            time = time_factor(sampling, paths, moving, tones_first=True).swapaxes(0, 1)
            time = (time[:, None] * gains.T[None, :, None]).conj()
            space = Wave.of(sampling, paths, Physics.ideal(), moving).factor()
            space = jnp.broadcast_to(space, (slots, *space.shape[1:]))
            profiles = as_real(times(time[:, :, :, None], tilts[None, None, :, :, None]).reshape(*time.shape[:3], -1))
            seen = join(flat @ profiles.reshape(slots, flat.shape[2], -1)).reshape(slots, sites, 2, -1)
            sums = join(jnp.tensordot(shapes, split(seen * space[:, :, None].conj()), 1))
            parts = join((split(space.mT, 1) @ flat).reshape(slots, 2, len(values), channels, -1))
            by_cell = jnp.sum((parts[:, 0] - 1j * parts[:, 1]).transpose(0, 2, 3, 1) * time, 1)
            return jnp.stack([*sums[:, :, 0], sums[0, :, 1]], 1), by_cell

        by_site, by_cell = leading(of_some, rows.values, jnp.sum(rows.power > 0), _AT_ONCE)
        return cls(by_site, by_cell, jnp.sqrt(rows.power * sampling.per_site))

    def along(self, over: str, sampling: Sampling) -> Complex[Array, "point path"]:
        """At the sites of the "array", or at the slots."""
        if over == "array":
            return self.by_site[:, 0]
        count = sampling.counts.sum(1)
        return times(self.by_cell.sum(1), lax.rsqrt(count + tiny(count))[:, None])


class _Shapes(NamedTuple):
    """The energy around each path in shapes that its own terms cannot take, less the noise in them."""

    steady: Float[Array, " path"]  # alike at all times
    changing: Float[Array, " path"]  # all others but the one below
    angular: Float[Array, " path"]  # a phase in proportion to place times time, as a moving source leaves
    tilt: Float[Array, "axis path"]  # no energy, but the linear slope of the amplitude; `steady` lacks it

    @classmethod
    def of(cls, seen: _Demodulated, trends: Trends, dims: int, noise: Array) -> "_Shapes":
        modes, degree = trends.modes[ARRAY, : len(seen.by_site)], trends.degrees(dims)[:, None]
        parts = join(jnp.einsum("nm,nsk->msk", modes, split(seen.by_site[:, :3])))
        held, real, imaginary = jnp.sum(modes**2, 0)[:, None], parts.real**2, parts.imag**2
        counted = {  # [shape, amplitude or phase, mode, time]
            "steady": (np.c_[degree > 1, degree < 0, degree < 0], np.c_[degree > 2, degree < 0, degree < 0]),
            "changing": (np.c_[degree < 0, degree >= 0, degree >= 0], np.c_[degree < 0, degree > 1, degree > 0]),
            "angular": (np.zeros((len(degree), 3), bool), np.c_[degree < 0, degree == 1, degree < 0]),
        }
        masks = np.array(list(counted.values()), noise.dtype)
        energy = jnp.einsum(
            "kcmt,cmtp->kp", masks, jnp.stack([real, imaginary]) - (held * noise[None] / 2)[None, :, None]
        )
        steady, changing, angular = jnp.maximum(energy, 0)
        return cls(steady, changing, angular, parts[-DEGREE * dims :][:dims, 0].real)


def _physics(
    problem: Problem, fit: Fit, seen: _Demodulated, shapes: _Shapes, trends: Trends, rows: Table, floor: Array
) -> Physics:
    """Spreading and squint have no unknown, so each path votes for or against the shape that they would give it."""
    sampling, physics, terms = problem.sampling, fit.hyper.physics, rows.terms
    linear = trends.modes[ARRAY, : len(seen.by_site), -DEGREE * rows.dims :][:, : rows.dims]
    along = (linear.T @ sampling.aperture.points) @ terms.cosines.T * seen.amplitude[None]
    by_tone = TWO_PI * sampling.relative_spacing * jnp.sqrt(jnp.var(sampling.tones, where=sampling.tone_weight > 0))
    across = join(linear.T @ split(seen.by_site[:, 3]))
    expected, found = jnp.stack([along * terms.curvature[None], along * by_tone]), jnp.stack([shapes.tilt, across.imag])
    on = jnp.stack(physics)
    found += jnp.where(on[:, None, None], expected, 0)
    level = floor[None] + jnp.stack([shapes.steady + shapes.changing + shapes.angular, jnp.sum(across.real**2, 0)])
    left = level + jnp.sum((found - expected) ** 2, 1)
    ratios = likelihood_ratio(level + jnp.sum(found**2, 1) - left, left)
    voters, threshold = rows.active & jnp.all(rows.effect_axis < 0, 1), CONFIG.threshold(1)
    for_spreading, for_squint = jnp.sum(ratios, 1, where=voters[None])
    squints = for_squint > jnp.where(physics.squints, -threshold, threshold)
    # Only a simulator has squint without spreading, and the nearest sources need not be among the strong ones.
    presumed = jnp.where(squints == physics.squints, physics.spreads, squints)
    spreads = for_spreading > jnp.where(presumed, -threshold, threshold)
    return Physics(spreads & problem.uses("spreading"), squints & problem.uses("squint"))


def _with_company(ratio: Array, jumps: Array, counted: Array, threshold: float) -> Float[Array, " path"]:
    """One body blocks several rays at once, so those that jump at the same time pool their evidence."""
    (own, known), surplus = jumps, ratio - CONFIG.evidence_margin
    counted &= (own >= 0) & (surplus > 0)
    pooled = jnp.sum(jnp.where((own[:, None] == own[None]) & counted[None], surplus[None], 0), 1)
    return jnp.where(
        counted,
        pooled + CONFIG.evidence_margin + threshold * jnp.any(own[:, None] == known[None], 1).astype(ratio.dtype),
        ratio,
    )


def _with_effects(
    problem: Problem,
    fit: Fit,
    seen: _Demodulated,
    trends: Trends,
    index: Array,
    energy: Array,
    common: Array,
    of_samples: Array,
) -> tuple[Fit, Array, Array]:
    """The fit with the effects of paths that pass the test, whether there is any, and whether all paths step alike.

    `energy` is the residual's. An effect over time waits while it may be the work of a gain `common` to all paths.
    """
    (table, hyper, radio), sampling, least = fit, problem.inliers(fit), problem.least_energy(fit)
    rows = table.rows(index)
    noise, least = hyper.noise * rows.noise_ratio, least * rows.noise_ratio
    shapes, free, floor = _Shapes.of(seen, trends, table.dims, noise), rows.power > 0, CONFIG.reference_cells * noise
    nonstationary, steady = rows.paths.nonstationary, shapes.steady + jnp.sum(shapes.tilt**2, 0)
    room = nonstationary | (jnp.cumsum(~nonstationary) <= MOST_NONSTATIONARY - jnp.sum(table.paths.nonstationary))
    changed, claimed, new = jnp.zeros_like(free), jnp.zeros_like(steady), rows
    all_step, small = jnp.zeros((), bool), CONFIG.is_small(sampling.aperture)

    for k, effect in enumerate(EFFECTS):
        if problem.uses(effect.name):
            trial = Trial.best(k, seen.along(effect.over, sampling), sampling, rows, hyper)
            around = shapes.changing if effect.over == "array" else steady
            ratio = likelihood_ratio(trial.explained, floor + trial.left + around)
            shapes_tried = min(len(effect.trials_for(len(sampling.slots))), _MOST_DISTINCT)
            threshold = CONFIG.threshold(len(effect.parameters) / 2, len(index) * shapes_tried)
            slight = trial.explained < CONFIG.misfit_share * rows.power * jnp.max(sampling.counts.sum(1))
            if trial.jump is not None:
                ratio = _with_company(ratio, trial.jump, free & (trial.explained > least), threshold)
                jump = jnp.where(ratio > threshold, *trial.jump)
                alike = jnp.all(jump == jump[0], where=free) & (jump[0] >= 0) & (jnp.sum(free) >= _FEWEST_ALIKE)
                all_step |= alike & of_samples & ~radio.fits_samples & problem.uses("sample_offsets")
                # Where the common gain steps, a small step of a path would only make up for the error of that.
                steps = jnp.abs(jnp.diff(radio.sample_gain)) > 0
                ratio = jnp.where((trial.jump[0] == jnp.argmax(steps)) & (jnp.sum(steps) == 1) & slight, 0, ratio)
            if effect.over == "time":  # after a merge, the objective will judge the whole run
                ratio = jnp.where(rows.merged, jnp.inf, 0 if effect.mimicked and small else ratio)
            # Of several that pass, the one wins that explains most beyond what its unknowns would by chance.
            surplus = trial.explained - threshold * noise / 2
            passes = free & room & (surplus > claimed) & (trial.explained > least) & (ratio > threshold)
            passes &= ~(common | all_step) | (radio.fits_samples & ~slight) | (effect.over == "array")
            new = new.like(jnp.where(passes[:, None], trial.switched_on(rows).values, new.values))
            changed, claimed = changed | passes, jnp.where(passes, surplus, claimed)

    starts, scene = jnp.zeros_like(free), jnp.zeros((), bool)
    if problem.uses("motion"):
        angular = jnp.where(free & (shapes.angular > least), shapes.angular, 0)
        alone = likelihood_ratio(angular, floor + shapes.changing + jnp.where(changed, 0, steady))
        # Images in walls come in close pairs, whose steady beat says nothing against motion once it is suspected.
        suspected = likelihood_ratio(angular, floor + shapes.changing)
        thresholds = np.array([CONFIG.threshold(count) for count in range(len(index) + 1)], floor.dtype)
        scene = jnp.sum(suspected) > jnp.asarray(thresholds)[jnp.sum(angular > 0)]
        scene &= ~hyper.moves & (table.size < 2 * CONFIG.few_paths)
        passes = (alone > CONFIG.threshold(1, len(index))) | (hyper.moves & (suspected > CONFIG.evidence_margin))
        starts = free & room & ~rows.moves & (scene | passes)
        claimed += jnp.where(starts, angular, 0)

    # Among very many paths, some pair of rays looks like an effect by chance. It then waits, as a weak candidate does.
    credible = (table.size < 4 * CONFIG.few_paths) | table.paths.nonstationary.any()
    credible |= jnp.sum(claimed) > CONFIG.weakest_candidate * energy
    changed = (changed | starts) & credible
    new = with_wide_priors(problem, new.but(moves=new.moves | starts, pending=1, merged=0), starts)
    physics = _physics(problem, fit, seen, shapes, trends, rows, floor)
    physics = physics._replace(spreads=physics.spreads | (scene & problem.uses("spreading")))
    toggled = (physics.spreads != hyper.physics.spreads) | (physics.squints != hyper.physics.squints)
    table = table.marked(toggled).but(merged=0).put(jnp.where(changed, index, table.capacity), new)
    hyper = hyper._replace(physics=physics, moves=hyper.moves | scene)
    return Fit(table, hyper, radio), changed.any() | toggled, all_step


def selected(
    problem: Problem, fit: Fit, residual: Data, trends: Trends, of_paths: Bool[Array, ""], of_samples: Bool[Array, ""]
) -> tuple[Fit, Bool[Array, ""]]:
    """The fit with the effects that the residual at the sites shows, and whether any of the paths' was switched.

    Those of the paths are tried only if `of_paths`. Those of the radio are tried if none of the paths passes, and the
    offsets only if `of_samples`.
    """
    index, sampling = lax.top_k(fit.table.power, CONFIG.tested_paths)[1], problem.inliers(fit)
    rows, found = fit.table.rows(index), jnp.zeros((), bool)
    seen = _Demodulated.of(residual, sampling, trends, rows, problem.uses("motion"))
    first, shown, chosen = slice(CONFIG.tested_for_radio), jnp.zeros(3, bool), fit
    radio, settled = fit.radio, fit.hyper.radio_step < problem.least_energy(fit)
    if problem.uses(*OF_RADIO):
        shown = impairments(problem, fit, rows.rows(first), seen.by_site[:, 0, first], seen.by_cell[..., first], trends)
    if problem.uses("sample_offsets"):
        stepped = common_step(problem, fit, rows, seen.by_cell, trends)
        shown = jnp.where(np.arange(3) == SLOTS, (shown | stepped) & of_samples, shown)
        of_paths &= ~(stepped & of_samples)
    if problem.uses(*OF_PATHS, "spreading", "squint"):
        common = shown[SLOTS] | (radio.fits_samples & ~settled)
        tested = partial(_with_effects, problem, fit, seen, trends, index, jnp.sum(residual**2), common, of_samples)
        chosen, found, all_step = when(of_paths, tested, (fit, found, found))
        shown |= all_step & (np.arange(3) == SLOTS)
    freed = shown[SLOTS] & radio.fits_samples & settled & ~radio.free_samples & jnp.all(radio.sample_gain.imag == 0)
    radio = radio._replace(fitted=radio.fitted | (shown & ~found), free_samples=radio.free_samples | freed)
    return chosen._replace(radio=radio), found | freed
