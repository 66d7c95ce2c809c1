"""The test of `model_selection.py`, for the effects of the radio.

Rays that have not been found leave something else around each path. The radio leaves the same around all of them, so
the share of the demodulated residuals that the paths have in common is held against the share that they do not.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex

from .._numerics import abs2, hann, join, split, times, tiny
from .config import CONFIG, OF_RADIO
from .problem import Problem
from .state import Fit, Table
from .statistics import likelihood_ratio, separation
from .trends import DEGREE, SLOTS, TONES, Trends, drift_degree, padded, within_samples

_ROUGH = 0.15  # of the energy of a step: at least so much is beyond the slowest shapes
_STEP_SHAPES = 2.0  # independent complex values that all steps of one path's residual count as
_PASSES = 8  # in which the antennas are usually tested. Their gains are never switched off again, so each is a trial.
_LEAST_DROOP = 3e-4  # of the power: squint that is not modelled can leave nearly so much over the band


def _common_share(seen: Complex[Array, "point path"], weight: Array, pairs: Array) -> tuple[Array, Array]:
    """Among the `pairs` of paths, from products that leave each path's own energy out. Also their effective count."""
    products = (seen.conj().T @ seen).real
    energy, both = jnp.sum(abs2(seen), 0), pairs * weight[:, None] * weight[None]
    votes = both * jnp.sqrt(energy[:, None] * energy[None])
    total = jnp.sum(votes) + tiny(votes)
    return jnp.sum(both * products) / total, total**2 / (jnp.sum(votes**2) + tiny(votes))


def _passes(share: Array, cells: Array, trials: int = 4) -> Array:
    share = jnp.clip(share, 0, 0.999)
    return likelihood_ratio(share, 1 - share, cells) > CONFIG.threshold(1, trials)


