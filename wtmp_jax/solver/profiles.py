"""Matches each path against the trial shapes of an effect from `model/effects`.

    explained = |Σ conj(trial)·y|² / Σ|trial|² - the same for the path's present profile

y is the path plus the residual around it, in bins along one axis of the array or over time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from .._numerics import TWO_PI, abs2, join, phasor, split, times, tiny
from ..model.effects import EFFECTS, Effect, index_of
from ..model.paths import array_profile, exponent, time_profile
from ..model.sampling import Sampling
from ..model.terms import Terms
from .config import CONFIG
from .state import Hyperparameters, Table

_BINS = 32  # along an axis of the array
_ABRUPT = 0.9  # of all the change in a profile


def _profile(effect: Effect, exponent: Array) -> Array:
    return phasor(exponent) if effect.phase else lax.complex(jnp.exp(exponent), 0 * exponent)


def _detrended(phases: Float[Array, "trial bin"], x: Float[Array, " bin"], bends: Array) -> tuple[Array, Array]:
    """Less the parabola in x that a path's own terms have taken up, or only the line. Also its [trial, 3] factors."""
    basis = jnp.stack([jnp.ones_like(x), x, jnp.where(bends, x**2, 0)])
    factors = phases @ jnp.linalg.pinv(basis)
    return phases - factors @ basis, factors


def _without_trend(
    effect: Effect, terms: Terms, axis: Int[Array, " path"], factors: Float[Array, "path 3"], sampling: Sampling
) -> Terms:
    """The terms once the effect holds that parabola itself."""
    _, tilt, bend = factors.T
    if effect.over == "time":
        return terms.but(doppler=terms.doppler - tilt, rate=terms.rate - 2 * bend)
    span, along = jnp.ptp(sampling.aperture.points, 0)[axis], axis[:, None] == jnp.arange(terms.dims)[None]
    cosines = terms.cosines - jnp.where(along, (tilt / span)[:, None], 0)
    slant = jnp.maximum(1 - jnp.sum(cosines**2, 1, where=along), 0.02)
    return terms.but(cosines=cosines, curvature=terms.curvature + 2 * bend / span**2 / slant)


def _doppler(series: Complex[Array, "slot path"], slots: Float[Array, " slot"]) -> Float[Array, " path"]:
    """From the mean step in phase, whatever the amplitude does. The weights are the best for a steady one."""
    weight = np.arange(1, len(slots), dtype=slots.dtype) * np.arange(1, len(slots), dtype=slots.dtype)[::-1]
    products = times(series[1:] * series[:-1].conj(), weight[:, None])
    size = jnp.abs(products)
    return jnp.angle(products.sum(0)) / TWO_PI * size.sum(0) / (jnp.diff(slots) @ size + tiny(size))


def _jumps(exponents: Float[Array, "profile slot path"], effect: Effect) -> Int[Array, "profile path"]:
    """The slot after which each profile jumps, or -1."""
    steps = jnp.abs(jnp.diff(exponents if effect.phase else jnp.exp(exponents), axis=1))
    return jnp.where(jnp.max(steps, 1) > _ABRUPT * steps.sum(1) + 1e-3, jnp.argmax(steps, 1), -1)


