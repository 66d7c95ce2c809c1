"""Forecasts from the statistics of clusters, where a small array cannot tell their rays apart.

A fit of paths is then one guess among many that explain the history equally well. Here the channel is Gaussian
instead: a sum of *atoms*, each with a direction and a delay near those of a path, and with a Doppler spectrum. The
spectra are learned by raising the evidence, and atoms that look alike share them, as the rays of a cluster do.
The forecast is the posterior mean. Sums run over a few *beams*: the mixtures of atoms that hold the signal.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Complex, Float

from .._numerics import abs2, cholesky, eps, gram, join, matmul, phasor, split, times, tiny
from .._stages import stage
from ..model.sampling import Sampling
from ..model.wavefront import atoms
from ..solver.problem import Problem
from ..solver.result import Solution
from ..solver.state import Table

_NEWEST = 24  # samples are used: the work grows with the cube of their number
_ATOMS, _MOST_BEAMS, _UNKNOWNS = 384, 48, 384  # the last is beams times samples
_DOPPLERS = 6  # grid points in a bin of the history's DFT

# These were chosen on CDL-A and CDL-C. Halving or doubling any one of them moves the error by a few percent.
_SHARE = 0.3  # a path has atoms in proportion to this power of its own power
_DELAY_RAD, _ANGLE_RAD = 0.06, 0.1  # how far they are scattered, in RMS phase
_POOLED, _BLUR_BINS, _ALIKE = 0.5, 0.15, 16  # the share of a spectrum from its neighbours, in Doppler and in likeness
_ROUNDS, _STRIDE = 9, 1.6  # a step is the plain fixed-point step to this power
_NOISIER = 2.0  # the noise is taken to be so much stronger, for what lies between the atoms
_MEMORY = 0.5  # the forecast is a mean over the rounds, in which each counts so much less than the next


class Diffuse(NamedTuple):
    h: Complex[Array, "time ue bs tone"]  # at unit power
    variance: Float[Array, " time"]  # of the posterior, per entry. It takes the learned spectra for the truth.


class _Atoms(NamedTuple):
    space: Complex[Array, "site atom"]
    delay: Float[Array, " atom"]
    power: Float[Array, " atom"]

    @classmethod
    def around(cls, table: Table, sampling: Sampling) -> "_Atoms":
        """Each path has its first atom in its own place."""
        terms, real, resolution = table.terms, table.power.dtype, sampling.resolution
        weight = jnp.where(table.active, (table.power + tiny(table.power)) ** _SHARE, 0)
        places = (np.arange(_ATOMS, dtype=real) + 0.5) / _ATOMS * jnp.sum(weight)
        parent = jnp.minimum(jnp.searchsorted(jnp.cumsum(weight), places, method="compare_all"), len(weight) - 1)
        normal = np.random.RandomState(0).standard_normal((_ATOMS, terms.dims + 1)).astype(real)
        draws = jnp.where((parent == jnp.roll(parent, 1))[:, None], normal, 0)
        by_delay, by_angle = (jnp.where(x > 0, 1 / (x + tiny(x)), 0) for x in (resolution.delay, resolution.cosines))
        source = terms.source[parent] + jnp.pad(_ANGLE_RAD * draws[:, 1:] * by_angle[None], [(0, 0), (0, 1)])
        siblings = jnp.sum(parent[:, None] == parent[None], 1, real)
        return cls(
            atoms(sampling.aperture.points, source),
            terms.delay[parent] + _DELAY_RAD * draws[:, 0] * by_delay,
            table.power[parent] / table.channels / siblings,
        )

    def band(self, tones: Array) -> Complex[Array, "tone atom"]:
        return phasor(-tones[:, None] * self.delay[None])

    def summed(self, series: Complex[Array, "atom channel slot"], tones: Array) -> Array:
        """[site, channel, slot, tone]."""
        weights = self.space[:, None] * series.reshape(_ATOMS, -1).T[None]
        return matmul(weights.reshape(-1, _ATOMS), self.band(tones).T).reshape(len(weights), *series.shape[1:], -1)


def _beams(products: Array, weight: Array, count: int) -> Complex[Array, "atom beam"]:
    """The mixtures of atoms that are orthonormal and span the most of them, each counted by its `weight`."""
    weighted = times(products, weight[:, None] * weight[None])
    basis = weighted[:, :: len(weight) // count][:, :count]
    basis = lax.fori_loop(0, 3, lambda _, basis: jnp.linalg.qr(matmul(weighted, basis))[0], basis)
    values, vectors = jnp.linalg.eigh(basis.conj().T @ matmul(weighted, basis))
    scale = jnp.where(values > 30 * eps(values) * values[-1], lax.rsqrt(jnp.abs(values) + tiny(values)), 0)
    return times(basis @ vectors, weight[:, None] * scale[None])


class _Process(NamedTuple):
    """The history in the beams, as one vector in the order [slot, beam], and what ties it to the spectra."""

    atoms: Complex[Array, "beam atom"]
    outer: Complex[Array, "atom beam_beam"]
    waves: Complex[Array, "slot doppler"]
    live: Float[Array, " slot_beam"]

    def covariances(self, by_slot: Complex[Array, "atom slot"]) -> Complex[Array, "slot beam beam"]:
        return matmul(by_slot.T, self.outer).reshape(-1, len(self.atoms), len(self.atoms))

    def whiteners(self, powers: Float[Array, "atom doppler"], noise: Float[Array, " half"]) -> Array:
        """For each noise, the inverse Cholesky factor of the history's covariance, which is Toeplitz by blocks."""
        live, slots = self.live, np.arange(len(self.waves))
        by_lag = self.covariances(join(powers @ split(self.waves.T)))
        by_lag = jnp.concatenate([jnp.swapaxes(by_lag[:0:-1], 1, 2).conj(), by_lag])
        covariance = by_lag[np.subtract.outer(slots, slots) + slots[-1]].transpose(0, 2, 1, 3).reshape(len(live), -1)
        covariance = times(covariance, live[:, None] * live[None])

        def inverted(noise: Array) -> Array:
            def factorised(more: Array | float) -> Array:
                return cholesky(covariance + jnp.diag(noise + (1 - live) + more).astype(covariance.dtype))

            # A spectrum can grow so sharp that the noise is lost in its rounding.
            factor, rounding = factorised(0.0), len(live) * eps(noise) * jnp.diag(covariance).real
            factor = lax.cond(jnp.isfinite(factor[-1, -1]), lambda: factor, lambda: factorised(rounding))
            return solve_triangular(factor, jnp.diag(live).astype(covariance.dtype), lower=True)

        return lax.map(inverted, noise)

    def match(self, whitener: Array, y: Array) -> Complex[Array, "atom doppler channel"]:
        """aᴴC⁻¹y, for each atom a at each Doppler."""
        solved = ((whitener @ y).conj().T @ whitener).conj().reshape(-1, len(self.waves), len(self.atoms))
        by_doppler = (self.waves.conj().T[None] @ solved).reshape(-1, len(self.atoms))
        return matmul(by_doppler, self.atoms.conj()).reshape(len(solved), -1, _ATOMS).T

    def room(self, whiteners: Array) -> Float[Array, "atom doppler"]:
        """The mean of aᴴC⁻¹a: what the square of the match would be if the spectra were right."""
        slots, beams = np.arange(len(self.waves)), len(self.atoms)
        inverse = times(gram(jnp.concatenate(whiteners)), jnp.asarray(1 / len(whiteners), self.live.dtype))
        blocks = inverse.reshape(2 * (len(slots), beams)).transpose(0, 2, 1, 3).reshape(-1, beams**2)
        diagonals = (np.subtract.outer(slots, slots).ravel() == slots[:, None]) * np.where(slots, 2, 1)[:, None]
        by_lag = matmul(join(diagonals.astype(self.live.dtype) @ split(blocks)), self.outer.conj().T)
        return jnp.maximum(split(by_lag.T) @ split(self.waves.T).T, 0)

    def variance(self, powers: Array, whitener: Array, later: Complex[Array, "time doppler"], turn: Array) -> Array:
        """[time], on tones where each atom has so much more phase."""

        def explained(wave: Array) -> Array:
            cross = self.covariances(join(powers @ split((wave[None] * self.waves.conj()).T)) * turn[:, None])
            return jnp.sum(abs2(matmul(whitener, jnp.swapaxes(cross, 1, 2).reshape(len(whitener), -1).conj())))

        return jnp.maximum(powers.sum(1) @ abs2(self.atoms).sum(0) - lax.map(explained, later), 0)