def _over_array(seen: Complex[Array, "site path"], weight: Array, pairs: Array, lone: Array, noise: Array) -> Array:
    """Gains fill every beam, and rays only a few. So all beams count alike, however strong."""
    taper, independent = hann(len(seen)).astype(noise.dtype), len(seen) / 2
    beams = jnp.fft.fft(times(seen, (taper / np.linalg.norm(taper))[:, None]), axis=0)
    power = abs2(beams @ weight.astype(beams.dtype))
    white = jnp.sort(power)[len(power) // 4] / -float(np.log(0.75))  # the mean, if the lower quartile is that of noise
    share, count = _common_share(times(beams, lax.rsqrt(abs2(beams) + noise)), weight, pairs)
    # A lone path has no other to agree with. What is white around it must then outweigh what is not.
    flat = jnp.minimum((white - noise) / (jnp.mean(power) + tiny(power)), 1 - independent**-0.5)
    return (_passes(share, jnp.sqrt(independent * count), 4 * _PASSES) & (white > noise)) | (
        lone & _passes(flat, independent**0.5, 1)
    )


def _over_cells(
    weight: Array, seen: Complex[Array, "point path"], count: Array, modes: Array, noise: Array, pairs: Array
) -> Array:
    """Whether the paths share what is left at points of so many measurements, once the smooth `modes` are taken out."""
    whole = times(seen, jnp.where(count > 0, lax.rsqrt(count + tiny(count)), 0)[:, None])
    rough = whole - join(modes @ (modes.T @ split(whole)))
    freedom = jnp.maximum(jnp.sum(count > 0, dtype=count.dtype) - jnp.sum(modes**2), 1)
    share, pair_count = _common_share(rough, weight, pairs)
    common, with_smooth = (jnp.sum(abs2(jnp.sum(times(x, weight[None]), 1))) for x in (rough, whole))
    # A radio spares no path, unlike a blocker that cuts off several.
    harm = jnp.sum(abs2(rough), 0) / (weight**2 + tiny(noise))
    spared = jnp.sum(weight**2, where=harm < CONFIG.misfit_share / 2 * (weight**2 @ harm))
    plausible = (common > 3 * noise * freedom) & (common > CONFIG.misfit_share * with_smooth)
    cells = jnp.minimum(jnp.sqrt(freedom * pair_count / 2), CONFIG.reference_cells)
    return _passes(share, cells) & plausible & (spared < 1.5 * CONFIG.misfit_share)


def common_step(
    problem: Problem, fit: Fit, rows: Table, by_cell: Complex[Array, "slot tone path"], trends: Trends
) -> Bool[Array, ""]:
    """Whether the paths share a step in level, phase or timing, as a jump and a walk leave, and differ only by noise.

    Unlike a rough gain, that shows even in strong noise. The paths keep a slope in each, and a bend in phase.
    """
    sampling, real = problem.inliers(fit), rows.power.dtype
    # Paths in one cell of angle and delay see the same residual, so only the strongest of them counts.
    gap = separation(rows.terms, rows.terms, sampling)
    near = jnp.sum(gap.values**2, 2) - gap.doppler**2 < CONFIG.resolution_rad**2
    power = jnp.where(jnp.any(near & np.tri(len(near), k=-1, dtype=bool), 1), 0, rows.power)
    weight, noise = jnp.sqrt(power / (jnp.sum(power) + tiny(power))), fit.hyper.noise * jnp.max(rows.noise_ratio)
    counts, lever, slots = sampling.counts, within_samples(sampling), len(by_cell)
    series = jnp.stack([by_cell.real.sum(1), by_cell.imag.sum(1), jnp.sum(by_cell.imag * lever[..., None], 1)])
    count = jnp.stack([counts.sum(1), counts.sum(1), jnp.sum(counts * lever**2, 1)])[..., None]
    smooth = trends.degrees(rows.dims)[None, None] <= np.array([1, 2, drift_degree(slots)])[:, None, None]
    modes = jnp.where(smooth, trends.modes[SLOTS, None, :slots], 0)
    steps = (np.triu(np.ones((slots, slots), real)) * sampling.slot_weight[None])[None]
    steps -= steps @ modes @ modes.swapaxes(1, 2)
    norms = steps**2 @ count
    match = steps @ series * lax.rsqrt(norms + tiny(norms))
    shared, others = (match @ weight) ** 2, jnp.sum(power > 0, dtype=real) - 1
    apart = jnp.sum(match**2, 2, where=(power > 0)[None, None]) - shared
    agree = apart < (others + 4 * jnp.sqrt(2 * others)) * noise / 2 + shared / 100
    # Rays that are still missing leak into the paths, far above the mean noise. That shows in how the paths differ.
    usable, cells = norms[..., 0] > 1e-3 * jnp.max(count, 1), _STEP_SHAPES * others
    leak = jnp.maximum(2 * _STEP_SHAPES * jnp.mean(apart, 1, where=usable, keepdims=True), cells * noise)
    clear = usable & (likelihood_ratio(shared, leak, cells) > CONFIG.threshold(1, 20 * slots))
    # A user who brakes leaves all paths a smooth error, which a step would fit in part.
    whole = series @ weight * jnp.where(count[..., 0] > 0, lax.rsqrt(count[..., 0] + tiny(count)), 0)
    slow = jnp.where(trends.degrees(rows.dims)[None] <= min(DEGREE, slots // 3), trends.modes[SLOTS, :slots], 0)
    rough = jnp.sum((whole - whole @ slow @ slow.T) ** 2, 1)
    found = jnp.any(agree & clear & (rough[:, None] > _ROUGH * shared))
    found &= len(sampling.site_weight) > 1  # else paths share their errors
    # A lone path has no witness. But another ray would change its level as much as its phase.
    cells, lone = (
        jnp.maximum(sampling.slot_weight.sum() - jnp.sum(slow**2), 1) / 2,
        power[0] > 0.9 * jnp.sum(fit.table.power),
    )
    excess, usual = jnp.maximum(rough[1] - rough[0], 0) ** 2, 4 * rough[1] * (rough[0] + cells * noise)
    found |= lone & (likelihood_ratio(excess, usual, cells) > CONFIG.threshold(1, 20))
    # Around a source that moves, or among very many, the residual is too far from noise for this.
    return found & ~rows.moves.any() & (fit.table.size < 2 * CONFIG.few_paths) & ~fit.radio.fits_samples


def impairments(
    problem: Problem,
    fit: Fit,
    rows: Table,
    by_site: Complex[Array, "site path"],
    by_cell: Complex[Array, "slot tone path"],
    trends: Trends,
) -> Bool[Array, " 3"]:
    """Which of `OF_RADIO` the residual shows, once it is demodulated by the strongest `rows`."""
    sampling, noise, power = problem.inliers(fit), fit.hyper.noise, rows.power
    weight, gap = jnp.sqrt(power / (jnp.sum(power) + tiny(power))), separation(rows.terms, rows.terms, sampling)
    gap2 = jnp.sum(gap.values**2, 2)
    # Near paths share their residual anyway. Over the array and the band, so do those that differ only in Doppler.
    pairs, lasting = ((x > CONFIG.resolution_rad**2).astype(noise.dtype) for x in (gap2, gap2 - gap.doppler**2))
    lone = power[0] > (1 - CONFIG.misfit_share) * jnp.sum(fit.table.power)
    antennas = _over_array(by_site, weight, lasting, lone, noise) if problem.uses("antenna_gains") else False

    counts, lever, size = sampling.counts, within_samples(sampling), max(by_cell.shape[:2])
    gain, per_sample = by_cell.sum(1), counts.sum(1)
    late, spread = (
        1j * jnp.sum(times(by_cell, lever[..., None]), 1).imag.astype(gain.dtype),
        jnp.sum(counts * lever**2, 1),
    )
    # Under hopping, whatever differs between the samples would pass for steps in the filter.
    by_cell -= times(gain[:, None], (counts / (per_sample[:, None] + tiny(noise)))[..., None])
    by_cell -= times(late[:, None], (counts * lever / (spread[:, None] + tiny(noise)))[..., None])
    # Paths that are still missing bias a step that has been fitted, and the others would all show that.
    step = jnp.log(jnp.abs(fit.radio.sample_gain))
    step -= per_sample @ step / per_sample.sum()
    gain -= times(join(step @ split(gain))[None], (per_sample * step / (per_sample @ step**2 + tiny(noise)))[:, None])
    large = jnp.maximum(noise, _LEAST_DROOP * jnp.sum(power) * sampling.entries / sampling.tone_weight.sum())
    smooth = min(DEGREE, len(per_sample) // 3)
    tests = [  # each sample's gain and timing; a rough filter, and a smooth one
        (gain, per_sample, SLOTS, smooth, noise, pairs),
        (late, spread, SLOTS, smooth, noise / 2, pairs),
        (by_cell.sum(0), counts.sum(0), TONES, 2, noise, lasting),
        (by_cell.sum(0), counts.sum(0), TONES, 0, large, lasting),
    ]
    degrees = trends.degrees(rows.dims)[None]
    arguments = [
        (padded(x.T, size).T, padded(count, size), jnp.where(degrees <= degree, trends.modes[domain, :size], 0), *rest)
        for x, count, domain, degree, *rest in tests
    ]
    shown = jax.vmap(partial(_over_cells, weight))(*map(jnp.stack, zip(*arguments, strict=True)))
    samples = shown[:2].any() & problem.uses("sample_offsets")
    # A path that is split in two droops over the band, and a filter would keep the halves from merging.
    halves = jnp.sum((gap2 < CONFIG.split_rad**2 / 2) & (power > 0)[None] & (power > 0)[:, None])
    filtered = shown[2:].any() & (fit.radio.fits_samples | ~samples) & (halves == jnp.sum(power > 0))
    return jnp.stack([antennas & ~problem.calibrated, filtered, samples]) & np.array(
        [problem.uses(x) for x in OF_RADIO]
    )
