"""Orthogonal matching pursuit for angles and distances (section III-A)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._numerics import abs2, cast, compiled, matmul, require, times, tiny
from ..model import Link, Sources
from ..model.aperture import Aperture
from ..model.link import aperture_of
from ..model.wavefront import atoms
from .history import normalised
from .noise import noise_power
from .polar import PolarGrid, PolarSearch
from .recording import Recording, checked
from .refinement import decaying_adam, descend, indispensable_energy, sharpen, unexplained
from .spherical import SphericalGrid, SphericalSearch

Grid = PolarGrid | SphericalGrid
_LEAST_SHARE = 1e-3  # weaker atoms are mostly what the grid leaves of stronger paths
_JOINT_STEPS = 40


class _Pursuit(NamedTuple):
    size: Array
    going: Array
    local: Array  # [path, dims + 1]
    basis: Array  # [path, site]: the chosen atoms, made orthonormal
    rows: Array  # [path, snapshot]: what each took from the data
    residual: Array
    power: Array  # the polar grid's scores for the residual


def _pursue(
    snapshots: Array, sites: Array, noise: Array, aperture: Aperture, grid: Grid, most: int, refined: bool
) -> Sources:
    """Each atom changes the residual by rank one, so the scores are updated by two more FFT searches."""
    explicit = SphericalSearch(grid, aperture) if isinstance(grid, SphericalGrid) else None
    search = PolarSearch(grid, aperture) if isinstance(grid, PolarGrid) else explicit.screen  # type: ignore[union-attr]
    width, most = snapshots.shape[1], min(most, len(snapshots))
    surprise = math.log(search.size) + 4  # the strongest noise atom stays below this tail of its gamma law
    least = jnp.maximum(
        noise * (width + math.sqrt(2 * width * surprise) + surprise), _LEAST_SHARE * jnp.sum(abs2(snapshots))
    )

    def add_atom(state: _Pursuit) -> _Pursuit:
        if explicit:
            local = explicit.strongest(state.power, state.residual)[None]
        else:
            local = search.source(*(index[None] for index in search.strongest(state.power)))
        if refined:
            along = atoms(aperture.points, local).conj().T @ state.residual
            local, _ = sharpen(aperture, sites, local, state.residual @ along.conj().T, 8)
        atom = times(atoms(aperture.points, local)[:, 0], sites)
        for _ in range(2):
            atom -= (state.basis.conj() @ atom) @ state.basis
        atom = times(atom, lax.rsqrt(jnp.sum(abs2(atom)) + tiny(atom)))
        row = atom.conj() @ state.residual
        energy = jnp.sum(abs2(row))
        own, shared = search.correlate(jnp.stack([atom, state.residual @ row.conj()]))
        going = energy > least
        return _Pursuit(
            jnp.where(going, state.size + 1, state.size),
            going,
            state.local.at[state.size].set(local[0]),
            state.basis.at[state.size].set(atom),
            state.rows.at[state.size].set(row),
            state.residual - atom[:, None] * row[None],
            state.power + energy * abs2(own) - 2 * (shared * own.conj()).real,
        )

    start = _Pursuit(
        jnp.zeros((), int),
        jnp.ones((), bool),
        jnp.zeros((most, aperture.dims + 1), sites.dtype),
        jnp.zeros((most, len(sites)), snapshots.dtype),
        jnp.zeros((most, width), snapshots.dtype),
        snapshots,
        search.power(snapshots.T),
    )
    found = lax.while_loop(lambda state: state.going & (state.size < most), add_atom, start)
    local, active = found.local, jnp.arange(most) < found.size
    if refined:
        if width > most:  # the paths live in the span of these rows, so fewer snapshots hold the same
            snapshots = matmul(snapshots, jnp.linalg.qr(found.rows.conj().T)[0])

        def loss(sources: Array) -> Array:
            return unexplained(aperture.points, sites, sources, active, snapshots)

        local = aperture.unwrap(descend(loss, local, aperture, decaying_adam(_JOINT_STEPS), _JOINT_STEPS)[0])
        needed = indispensable_energy(aperture.points, sites, local, active, snapshots) > least / 4
        active &= needed | (jnp.arange(most) == 0)
    return aperture.sources(jnp.where(active[:, None], local, 0), active)


def _estimate(h: ArrayLike, link: Link, grid: Grid | None, most: int, refined: bool, one_snapshot: bool) -> Sources:
    require(most >= 1, f"max_paths must be at least 1, not {most}")
    h = lax.stop_gradient(normalised(checked(h, link))[0])
    link = lax.stop_gradient(cast(link, h.dtype))
    recording = Recording.of(h, link)
    snapshots = recording.data[:, 0, -1, jnp.argmax(recording.tones), None] if one_snapshot else recording.snapshots
    return _pursue(
        snapshots, recording.sites, noise_power(h, link), aperture_of(link), grid or PolarGrid(), most, refined
    )


@compiled
def omp(h: ArrayLike, link: Link, *, grid: Grid | None = None, max_paths: int = 64, refined: bool = False) -> Sources:
    """OMP as printed: on the first subcarrier of the last sample. Otherwise as `somp`."""
    return _estimate(h, link, grid, max_paths, refined, one_snapshot=True)


@compiled
def somp(h: ArrayLike, link: Link, *, grid: Grid | None = None, max_paths: int = 64, refined: bool = False) -> Sources:
    """Simultaneous OMP over every sample, user antenna and subcarrier of h[time, ue, bs, subcarrier].

    Atoms come in the order found. The pursuit ends at the first that noise could explain, or that holds
    under 0.1% of the energy. `refined` moves each atom off the grid as it is found, and all together at
    the end, so that one path takes one atom. The result is a choice among atoms and has no gradient.
    """
    return _estimate(h, link, grid, max_paths, refined, one_snapshot=False)
