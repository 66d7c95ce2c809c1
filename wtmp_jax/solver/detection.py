"""Proposes new paths: the peaks of |aᴴr|² / ‖a‖² over the atoms a, for the residual r.

The search is separable. It takes the strongest delays, their strongest Doppler cells, and each cell's strongest
directions on the polar grid. Newton steps take those off the grid, and `lobes.py` then does so for delay and Doppler.
The cells are taken in batches, and past the first only as far as they stand out of the noise.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from .._numerics import (
    abs2,
    as_real,
    chunked,
    gram,
    highest,
    join,
    leading,
    length2,
    matmul,
    neighbour,
    outranked,
    phasor,
    times,
    tiny,
)
from .._stages import stage
from ..estimation.polar import PolarSearch
from ..estimation.refinement import sharpen
from ..model.lattice import Lattice
from ..model.sampling import Sampling
from ..model.terms import Terms
from ..model.wavefront import atoms
from .config import CONFIG
from .lobes import LOBES, Lobes, lobes_of
from .problem import Data, Problem
from .state import Fit
from .statistics import separation

_PEAKS, _NEWTON_STEPS = 2, 3  # directions a cell, and steps for each
_BATCH = 16  # cells


class Candidates(NamedTuple):
    terms: Terms
    energy: Float[Array, " candidate"]  # that each would explain; zero if it is to wait
    moves: Bool[Array, ""]  # they start as moving sources

    @classmethod
    def none(cls, problem: Problem, fit: Fit) -> "Candidates":
        count = min(CONFIG.cells, _delay_count(problem.band) * 2 * len(problem.sampling.slots)) * _PEAKS * LOBES
        terms = fit.hyper.mean.like(jnp.tile(fit.hyper.mean.values, (count, 1)))
        return cls(terms, jnp.zeros(count, terms.values.dtype), jnp.zeros((), bool))

    @property
    def clutter(self) -> Float[Array, ""]:
        """The energy that a whole crowd of candidates reaches: an ordered-statistic estimate of the residual's level.

        Rays that are still missing fill few of the residual's dimensions, so its mean power says little of them.
        """
        peaks = self.energy[::LOBES]
        return jnp.max(jnp.where(1 + jnp.sum(outranked(peaks), 1) >= CONFIG.crowd, peaks, 0))


def _delay_count(band: Lattice) -> int:
    return min(CONFIG.delays, band.size)


def _strong_delays(residual: Data, sampling: Sampling, band: Lattice) -> Float[Array, " delay"]:
    """Where the energy over all sites and slots peaks."""
    if len(sampling.tones) == 1:
        return jnp.zeros_like(sampling.tones)
    flat, by_fft = residual.reshape(-1, residual.shape[-1]), band.regular and band.size > 128
    step = 1 if by_fft else 2  # grid points in half a cell
    size = 2 * step * band.size
    if by_fft:
        energy = jnp.sum(abs2(jnp.fft.ifft(band.fill(join(flat)), size)), 0)
    else:
        (rr, ri), (ir, ii) = (jnp.split(half, 2, 1) for half in jnp.split(flat.T @ flat, 2))
        matched = phasor(sampling.tones[:, None] * np.arange(size, dtype=flat.dtype)[None] / size)
        energy = jnp.sum(matched.conj() * (lax.complex(rr + ii, ri - ir) @ matched), 0).real
    # Peaks come first; then every other half cell, for paths on the shoulder of a stronger one.
    around = energy[(np.arange(size)[None] + np.arange(-step - 1, step + 2)[:, None]) % size]
    peaks = (around[1:-1] >= around[:-2]) & (around[1:-1] > around[2:])
    shoulder, above = ~peaks.any(0) & (np.arange(size) % (2 * step) == 0), energy - jnp.min(energy)
    chosen = lax.top_k(jnp.where(peaks[step], above, jnp.where(shoulder, above / 4, -1)), _delay_count(band))[1]
    delays = chosen.astype(flat.dtype) / size
    return jnp.where(band.regular & (delays > 7 / 8), delays - 1, delays)  # early timing


def _strong_cells(
    residual: Data, sampling: Sampling, band: Lattice
) -> tuple[Array, Complex[Array, "cell channel site"], Int[Array, ""]]:
    """The delay of each, its snapshot, and how many stand out."""
    delays, slots = _strong_delays(residual, sampling, band), sampling.slots
    taps = residual.reshape(-1, residual.shape[-1]) @ as_real(phasor(sampling.tones[:, None] * delays[None]))
    taps = join(taps).reshape(*residual.shape[:3], -1).T.reshape(len(delays), len(slots), -1)
    steer = phasor(-np.fft.fftfreq(2 * len(slots)).astype(slots.dtype)[:, None] * slots[None])
    energy = jnp.sum((steer[None] @ gram(jnp.swapaxes(taps, 1, 2)).conj()) * steer.conj()[None], 2).real
    peak = energy >= jnp.maximum(neighbour(energy, 1), neighbour(energy, -1))
    # The energies of noise alone lie within twice √(2·ln cells) standard deviations of the lowest.
    lowest, span = jnp.min(energy), math.sqrt(8 * math.log(energy.size) / taps.shape[2])
    excess, index = lax.top_k(((energy - lowest) * jnp.where(peak, 1, 0.5)).ravel(), min(CONFIG.cells, energy.size))
    count = jnp.sum(excess > jnp.maximum(span * lowest, CONFIG.weakest_candidate / 2 * excess[0]))
    delay, doppler = jnp.divmod(index, len(steer))
    own = delay[:, None] == jnp.arange(len(delays), dtype=delay.dtype)[None]
    picker = jnp.where(own[:, :, None], steer[doppler][:, None], 0)
    snapshots = matmul(picker.reshape(len(delay), -1), taps.reshape(-1, taps.shape[2]))
    return delays[delay], snapshots.reshape(len(delay), residual.shape[1], -1), jnp.maximum(count, 1)


def _strong_atoms(search: PolarSearch, sampling: Sampling, snapshots: Array) -> tuple[Int[Array, "cell peak"], ...]:
    """The ring and the direction of the strongest atoms of each cell, each in a beam of its own."""
    power, scale = jax.vmap(search.power)(snapshots), sampling.resolution.cosines[None, None]
    best, peaks = jnp.where(search.visible[None], jnp.max(power, 1), -1), []
    for _ in range(_PEAKS):
        peaks.append(highest(best))
        gap = (search.directions[None] - search.directions[peaks[-1]][:, None]) * scale
        best = jnp.where(length2(gap) < CONFIG.resolution_rad**2, -1, best)
    direction = jnp.stack(peaks, 1)
    return jnp.argmax(power[np.arange(len(power))[:, None], :, direction], 2), direction


def _hosts(fit: Fit, sources: Array, delay: Array, sampling: Sampling) -> tuple[Array, Array, Array]:
    """Whether a known path lies in each beam, within the side lobes of its delay, and that path's delay and Doppler."""
    known, resolution = fit.table.terms, sampling.resolution
    gap2 = length2((sources[:, None, :-1] - known.cosines[None]) * resolution.cosines[None, None])
    near = jnp.abs(delay[:, None] - known.delay[None]) * resolution.delay < CONFIG.side_lobe_rad
    gap2 = jnp.where(fit.table.active[None] & near, gap2, jnp.inf)
    nearest = jnp.argmin(gap2, 1)
    return (jnp.min(gap2, 1) < 1) & sampling.pattern.irregular, known.delay[nearest], known.doppler[nearest]