class _Halves(NamedTuple):
    """The channels as uncorrelated mixtures, in a weak and a strong half that are brought to one power.

    Two slants mostly see the same wave. Their difference is a second look at the spectra, which would else drown.
    """

    y: Complex[Array, "half slot_beam mixture"]
    noise: Float[Array, " half"]
    back: Complex[Array, "channel channel"]

    @classmethod
    def of(cls, y: Complex[Array, "slot_beam channel"], noise: Array, least: Array) -> "_Halves":
        """An odd number of channels stays in one piece."""
        count = 2 - y.shape[1] % 2
        values, vectors = jnp.linalg.eigh(gram(lax.stop_gradient(y)))
        power = jnp.maximum(values - len(y) * noise, 0.01 * values[-1] + tiny(values)).reshape(count, -1).mean(1)
        power /= power.mean()
        size = jnp.repeat(jnp.sqrt(power), len(values) // count)[None]
        y = (y @ times(vectors, 1 / size)).reshape(len(y), count, -1).swapaxes(0, 1)
        return cls(y, _NOISIER * jnp.maximum(noise / power, least), times(vectors, size).conj().T)


def _learned(process: _Process, halves: _Halves, power: Array, likeness: Array) -> tuple[Array, Array, Array]:
    """The posterior mean [atom, doppler, channel], and the last prior powers with the strong half's whitener."""
    count, kin = process.waves.shape[1], likeness**_ALIKE
    gap = (np.subtract.outer(np.arange(count), np.arange(count)) + count // 2) % count - count // 2
    blur = np.exp(-((gap / _DOPPLERS / _BLUR_BINS) ** 2) / 2).astype(power.dtype)
    kin /= kin.sum(1, keepdims=True) + tiny(kin)

    def pooled(x: Array, kin: Array) -> Array:
        return (1 - _POOLED) * x + _POOLED * kin @ x @ (blur / blur.sum(1, keepdims=True))

    def one_round(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        spectra, mean = state[:2]
        powers = pooled(spectra, kin.T)
        whiteners = process.whiteners(powers, halves.noise)
        match, room = jnp.concatenate(list(map(process.match, whiteners, halves.y)), 2), process.room(whiteners)
        ratio = pooled(jnp.mean(abs2(lax.stop_gradient(match)), 2), kin) / (pooled(room, kin) + tiny(room))
        spectra *= jnp.minimum(ratio, 100) ** _STRIDE
        spectra += 1e-6 * spectra.mean(1, keepdims=True)  # so that no Doppler is ruled out for good
        return spectra, _MEMORY * mean + (1 - _MEMORY) * times(match, powers[..., None]), powers, whiteners[-1]

    flat, back = jnp.repeat(power[:, None] / count, count, 1), halves.back
    start = flat, jnp.zeros((*flat.shape, len(back)), back.dtype), flat, jnp.zeros(2 * process.live.shape, back.dtype)
    _, mean, powers, whitener = lax.fori_loop(0, _ROUNDS, one_round, start)
    return mean @ back / (1 - _MEMORY**_ROUNDS), powers, whitener


@stage
def diffuse(problem: Problem, solution: Solution, ahead_s: Array, tones: Array | None) -> Diffuse:
    """For a `complete` sampling. Only the data have a derivative, with the spectra taken as given."""
    solution, ahead_s, tones = lax.stop_gradient((solution, ahead_s, tones))
    fit, sampling, own = solution.fit, solution.sampling, solution.link.band.tones
    found, samples, real = _Atoms.around(fit.table, sampling), min(len(sampling.slots), _NEWEST), sampling.slots.dtype
    beams, size = min(_UNKNOWNS // samples, _MOST_BEAMS), sampling.site_weight.sum() * sampling.tone_weight.sum()
    space = times(found.space, sampling.site_weight[:, None])
    band = times(found.band(sampling.tones), sampling.tone_weight[:, None])
    products = times(gram(space) * gram(band), 1 / size)
    mixture = _beams(products, found.power**0.25, beams)
    taps = matmul(join(problem.unclipped().equalised(fit.radio)[:, :, -samples:]).reshape(-1, len(band)), band.conj())
    y = jnp.sum(taps.reshape(len(space), -1, _ATOMS) * space.conj()[:, None], 0) @ times(mixture.conj(), 1 / size)
    y, z = y.reshape(-1, samples * beams).T, mixture.conj().T @ products

    dopplers = np.arange(_DOPPLERS * samples, dtype=real) / (_DOPPLERS * samples)
    process = _Process(
        z,
        (z[:, None] * z.conj()[None]).reshape(-1, _ATOMS).T,
        phasor(np.arange(samples, dtype=real)[:, None] * dopplers[None]),
        jnp.repeat(sampling.slot_weight[-samples:], beams),
    )
    halves = _Halves.of(y, fit.hyper.noise / size, samples * eps(size) * jnp.sum(found.power))
    mean, powers, whitener = _learned(process, halves, found.power, abs2(products))

    tones = own if tones is None else tones
    later = phasor((sampling.after(ahead_s) - sampling.slots[-samples])[:, None] * dopplers[None])
    future = solution.through_radio(found.summed(jnp.einsum("agc,tg->act", mean, later), tones), tones)
    variance = process.variance(powers, whitener, later, found.band(jnp.mean(tones - own)[None])[0])
    fine = jnp.isfinite(lax.stop_gradient(jnp.sum(abs2(future))) + jnp.sum(variance))
    return Diffuse(jnp.where(fine, future, 0), jnp.where(fine, variance, jnp.inf))
