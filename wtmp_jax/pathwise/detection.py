"""Proposes new paths from the residual: pursuit on the polar grid, refinement, and a pencil per path."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import abs2, chunked, gram, highest, join, length2, matmul, phasor, times, tiny
from ..estimation.pencil import matrix_pencil
from ..estimation.polar import PolarSearch
from ..estimation.refinement import sharpen
from ..model.lattice import Lattice
from ..model.sampling import Sampling
from ..model.terms import Terms
from ..model.wavefront import atoms
from .groups import separation
from .relocation import LOBES, relocated
from .settings import Recipe
from .state import Fit

_DELAYS, _CELLS, _PEAKS = 16, 48, 2  # delays screened; their delay-Doppler cells searched; directions a cell
_SHARPEN_STEPS = 3
_SAME_BEAM, _OWN_BEAM = 1.0, 3.0  # radians of RMS phase
_HIGH_LOBE = 0.65  # of the energy of its peak, from which a side lobe is tried beside it
_NEAR_LOBE = 15.0  # radians of RMS phase in delay within which hopping makes side lobes
_FAINTEST = 100.0  # the most by which the energy of an atom that a combiner hardly hears is scaled up
_NEAR_BEAM, _NEAR_CELL = 14.0, 4.0  # radians of RMS phase within which motion or a shade makes false neighbours


def _strong_delays(residual: Array, sampling: Sampling, band: Lattice) -> Array:
    """The delays at which the energy over all sites and slots peaks."""
    if len(sampling.tones) == 1:
        return jnp.zeros_like(sampling.tones)
    size, flat = 4 * band.size, residual.reshape(-1, residual.shape[-1])
    delays = jnp.arange(size, dtype=flat.dtype) / size
    if band.regular and band.size > 128:
        spectrum = jnp.sum(abs2(jnp.fft.ifft(band.fill(join(flat)), size // 2)), 0)
        energy, delays = spectrum, delays[::2]
    else:
        (rr, ri), (ir, ii) = (jnp.split(half, 2, 1) for half in jnp.split(flat.T @ flat, 2))
        matched = phasor(sampling.tones[:, None] * delays[None])
        energy = jnp.sum(matched.conj() * (lax.complex(rr + ii, ri - ir) @ matched), 0).real
    step = len(delays) // (2 * band.size)
    # Peaks come first; then every other half cell, for paths on the shoulder of a stronger one.
    peak = (energy >= jnp.roll(energy, 1)) & (energy > jnp.roll(energy, -1))
    near = jnp.asarray(sum(jnp.roll(peak, shift).astype(int) for shift in range(-step, step + 1))) > 0
    shoulder = ~near & (jnp.arange(len(delays)) % (2 * step) == 0)
    above = energy - jnp.min(energy)
    chosen = lax.top_k(jnp.where(peak, above, jnp.where(shoulder, above / 4, -1)), min(_DELAYS, band.size))[1]
    return delays[chosen] - jnp.where(band.regular & (delays[chosen] > 7 / 8), 1, 0).astype(
        delays.dtype
    )  # early timing


def _cells(residual: Array, sampling: Sampling, band: Lattice) -> tuple[Array, Array, Array, Array, Array]:
    """The strongest cells' delays, Dopplers and snapshots; the time series of the delays; and each cell's series."""
    delays, slots = _strong_delays(residual, sampling, band), sampling.slots
    matched = phasor(delays[:, None] * sampling.tones[None])
    real = jnp.block([[matched.real, -matched.imag], [matched.imag, matched.real]])
    taps = real @ residual.transpose(2, 1, 0, 3).reshape(-1, residual.shape[-1]).T
    taps = lax.complex(*jnp.split(taps, 2)).reshape(len(delays), len(slots), -1)
    dopplers = jnp.asarray(np.fft.fftfreq(2 * len(slots)), slots.dtype)
    steer = phasor(-dopplers[:, None] * slots[None])
    covariance = gram(jnp.swapaxes(taps, 1, 2)).conj()
    energy = jnp.sum((steer[None] @ covariance) * steer.conj()[None], 2).real
    floor = jnp.min(energy)
    energy = floor + (energy - floor) * jnp.where(
        energy >= jnp.maximum(jnp.roll(energy, 1, 1), jnp.roll(energy, -1, 1)), 1, 0.5
    )
    delay, doppler = jnp.divmod(lax.top_k(energy.ravel(), min(_CELLS, energy.size))[1], len(dopplers))
    picker = jnp.where(
        (delay[:, None] == jnp.arange(len(delays), dtype=delay.dtype)[None])[:, :, None], steer[doppler][:, None], 0
    )
    snapshots = matmul(picker.reshape(len(delay), -1), taps.reshape(-1, taps.shape[2]))
    return delays[delay], dopplers[doppler], snapshots.reshape(len(delay), residual.shape[1], -1), taps, delay


def _strong_atoms(search: PolarSearch, sampling: Sampling, snapshots: Array) -> tuple[Array, Array]:
    """The ring and the direction [cell, peak] of the strongest atoms of each cell, each in a beam of its own."""
    power, scale = jax.vmap(search.power)(snapshots), sampling.resolution.cosines[None, None]
    best, peaks = jnp.where(search.visible[None], jnp.max(power, 1), -1), []
    for _ in range(_PEAKS):
        peaks.append(highest(best))
        gap = (search.directions[None] - search.directions[peaks[-1]][:, None]) * scale
        best = jnp.where(length2(gap) < _OWN_BEAM**2, -1, best)
    direction = jnp.stack(peaks, 1)
    return jnp.argmax(power[np.arange(len(power))[:, None], :, direction], 2), direction


def _copies(sampling: Sampling, recipe: Recipe) -> int:
    """The candidates that each peak gives."""
    return LOBES if recipe.pencil and len(sampling.slots) >= 5 else 1


def most_proposals(sampling: Sampling, band: Lattice, recipe: Recipe) -> int:
    delays = 1 if len(sampling.tones) == 1 else min(_DELAYS, band.size)
    return min(_CELLS, delays * 2 * len(sampling.slots)) * _PEAKS * _copies(sampling, recipe)


def propose(
    residual: Array,
    sampling: Sampling,
    band: Lattice,
    search: PolarSearch,
    fit: Fit,
    wary: Array,
    recipe: Recipe,
    irregular: bool,
) -> tuple[Terms, Array]:
    """Candidate paths, and the energy that each would explain.

    That is zero for echoes of a stronger candidate and, if `wary`, for its neighbours too. `irregular` is false if
    the pattern is known not to be.
    """
    aperture, (table, beliefs, _) = sampling.aperture, fit
    delay, doppler, snapshots, taps, tap = _cells(residual, sampling, band)
    at_once = max(1, 2**16 // search.size // snapshots.shape[1])
    ring, direction = chunked(partial(_strong_atoms, search, sampling), snapshots, at_once)
    cell, sources = np.tile(np.arange(len(delay)), _PEAKS), search.source(ring.T.ravel(), direction.T.ravel())

    def steering(sources: Array) -> Array:
        return times(atoms(aperture.points, sources), sampling.site_weight[:, None])

    def temporal(doppler: Array) -> Array:
        return times(phasor(sampling.slots[:, None] * doppler[None]), sampling.slot_weight[:, None])

    x = snapshots[cell]
    blend = jnp.sum(x * steering(sources).T.conj()[:, None], 2)
    blend = times(blend, lax.rsqrt(jnp.sum(abs2(blend), 1, keepdims=True) + tiny(blend))).conj()
    x = jnp.sum(x * blend[:, :, None], 1).T
    sources, match = sharpen(aperture, sampling.site_weight, sources, x, _SHARPEN_STEPS if recipe.refinement else 0)
    delay, doppler, space = delay[cell], doppler[cell], steering(sources)
    spatial, usual = gram(space), sampling.site_weight.sum()
    if (pattern := sampling.pattern).combiner is not None:  # each atom then has its own norm
        spatial, usual = gram(matmul(pattern.beams, space)), pattern.rows.sum()

    copies = _copies(sampling, recipe)

    def on_the_grid() -> tuple[Array, Array, Array, Array]:
        dopplers, matches = doppler, match
        if copies > 1:
            # De-mix each candidate's time series. The pencil puts its Doppler off the grid, and splits it in two.
            beams = matmul(taps.reshape(-1, len(space)), space.conj()).reshape(*taps.shape[:2], -1, len(cell))
            series = jnp.sum(beams[tap[cell], :, :, np.arange(len(cell))] * blend[:, None], 2)
            level = beliefs.noise * sampling.entries / jnp.maximum(sampling.slot_weight.sum(), 1)
            tones = matrix_pencil(series, level, max_poles=2)
            dopplers = jnp.concatenate([doppler, jnp.where(tones.active, tones.frequency, doppler[:, None]).T.ravel()])
            matches = jnp.sum(jnp.tile(series, (3, 1)).T * temporal(dopplers).conj(), 0)
        spectral = gram(times(phasor(-sampling.tones[:, None] * delay[None]), sampling.tone_weight[:, None]))
        size = jnp.maximum(sampling.slot_weight.sum() * sampling.tone_weight.sum(), 1)
        overlap2 = abs2(gram(temporal(dopplers)) * jnp.tile(spectral, (copies, copies))) / size**2
        return jnp.tile(delay, copies), dopplers, abs2(matches), overlap2

    def off_the_grid() -> tuple[Array, Array, Array, Array]:
        known, resolution = table.terms, sampling.resolution
        gap2 = length2((sources[:, None, :-1] - known.cosines[None]) * resolution.cosines[None, None])
        near = table.active[None] & (jnp.abs(delay[:, None] - known.delay[None]) * resolution.delay < _NEAR_LOBE)
        gap2 = jnp.where(near, gap2, jnp.inf)
        nearest = jnp.argmin(gap2, 1)
        host = jnp.min(gap2, 1) < _SAME_BEAM**2, known.delay[nearest], known.doppler[nearest]
        delays, dopplers, power, overlap2 = relocated(residual, sampling, space, blend, delay, host)
        return (
            delays[:copies].ravel(),
            dopplers[:copies].ravel(),
            power[:copies].ravel(),
            jnp.pad(overlap2, (0, (copies - 1) * len(delay))),
        )

    delays, dopplers, power, overlap2 = (
        lax.cond(sampling.pattern.irregular, off_the_grid, on_the_grid) if irregular else on_the_grid()
    )
    terms = beliefs.mean.like(jnp.tile(beliefs.mean.values, (len(delays), 1)))
    terms = terms.with_source(jnp.tile(sources, (copies, 1))).but(delay=delays, doppler=dopplers)
    norm2 = jnp.diag(spatial).real + tiny(power)
    overlap2 *= jnp.tile(abs2(spatial) / norm2[:, None] / norm2[None], (copies, copies))
    energy = power / sampling.entries * jnp.tile(jnp.minimum(usual / norm2, _FAINTEST), copies)
    lobe = sampling.pattern.irregular & (jnp.arange(len(energy)) >= len(delay))
    kept = ~_overshadowed(terms, jnp.where(lobe, 0, energy), overlap2, sampling, wary)
    with_its_peak = jnp.tile(kept[: len(delay)], copies) & (
        energy > _HIGH_LOBE * jnp.tile(energy[: len(delay)], copies)
    )
    return terms, jnp.where(jnp.where(lobe, with_its_peak, kept), energy, 0)


def _overshadowed(terms: Terms, energy: Array, overlap2: Array, sampling: Sampling, wary: Array) -> Array:
    gap, order = separation(terms, terms, sampling), jnp.argsort(jnp.argsort(-energy))
    lobe = sampling.pattern.irregular & (gap.delay**2 < _NEAR_LOBE**2)  # at any Doppler
    near = (length2(gap.cosines) < _NEAR_BEAM**2) & (lobe | (gap.delay**2 + gap.doppler**2 < _NEAR_CELL**2))
    echo = overlap2 * energy[None] > 0.1 * energy[:, None]
    return jnp.any((order[None] < order[:, None]) & (echo | (near & wary)), 1)