def _overshadowed(
    terms: Terms, energy: Array, overlap2: Array, sampling: Sampling, wary: Array
) -> Bool[Array, " beam"]:
    """Whether a stronger candidate explains much of the same energy or, if `wary`, merely lies near."""
    gap, reach2 = separation(terms, terms, sampling), CONFIG.side_lobe_rad**2
    lobe = sampling.pattern.irregular & (gap.delay**2 < reach2)  # at any Doppler
    same_cell = gap.delay**2 + gap.doppler**2 < 2 * CONFIG.resolution_rad**2
    near = (length2(gap.cosines) < reach2) & (lobe | same_cell)
    return jnp.any(outranked(energy) & ((overlap2 * energy[None] > 0.1 * energy[:, None]) | (near & wary)), 1)


def _steering(sampling: Sampling, sources: Array) -> Complex[Array, "site beam"]:
    return times(atoms(sampling.aperture.points, sources), sampling.site_weight[:, None])


def _beams(problem: Problem, fit: Fit, residual: Data) -> tuple[Float[Array, "beam coordinate"], Lobes]:
    """The source of each beam, and its lobes. Those of cells that were not searched have no power."""
    sampling = problem.inliers(fit)
    delays, snapshots, count = _strong_cells(residual, sampling, problem.band)
    search, steps = PolarSearch(problem.grid, sampling.aperture, True), _NEWTON_STEPS * problem.uses("refinement")
    at_once = max(1, 2**16 // search.size // problem.channels)

    def of_cells(cells: Array) -> tuple[Array, Lobes]:
        ring, direction = chunked(partial(_strong_atoms, search, sampling), snapshots[cells], at_once)
        sources = search.source(ring.ravel(), direction.ravel())
        delay, x = (each[jnp.repeat(cells, _PEAKS)] for each in (delays, snapshots))
        blend = jnp.sum(x * _steering(sampling, sources).T.conj()[:, None], 2)  # the channels, as their best mixture
        blend = times(blend, lax.rsqrt(jnp.sum(abs2(blend), 1, keepdims=True) + tiny(blend))).conj()
        x = jnp.sum(x * blend[:, :, None], 1).T
        sources, _ = sharpen(sampling.aperture, sampling.site_weight, sources, x, steps)
        hosts = _hosts(fit, sources, delay, sampling)
        lobes = lobes_of(residual, sampling, _steering(sampling, sources), blend, delay, hosts)
        return jax.tree.map(lambda x: x.reshape(len(cells), _PEAKS, -1).T, (sources, lobes))  # type: ignore[no-any-return]

    found = leading(of_cells, jnp.arange(len(delays)), count, len(delays) if len(delays) % _BATCH else _BATCH)
    return jax.tree.map(lambda x: x.T.reshape(-1, len(x)), found)  # type: ignore[no-any-return]


@stage
def candidates(problem: Problem, fit: Fit, residual: Data) -> Candidates:
    """From the residual at the sites."""
    sampling, (table, hyper, _) = problem.inliers(fit), fit
    aperture, pattern, (sources, lobes) = sampling.aperture, sampling.pattern, _beams(problem, fit, residual)
    space = _steering(sampling, sources)
    heard = space if pattern.combiner is None else matmul(pattern.beams, space)
    spatial, norm2 = gram(heard), jnp.sum(abs2(heard), 0) + tiny(heard)
    energy = lobes.power / sampling.entries
    if pattern.combiner is not None:  # an atom that is hardly heard would blow the noise up
        energy *= jnp.minimum(pattern.rows.sum() / norm2, 100)[:, None]
    terms = hyper.mean.like(jnp.broadcast_to(hyper.mean.values, (*energy.shape, len(hyper.mean.values))))
    terms = terms.with_source(sources[:, None]).but(delay=lobes.delay, doppler=lobes.doppler)
    energy /= hyper.spectrum.at(terms)

    wary = table.size < CONFIG.few_paths * jnp.where(table.paths.nonstationary.any(), 2, 1)
    if CONFIG.is_small(aperture):  # every path is a neighbour there, and only the lobes of a pattern make false ones
        wary &= pattern.irregular
    overlap2 = lobes.coherence2(sampling) * abs2(spatial) / norm2[:, None] / norm2[None]
    kept = ~_overshadowed(terms.like(terms.values[:, 0]), energy[:, 0], overlap2, sampling, wary)
    high = (energy > CONFIG.high_lobe * energy[:, :1]) & (pattern.irregular | (np.arange(LOBES) == 0))[None]
    energy = jnp.where(kept[:, None] & high, energy, 0).ravel()
    return Candidates(terms.like(terms.values.reshape(len(energy), -1)), energy, hyper.moves & wary)
