"""Explicit (θ, φ, r) grids, as the paper prints them, searched without ever holding the dictionary."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from .._numerics import abs2, matmul, require
from ..model.aperture import Aperture
from ..model.wavefront import atoms, unit_vector
from .polar import PolarGrid, PolarSearch

_RUN = 12  # distances of one direction that are screened together
_BATCH = 32  # runs scored exactly at a time
_MARGIN = 1.3  # more than an atom can lose by falling between the points of the screen


def _values(name: str, values: ArrayLike) -> tuple[float, ...]:
    array = np.atleast_1d(np.asarray(values, float))
    require(array.ndim == 1 and array.size and not np.isnan(array).any(), f"{name} must be a list of numbers")
    return tuple(array.tolist())


class SphericalGrid(eqx.Module):
    """Every combination of the given zeniths θ, azimuths φ and distances r.

    With `screen`, an FFT over a fine polar grid bounds the score of each atom, and atoms are scored
    exactly, best bound first, until no bound is above the best score. Without it, or for an array on
    no lattice, all atoms are scored, a batch at a time.
    """

    zenith_deg: tuple[float, ...] = eqx.field(static=True)
    azimuth_deg: tuple[float, ...] = eqx.field(static=True)
    distance_m: tuple[float, ...] = eqx.field(static=True)
    screen: bool = eqx.field(static=True)

    def __init__(
        self, zenith_deg: ArrayLike, azimuth_deg: ArrayLike, distance_m: ArrayLike, screen: bool = True
    ) -> None:
        self.zenith_deg, self.azimuth_deg = _values("zenith_deg", zenith_deg), _values("azimuth_deg", azimuth_deg)
        self.distance_m, self.screen = tuple(sorted(_values("distance_m", distance_m))), screen
        require(self.distance_m[0] > 0, "distance_m must be positive")

    @classmethod
    def paper(cls) -> "SphericalGrid":
        """The paper's 30 × 900 × 360 points, over the front half space and the Fresnel region."""
        return cls(np.arange(3, 180, 6), np.arange(-449.5, 450) / 5, np.linspace(6.9, 252, 360))


class SphericalSearch(eqx.Module):
    """An explicit grid laid over one aperture."""

    screen: PolarSearch
    cosines: Array  # [direction, dims]
    curvature: Array  # [run, distance in the run]
    cell: Array  # [direction]: its nearest direction in the screen
    rings: Array  # [direction, run, 2]: the first and last ring that the run touches
    slack: Array  # [direction, run]: the bound over the screen's power

    def __init__(self, grid: SphericalGrid, aperture: Aperture) -> None:
        real = aperture.points.dtype
        zenith, azimuth = (jnp.deg2rad(jnp.asarray(angles, real)) for angles in (grid.zenith_deg, grid.azimuth_deg))
        directions = unit_vector(azimuth[None], zenith[:, None]).reshape(-1, 3)
        self.cosines = directions @ aperture.frame[: aperture.dims].T
        distance = np.pad(grid.distance_m, (0, -len(grid.distance_m) % _RUN), "edge").reshape(-1, _RUN)
        self.curvature = aperture.wavelength_m / jnp.asarray(distance, real)
        screened = grid.screen and aperture.lattice.regular and aperture.dims < 3
        self.screen = screen = PolarSearch(PolarGrid(4 if screened else 1), aperture)
        shape = (len(directions), len(distance))
        if not screened:
            self.cell, self.rings = jnp.zeros(shape[0], int), jnp.zeros((*shape, 2), int)
            self.slack = jnp.full(shape, jnp.inf, real)
            return

        sizes, axes = np.array(screen.sizes), screen.axes
        index = jnp.round(self.cosines * aperture.lattice.step[None] * sizes[None].astype(real)).astype(int)
        self.cell = jnp.ravel_multi_index(tuple(index[:, a] for a in axes), tuple(sizes[axes]), mode="wrap")
        squeeze, last = screen.foreshortening(self.cosines), len(screen.chirps) - 1
        chirp = squeeze[:, None, None] * self.curvature[None, :, [-1, 0]]
        ring = jnp.round(chirp / screen.chirps[-1] * last) if last else jnp.zeros_like(chirp)
        self.rings = jnp.clip(ring, 0, last).astype(int)

        # What a chirp misses of a sphere: the cubic term, a lopsided bend, and the reach beyond the last ring.
        points, nearest = aperture.points, self.curvature[None, :, 0]
        sample = points[np.unique(np.linspace(0, len(points) - 1, 48).astype(int))]
        along, radius2 = self.cosines @ sample.T, jnp.sum(sample**2, 1)[None]
        lopsided = jnp.std((radius2 - along**2 - squeeze[:, None] * radius2) / 2, 1)[:, None] * nearest
        cubic = jnp.std(along * (radius2 - along**2) / 2, 1)[:, None] * nearest**2
        beyond = jnp.maximum(chirp[..., 1] - screen.chirps[-1], 0) * jnp.std(radius2) / 2
        missed = 2 * np.pi * (lopsided + cubic + beyond)
        self.slack = jnp.where(missed < 1.2, _MARGIN / jnp.cos(missed) ** 2, jnp.inf)

    def strongest(self, screen_power: Array, residual: Array) -> Array:
        """The local coordinates of the atom that best matches residual[site, snapshot]."""
        ring = jnp.arange(len(screen_power))[None, None]
        touched = (ring >= self.rings[..., :1]) & (ring <= self.rings[..., 1:])
        peak = jnp.max(jnp.where(touched, screen_power.T[self.cell][:, None], 0), -1)
        bound = jnp.where(jnp.isinf(self.slack), jnp.inf, peak * self.slack).ravel()
        order = jnp.argsort(-bound)
        order = jnp.pad(order, (0, -len(order) % _BATCH), "edge").reshape(-1, _BATCH)
        runs, adjoint = len(self.curvature), residual.conj().T

        def score(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            batch, best, winner = state
            direction, run = jnp.divmod(order[batch], runs)
            local = jnp.concatenate(
                [jnp.repeat(self.cosines[direction], _RUN, 0), self.curvature[run].reshape(-1, 1)], 1
            )
            power = jnp.sum(abs2(matmul(adjoint, atoms(self.screen.aperture.points, local))), 0)
            return (
                batch + 1,
                jnp.maximum(best, power.max()),
                jnp.where(power.max() > best, local[power.argmax()], winner),
            )

        start = (
            jnp.zeros((), int),
            -jnp.ones_like(peak, shape=()),
            jnp.zeros_like(peak, shape=self.cosines.shape[1] + 1),
        )
        return lax.while_loop(lambda s: (s[0] < len(order)) & (bound[order[s[0], 0]] > s[1]), score, start)[2]
