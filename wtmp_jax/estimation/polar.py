"""The polar grid, whose even steps in the cosines and in 1/r let an FFT search it."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import abs2, chunked, matmul, phasor, require, setting, tiny
from .._settings import Configured
from ..model.aperture import Aperture

_RING_CYCLES = 0.8  # edge phase between rings without oversampling
_SHORT = 4  # axes up to this long are summed directly, which beats an FFT
_WORK = 2**20  # correlations in flight at once


class PolarGrid(Configured):
    """The default grid (after Cui and Dai, 2022). An FFT scores all directions at one curvature.

    Arrays that lie on no lattice are searched by matrix products over the same kind of grid.

    Attributes:
        oversampling: grid points per resolution cell, along each direction cosine and in curvature.
        nearest_wavelengths: the least distance covered. By default one aperture in `paths` and `auto`, and the
            Fresnel limit of the array in the paper's estimators.
    """

    oversampling: int = setting(2)
    nearest_wavelengths: float | None = setting(None)

    def __check_init__(self) -> None:
        require(self.oversampling >= 1, f"oversampling must be at least 1, not {self.oversampling}")
        require(
            self.nearest_wavelengths is None or self.nearest_wavelengths > 0, "nearest_wavelengths must be positive"
        )


class PolarSearch(eqx.Module):
    """A polar grid laid over one aperture. Its atoms are plane waves times exp(-jπ·chirp·|p|²)."""

    aperture: Aperture
    directions: Array  # [direction, dims]
    visible: Array  # [direction]
    chirps: Array  # [ring]
    sizes: tuple[int, ...] = eqx.field(static=True)  # FFT points along each axis of the lattice

    def __init__(self, grid: PolarGrid, aperture: Aperture, near: bool = False) -> None:
        """By default it reaches to the Fresnel limit, or if `near` to one aperture."""
        sparse = f"{len(aperture.points)} elements over {max(aperture.extent):g} wavelengths are too sparse to search"
        require(aperture.searchable, f"{sparse}; check the units, or use 'auto' or 'linear'")
        self.aperture, real, lattice = aperture, aperture.points.dtype, aperture.lattice
        reach = 1 / (grid.nearest_wavelengths or (aperture.size if near else aperture.nearest))
        edge_cycles = sum(span**2 for span in aperture.extent) / 8 * reach
        rings = 1 + round(edge_cycles * grid.oversampling / _RING_CYCLES)
        self.chirps = jnp.linspace(0, reach, rings, dtype=real)
        if lattice.regular and aperture.dims < 3:
            self.sizes = tuple(n * grid.oversampling if n > 1 else 1 for n in lattice.shape)
            period = 1 / jnp.where(lattice.step > 0, lattice.step, 1)
            mesh = np.meshgrid(*(np.fft.fftfreq(n) for n in self.sizes), indexing="ij")
            turns = np.stack([axis.transpose(self.axes).ravel() for axis in mesh], 1)
            self.directions = jnp.asarray(turns, real) * period[None]
            margin = period / np.array(self.sizes, real) / 2
            self.visible = jnp.sum(jnp.maximum(jnp.abs(self.directions) - margin[None], 0) ** 2, 1) <= 1
        else:
            self.sizes = ()
            self.directions = jnp.asarray(_sky(aperture.extent, grid.oversampling), real)
            self.visible = jnp.ones(len(self.directions), bool)

    @property
    def axes(self) -> list[int]:
        """The lattice axes with the longest last, where the FFT is fastest."""
        return np.argsort(self.sizes, kind="stable").tolist()

    @property
    def size(self) -> int:
        return len(self.chirps) * len(self.directions)

    def correlate(self, x: Array) -> Array:
        """aᴴx for x[snapshot, site]: [snapshot, ring, direction], up to a phase that each atom keeps."""
        points, lattice = self.aperture.points, self.aperture.lattice
        dechirp = phasor(self.chirps[:, None] * jnp.sum(points**2, 1)[None] / 2)
        if not self.sizes:
            flat = (x[:, None] * dechirp[None]).reshape(-1, len(points)).T
            out = chunked(
                lambda part: matmul(phasor(-part @ points.T), flat), self.directions, _WORK // len(points) + 1
            )
            return out.T.reshape(len(x), len(dechirp), -1)

        def boxed(values: Array) -> Array:
            box = lattice.fill(values).reshape(-1, *lattice.shape).transpose(0, *(1 + axis for axis in self.axes))
            return jnp.pad(box, [(0, 0)] * (box.ndim - 1) + [(0, max(self.sizes) - box.shape[-1])])

        out = jnp.fft.fft(boxed(x)[:, None] * boxed(dechirp)[None])
        if len(self.sizes) == 2 and out.shape[2] <= _SHORT:
            twiddle = np.fft.fft(np.eye(out.shape[2]), min(self.sizes)).astype(out.dtype)
            out = jnp.asarray(sum(out[:, :, i, None] * row[None, None, :, None] for i, row in enumerate(twiddle)))
        elif len(self.sizes) == 2:
            out = jnp.fft.fft(out, min(self.sizes), axis=2)
        return out.reshape(len(x), len(dechirp), -1)

    def power(self, x: Array) -> Array:
        """Σ|aᴴx|² over the snapshots: [ring, direction]."""
        count = -(-len(x) // max(1, _WORK // self.size))
        if count == 1:
            return jnp.sum(abs2(self.correlate(x)), 0)
        parts = jnp.pad(x, [(0, -len(x) % count), (0, 0)]).reshape(count, -1, x.shape[1])
        start = jnp.zeros((len(self.chirps), len(self.directions)), x.real.dtype)
        return lax.scan(lambda total, part: (total + jnp.sum(abs2(self.correlate(part)), 0), None), start, parts)[0]

    def strongest(self, power: Array) -> tuple[Array, Array]:
        """The ring and direction of the highest visible score. Two steps beat one argmax over all atoms."""
        direction = jnp.argmax(jnp.where(self.visible, jnp.max(power, 0), -1))
        return jnp.argmax(power[:, direction]), direction

    def foreshortening(self, cosines: Array) -> Array:
        """The chirp of a source over its curvature: the array looks smaller from the side."""
        weight = jnp.var(self.aperture.points**2, 0)
        return 1 - jnp.sum(cosines**2 * (weight / (jnp.sum(weight) + tiny(weight)))[None], 1)

    def source(self, ring: Array, direction: Array) -> Array:
        """The local coordinates [n, dims + 1] of the sources that some atoms stand for."""
        cosines = self.directions[direction]
        curvature = self.chirps[ring] / jnp.maximum(self.foreshortening(cosines), 0.15)
        return self.aperture.confine(jnp.concatenate([cosines, curvature[:, None]], 1))


def _sky(extent: tuple[float, ...], oversampling: int) -> np.ndarray:
    """Direction cosines that cover the visible sky at the resolution of an irregular array."""
    counts = [math.ceil(oversampling * (span + 0.5)) for span in extent]
    if len(extent) < 3:
        mesh = np.stack(np.meshgrid(*(np.arange(-n, n + 1) / n for n in counts), indexing="ij"), -1)
        mesh = mesh.reshape(-1, len(extent))
        return mesh[np.sum(np.maximum(np.abs(mesh) - 0.5 / np.array(counts), 0) ** 2, 1) <= 1]
    pole = int(np.argmax(extent))  # circles of latitude about the longest axis
    across = max(np.delete(counts, pole))
    angle = np.linspace(0, np.pi, 2 * across + 1)
    heights = np.unique(np.r_[np.linspace(-1, 1, 2 * counts[pole] + 1), np.cos(angle)].round(9))
    circles = []
    for height in heights:
        radius = math.sqrt(max(0.0, 1 - height**2))
        turn = np.linspace(0, 2 * np.pi, max(1, math.ceil(2 * np.pi * radius * across)), endpoint=False)
        circles.append(np.insert(radius * np.stack([np.cos(turn), np.sin(turn)], 1), pole, height, 1))
    return np.concatenate(circles)
