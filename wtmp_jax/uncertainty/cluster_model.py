"""A Gaussian channel of clusters, each with a power P, a delay τ, a direction u, a Doppler ω and their spreads.

    E[h(t + Δ)·h(t)ᴴ] = Σ over clusters P·exp(j2πωΔ) / (1 + (πsΔ)²)² · mean over a few directions near u of a·aᴴ

The spread s of the Doppler has heavier tails than a Gaussian, as that of real clusters has. The atom a is a path's
factor over the array and the tones. The covariance is worked out in a few *beams*: the mixtures of atoms that hold the
signal. Angles, delays and Dopplers are here in radians of RMS phase over the measurements.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._numerics import TWO_PI, eps, gram, matmul, phasor, times, tiny
from ..model.sampling import Sampling
from ..model.terms import Terms
from ..model.wavefront import atoms

_FEWEST = 64  # clusters. Past that each path has one: more would blur a sparse channel.
_ATOMS = 384  # they serve only to find the beams
_SHARE = 0.2  # a path has clusters and atoms in proportion to this power of its own power...
_TRUST = 0.7  # ...and gives them this power of it, since paths that cancel have powers that mean little
_SCATTER = 0.04, 0.2, 0.12  # in delay, Doppler and angle, of those that share a path
_SPREADS = 0.25, 0.12  # usual in Doppler and in angle
_WIDTH, _OF_DOPPLER, _OF_SPREAD = 1.0, 3.0, 0.4  # of the priors: the last is in nepers, around the clusters' mean


class Clusters(NamedTuple):
    log_power: Float[Array, " cluster"]
    delay: Float[Array, " cluster"]
    doppler: Float[Array, " cluster"]
    cosines: Float[Array, "cluster axis"]
    log_spread: Float[Array, "cluster doppler_and_axis"]
    log_noise: Float[Array, " beam"]  # over the fit's: a beam may hold signal that no cluster has reached

    def widths(self) -> "Clusters":
        own = {"doppler": _OF_DOPPLER, "log_spread": _OF_SPREAD}
        return Clusters(*(jnp.full_like(x, own.get(name, _WIDTH)) for name, x in zip(self._fields, self, strict=True)))


def _shared_out(
    terms: Terms, power: Array, resolution: Terms, count: int, used: Array | int
) -> tuple[Array, Array, Array]:
    """The delay, Doppler and cosines [count, column] of so many points near the paths, their curvature and power.

    The strongest paths have one each in their own place. Only the first `used` points have power.
    """
    real, weight, row = power.dtype, power**_SHARE, np.arange(count)
    own = jnp.minimum(jnp.sum(power > 0), count)
    places = (row.astype(real) + 0.5 - own.astype(real)) / jnp.maximum(used - own, 1).astype(real) * jnp.sum(weight)
    drawn = jnp.minimum(jnp.searchsorted(jnp.cumsum(weight), places, method="compare_all"), len(weight) - 1)
    parent = jnp.where(row < own, jnp.argsort(-power)[np.minimum(row, len(power) - 1)], drawn.astype(int))
    scaled = terms.like(terms.values[parent] * resolution.values[None])
    scatter = jnp.array([*_SCATTER[:2], *[_SCATTER[2]] * terms.dims], real)
    draws = np.random.RandomState(0).standard_normal((count, len(scatter))).astype(real) * scatter[None]
    points = jnp.column_stack([scaled.delay, scaled.doppler, scaled.cosines]) + jnp.where(
        (row < own)[:, None], 0, draws
    )
    siblings = jnp.sum((parent[:, None] == parent[None]) & (row < used)[None], 1, real)
    shares = jnp.where(row < used, power[parent] ** _TRUST / siblings, 0)
    return points, terms.curvature[parent], shares / (jnp.sum(shares) + tiny(shares))


def _mixtures(products: Array, weight: Array, count: int) -> Complex[Array, "atom beam"]:
    """Those of the atoms that are orthonormal and span the most of them, each counted by its `weight`."""
    weighted = times(products, weight[:, None] * weight[None])
    basis = weighted[:, :: len(weight) // count][:, :count]
    basis = lax.fori_loop(0, 3, lambda _, basis: jnp.linalg.qr(matmul(weighted, basis))[0], basis)
    values, vectors = jnp.linalg.eigh(basis.conj().T @ matmul(weighted, basis))
    scale = jnp.where(values > 30 * eps(values) * values[-1], lax.rsqrt(jnp.abs(values) + tiny(values)), 0)
    return times(basis @ vectors, weight[:, None] * scale[None])


class ClusterModel(NamedTuple):
    points: Float[Array, "site axis"]
    tones: Float[Array, " tone"]
    unit: Float[Array, " column"]  # a radian of delay, of Doppler and of each cosine
    curvature: Float[Array, " cluster"]
    beams: Complex[Array, "tone site beam"]  # conjugated and scaled, so that they take an atom to at most unit norm
    start: Clusters
    active: Bool[Array, " cluster"]

    @classmethod
    def around(cls, terms: Terms, power: Array, sampling: Sampling, beams: int, room: int) -> "ClusterModel":
        """The clusters start near these paths. There may be `room` for more than the fewest."""
        points, tones, resolution = sampling.aperture.points, sampling.tones, sampling.resolution
        unit = jnp.concatenate([resolution.delay[None], resolution.doppler[None], resolution.cosines])
        unit = jnp.where(unit > 0, 1 / (unit + tiny(unit)), 0)
        found, curvature, share = _shared_out(terms, power, resolution, _ATOMS, _ATOMS)
        found *= unit[None]
        space = times(atoms(points, jnp.column_stack([found[:, 2:], curvature])), sampling.site_weight[:, None])
        band = times(phasor(-tones[:, None] * found[None, :, 0]), sampling.tone_weight[:, None])
        size = sampling.site_weight.sum() * sampling.tone_weight.sum()
        mixture = _mixtures(times(gram(space) * gram(band), 1 / size), share**0.5, beams)
        basis = matmul(band, (space.T[:, :, None] * times(mixture, 1 / size)[:, None]).reshape(_ATOMS, -1))

        count = max(room, _FEWEST)
        used = jnp.clip(jnp.sum(power > 0), _FEWEST, count)
        found, curvature, share = _shared_out(terms, power, resolution, count, used)
        spreads = jnp.log(jnp.array([_SPREADS[0], *[_SPREADS[1]] * terms.dims], unit.dtype))
        start = Clusters(
            jnp.log(share + tiny(share)),
            found[:, 0],
            found[:, 1],
            found[:, 2:],
            jnp.tile(spreads, (count, 1)),
            jnp.zeros(beams, unit.dtype),
        )
        basis = basis.conj().reshape(len(tones), -1, beams)
        return cls(points, tones, unit, curvature, basis, start, jnp.arange(count) < used)

    def space(self, clusters: Clusters) -> Complex[Array, "cluster direction site"]:
        """Each cluster has a few directions, with its mean and its spread along each axis."""
        count, dims = clusters.cosines.shape
        offsets = 2**0.5 * np.cos(np.pi * np.outer(np.arange(dims + 2) + 0.5, np.arange(dims) + 1) / (dims + 2))
        spread = jnp.exp(clusters.log_spread[:, None, 1:]) * offsets[None].astype(self.unit.dtype)
        cosines = (clusters.cosines[:, None] + spread).reshape(-1, dims) * self.unit[None, 2:]
        sources = jnp.column_stack([cosines, jnp.repeat(self.curvature, dims + 2)])
        return times(atoms(self.points, sources), (dims + 2) ** -0.5).T.reshape(count, dims + 2, -1)

    def band(self, clusters: Clusters, tones: Array) -> Complex[Array, "cluster tone"]:
        return phasor(-(clusters.delay * self.unit[0])[:, None] * tones[None])

    def in_beams(self, clusters: Clusters) -> Complex[Array, "cluster direction beam"]:
        taps = matmul(self.band(clusters, self.tones), self.beams.reshape(len(self.tones), -1))
        return self.space(clusters) @ taps.reshape(-1, *self.beams.shape[1:])

    def correlation(self, clusters: Clusters, lags: Float[Array, " lag"]) -> Complex[Array, "lag cluster"]:
        """Of each cluster's gain, with its power."""
        lags = lags[:, None] * self.unit[1]
        decay = 1 + (TWO_PI / 2 * jnp.exp(clusters.log_spread[None, :, 0]) * lags) ** 2
        return times(phasor(clusters.doppler[None] * lags), jnp.exp(clusters.log_power)[None] / decay**2)

    def log_prior(self, clusters: Clusters) -> Float[Array, ""]:
        """Clusters stay near their start, have like spreads, and favour the Dopplers that others have."""
        offsets = Clusters(*(x - y for x, y in zip(clusters, self.start, strict=True)))
        counts = self.active.astype(self.unit.dtype)
        common = counts @ offsets.log_spread / (counts.sum() + (_OF_SPREAD / _WIDTH) ** 2)
        offsets = offsets._replace(log_spread=offsets.log_spread - counts[:, None] * common[None])
        squares = sum(jnp.sum((x / width) ** 2) for x, width in zip(offsets, offsets.widths(), strict=True))
        cycles = (clusters.doppler[:, None] - clusters.doppler[None]) * self.unit[1]
        gap2 = ((cycles - jnp.round(cycles)) / self.unit[1]) ** 2
        others = jnp.where(self.active, jnp.exp(-gap2 / 2) @ counts - 0.9, 1)
        return jnp.sum(jnp.log(others)) - (squares + jnp.sum((common / _WIDTH) ** 2)) / 2


def covariances(correlation: Complex[Array, "lag cluster"], z: Complex[Array, "cluster direction beam"]) -> Array:
    """[lag, beam, beam]."""
    flat = z.reshape(-1, z.shape[2])
    left = jnp.repeat(correlation, z.shape[1], 1)[:, None] * flat.T[None]
    return matmul(left.reshape(-1, len(flat)), flat.conj()).reshape(len(correlation), *2 * z.shape[2:])
