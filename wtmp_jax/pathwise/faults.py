"""Tests whether the radio is at fault, before more paths are accepted in its place.

Rays that have not been found leave something else around each path. A radio leaves the same around all of them,
and it is rough: nothing that a path's own terms would bend to.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from .._numerics import abs2, join, split, times, tiny
from ..model.paths import Physics, Wave, time_factor
from ..model.sampling import Sampling
from .causes import polynomials
from .groups import separation
from .settings import Recipe, is_tiny
from .state import Effects, Fit

_WITNESSES = 8  # the strongest paths
_APART_RAD = 3.0  # nearer paths share what is left around them anyway
_AGREEMENT, _SCORE = 0.5, 4.5  # the least correlation between paths, and its least standard score
_AGREEMENT_OF_BEAMS, _AGREEMENT_OF_FEW_BEAMS = 0.15, 0.4  # clusters fill all of a few beams too
_QUARTILE = 0.29  # of the power of white noise, over its mean
_ROUGH = 0.1  # the least share of the common part that polynomials do not explain
_ABOVE_NOISE = 3.0
_SPLIT_RAD = 0.6
_LEAST_DROOP = 3e-4  # of the power
_SPARED, _STRUCK = 0.05, 0.85  # of the mean harm, below which a path is spared; of the power, which must not be
_SMOOTH_DEGREE = 4
_ALONE, _MANY_SITES, _FLAT = 0.9, 32, 0.4  # a path with this much of the power testifies alone, by a flat spectrum


def _rough(
    seen: Complex[Array, "point path"], x: Array, count: Array, degree: int, sets: Array
) -> tuple[Array, Array, Array]:
    """At unit noise: without polynomials in `x` over each of the `sets`, then with them, and the freedom left."""
    live = (count > 0).astype(count.dtype)
    rough = whole = times(seen, (live * lax.rsqrt(count + tiny(count)))[:, None])
    for basis in jax.vmap(lambda own: polynomials(x[:, None], live * own, degree)[..., 0])(sets):
        rough -= join(basis.T @ (basis @ split(rough)))
    return rough, whole, live.sum() * (1 - jnp.sum(basis**2) / jnp.maximum(live @ sets[-1], 1))


def _agree(seen: Array, freedom: Array | float, weight: Array, pairs: Array, least: float) -> Array:
    """Whether the correlation between the paths is at least so high, and no chance."""
    products = (seen.conj().T @ seen).real
    size = weight * jnp.sqrt(jnp.diag(products))
    votes = pairs * size[:, None] * size[None]
    agreement = jnp.sum(pairs * weight[:, None] * weight[None] * products) / (jnp.sum(votes) + tiny(size))
    score2 = agreement**2 * freedom * jnp.sum(votes) ** 2 / (jnp.sum(votes**2) + tiny(size))
    return (agreement > least) & (score2 > _SCORE**2)


def _shared(rough: Array, whole: Array, freedom: Array, weight: Array, pairs: Array, noise: Array) -> Array:
    common, all_of_it = (jnp.sum(abs2(x @ weight.astype(x.dtype))) for x in (rough, whole))
    stands_out = (common > _ABOVE_NOISE * noise * freedom) & (common > _ROUGH * all_of_it)
    # A radio spares no path, unlike a blocker that cuts off several.
    share = jnp.sum(abs2(rough), 0) / (weight**2 + tiny(noise))
    struck = share > _SPARED * (weight**2 @ share)
    return _agree(rough, freedom, weight, pairs, _AGREEMENT) & stands_out & (jnp.sum(weight**2, where=struck) > _STRUCK)


def _across_the_array(
    seen: Complex[Array, "site path"], weight: Array, pairs: Array, alone: Array, noise: Array
) -> Array:
    """Gains fill every beam, and rays only a few. So all beams count alike, however strong."""
    taper = jnp.hanning(len(seen) + 2)[1:-1].astype(noise.dtype)
    beams = jnp.fft.fft(times(seen, taper[:, None] * lax.rsqrt(jnp.sum(taper**2))), axis=0)
    power = abs2(beams @ weight.astype(beams.dtype))
    quiet = jnp.sort(power)[len(power) // 4] / _QUARTILE
    least = _AGREEMENT_OF_BEAMS if len(seen) >= _MANY_SITES else _AGREEMENT_OF_FEW_BEAMS
    agree = _agree(times(beams, lax.rsqrt(abs2(beams) + noise)), len(seen) / 2, weight, pairs, least)
    white = alone & (quiet > _FLAT * jnp.mean(power)) & (quiet > _ABOVE_NOISE * noise) & (len(seen) >= _MANY_SITES)
    return (agree & (quiet > noise)) | white


def within_samples(sampling: Sampling) -> Float[Array, "slot tone"]:
    """Each tone less the mean of those that its sample has."""
    counts, tones = sampling.counts, sampling.tones
    return tones[None] - (counts @ tones / (counts.sum(1) + tiny(tones)))[:, None]


def faults(fit: Fit, residual: Float[Array, "site channel slot tone"], sampling: Sampling, recipe: Recipe) -> Effects:
    table, noise, no = fit.table, fit.beliefs.noise, jnp.zeros((), bool)
    power, index = lax.top_k(table.power, _WITNESSES)
    paths, weight = table.rows(index).paths, jnp.sqrt(power / (jnp.sum(power) + tiny(power)))
    gap, small = separation(paths.terms, paths.terms, sampling), is_tiny(sampling.aperture)
    gap2 = jnp.sum(gap.values**2, 2)
    pairs = lasting = (gap2 > _APART_RAD**2).astype(noise.dtype)
    if small:  # the paths of one cluster differ only in Doppler there, and all leave the rest of that cluster
        lasting = (gap2 - gap.doppler**2 > _APART_RAD**2).astype(noise.dtype)
    space = Wave.of(sampling, paths, Physics.plain(), False).factor()[0]
    gains = times(paths.gains, lax.rsqrt(power + tiny(power))[:, None])
    time, flat = (
        time_factor(sampling, paths, False)[:, None] * gains[:, :, None, None],
        residual.reshape(len(space), -1),
    )

    def shared(
        seen: Array,
        x: Array,
        count: Array,
        degree: int,
        sets: Array,
        share: float = 1.0,
        floor: Array = noise,
        pairs: Array = pairs,
    ) -> Array:
        rough, whole, freedom = _rough(seen, x, count, degree, sets)
        return _shared(rough, whole, share * freedom, weight, pairs, floor)

    antennas = by_tone = by_slot = no
    if recipe.antenna_gains:
        profiles = split(jnp.concatenate([time, 1j * time])).reshape(2 * _WITNESSES, -1)
        seen, alone = join(flat @ profiles.T) * space.conj(), power[0] > _ALONE * jnp.sum(table.power)
        antennas = _across_the_array(seen, weight, lasting, alone, noise * sampling.per_site)
    if recipe.filter or recipe.sample_offsets:
        real, imaginary = join((split(space).T @ flat).reshape(2, _WITNESSES, *residual.shape[1:]))
        seen = jnp.moveaxis(jnp.sum((real - 1j * imaginary) * time.conj(), 1), 0, 2)  # [slot, tone, path]
        counts, tones, slots, by_user = sampling.counts, sampling.tones, sampling.slots, sampling.pattern.cells.max(2)
        lever, degree = within_samples(sampling), min(_SMOOTH_DEGREE, len(slots) // 3)
        late, spread = jnp.sum(times(seen, lever[..., None]), 1), jnp.sum(counts * lever**2, 1)
        by_slot = shared(seen.sum(1), slots, counts.sum(1), degree, by_user)
        by_slot = (
            by_slot | shared(late.imag.astype(late.dtype), slots, spread, degree, by_user, 0.5)
        ) & recipe.sample_offsets

        # Under hopping, whatever differs between the samples would pass for steps in the filter.
        seen -= times(seen.sum(1, keepdims=True), (counts / (counts.sum(1, keepdims=True) + tiny(noise)))[..., None])
        seen -= times(
            1j * late.imag.astype(late.dtype)[:, None], (counts * lever / (spread[:, None] + tiny(noise)))[..., None]
        )
        # Unmodelled squint leaves a slight droop, so a smooth response has to be large.
        large = jnp.maximum(noise, _LEAST_DROOP * jnp.sum(power) * sampling.entries / sampling.tone_weight.sum())
        over_tones = partial(shared, seen.sum(0), tones, counts.sum(0), sets=sampling.tone_weight[None], pairs=lasting)
        by_tone = (over_tones(2) | over_tones(0, floor=large)) & recipe.filter & (fit.radio.effects.samples | ~by_slot)
        # A path that is split in two droops over the band, and a filter would keep the halves from merging.
        by_tone &= jnp.sum((gap2 < _SPLIT_RAD**2) & (power > 0)[None] & (power > 0)[:, None]) == jnp.sum(power > 0)
    return Effects(antennas, by_tone, by_slot)