class Trial(NamedTuple):
    """The best one for each path."""

    effect: int  # its place in `EFFECTS`
    terms: Terms
    axis: Int[Array, " path"]
    scale: Complex[Array, " path"]  # of the gains
    explained: Float[Array, " path"]
    left: Float[Array, " path"]  # in the bins of that axis, less their noise
    jump: Int[Array, "2 path"] | None  # of an effect with events: in its profile, and in the present one

    @classmethod
    def best(
        cls, k: int, residual: Complex[Array, "point path"], sampling: Sampling, rows: Table, hyper: Hyperparameters
    ) -> "Trial":
        """The `residual` is demodulated by each path, and at the sites or the slots. White noise keeps its power."""
        effect, noise, real = EFFECTS[k], hyper.noise * rows.noise_ratio, hyper.noise.dtype
        if effect.over == "array":
            x, index = (np.arange(_BINS, dtype=real) + 0.5) / _BINS, jnp.minimum(sampling.places.T * _BINS, _BINS - 1)
            inside = index.astype(int)[:, None] == jnp.arange(_BINS)[None, :, None]
            bins, centred = jnp.where(inside, sampling.site_weight[None, None], 0), x - 0.5
            size = jnp.sqrt(rows.power * sampling.per_site)
            usable = jnp.asarray(np.array(sampling.aperture.extent) >= CONFIG.least_aperture)[:, None]
            if effect.crosses:  # two rays cannot imitate a region that has been shown already
                first = rows.effect_axis[None, :, index_of(effect.crosses)]
                usable = (first >= 0) & (first != jnp.arange(rows.dims, dtype=first.dtype)[:, None])
        else:
            x, centred = sampling.slots - sampling.first, sampling.slots
            bins, size, usable = (
                jnp.diag(jnp.sqrt(sampling.counts.sum(1)))[None],
                jnp.sqrt(rows.power),
                jnp.ones((1, 1), bool),
            )
        retuned, own = effect.over == "time" and not effect.phase, exponent(k, sampling, rows.paths)
        # The other amplitude effects of its kind are part of the matched filter.
        level = array_profile(sampling, rows.paths) if effect.over == "array" else time_profile(sampling, rows.paths)[0]
        others = jnp.exp(level if effect.phase else level - own)
        count = bins**2 @ others**2
        per_entry = 1 / (count + tiny(count))
        now = join(bins**2 @ split(times(_profile(effect, own), others**2)))
        whole = join(bins @ split(times(residual, others))) + times(now, size[None, None])
        held = jnp.sum(abs2(now) * per_entry, 1) + tiny(size)
        if retuned:  # a path that shows in a few samples has been given a poor Doppler
            doppler = _doppler(times(whole[0], 1 / (others + tiny(others))), centred)
            whole *= phasor(-centred[:, None] * doppler[None])[None]
        along = jnp.sum(times(now.conj() * whole, per_entry), 1)
        before, left = abs2(along) / held, whole - now * times(along, 1 / held)[:, None]

        trials = jnp.asarray(effect.trials_for(len(sampling.slots)), real)
        exponents = effect.exponent(x[None], *trials.T[:, :, None])
        if effect.phase:
            exponents, trend = _detrended(exponents, centred, hyper.has_rates | (effect.over == "array"))
        profiles = _profile(effect, exponents)
        match, norm = profiles.conj()[None] @ whole, abs2(profiles)[None] @ count + tiny(size)
        # Nothing speaks for an event after the last measured sample.
        instant = np.array([[each.instant for each in effect.parameters.values()]])
        later = instant & (trials != effect.off.astype(real)[None])
        later &= trials > sampling.slots[sampling.last] - sampling.first
        allowed = usable[:, None] & ~later.any(1)[None, :, None]
        gained = jnp.where(allowed, abs2(match) / norm - before[:, None], 0).reshape(-1, len(size))
        best, path = jnp.argmax(gained, 0), np.arange(len(size))
        (axis, trial), explained = jnp.divmod(best, len(trials)), jnp.max(gained, 0)
        there = jnp.sum(abs2(left) * per_entry - count * per_entry * noise[None, None], 1)[axis, path]
        scale = times(times(match, 1 / norm).reshape(-1, len(size))[best, path], 1 / (size + tiny(size)))
        terms = rows.terms.but(**dict(zip(effect.parameters, trials[trial].T, strict=True)))
        if retuned:
            terms = terms.but(doppler=terms.doppler + doppler)
        if effect.phase:
            terms, scale = _without_trend(effect, terms, axis, trend[trial], sampling), scale * phasor(-trend[trial, 0])
        jump = _jumps(jnp.stack([exponents[trial].T, own]), effect) if effect.has_events else None
        return cls(k, terms, axis, scale, explained, jnp.maximum(there - explained, 0), jump)

    def switched_on(self, rows: Table) -> Table:
        own = (np.arange(len(EFFECTS)) == self.effect)[None]
        axes = jnp.where(own, self.axis[:, None].astype(jnp.int32), rows.effect_axis)
        return rows.but(terms=self.terms, gains=rows.gains * self.scale[:, None], effect_axis=axes)
