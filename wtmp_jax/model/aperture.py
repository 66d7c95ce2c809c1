"""The base-station array in its own frame: centred, sorted, and measured in wavelengths."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import require
from .lattice import LARGEST_SHIFT, Lattice
from .wavefront import Sources

_FLAT = 2e-3  # wavelengths: an array thinner than this along an axis has no extent there
_SNAP = 0.04  # wavelengths: elements this near a lattice are searched by FFT
_LEEWAY = 1.1  # how much larger than its size class an array may be


def _size_class(wavelengths: float) -> float:
    """A nearby power of √2. What is compiled depends on it, and not on the exact size."""
    return 2 ** (math.ceil(2 * math.log2(wavelengths / _LEEWAY)) / 2) if wavelengths > _FLAT else 0.0


def _sites(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points, and which of them each element is."""
    ranks = np.stack([_rank(values, _FLAT / 2) for values in points.T], 1)
    _, first, site = np.unique(ranks, axis=0, return_index=True, return_inverse=True)
    return points[first], site.ravel()


def _completed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Rows: the unit vector along `first`, the part of `second` across it, and their normal."""
    first = first / np.linalg.norm(first)
    second = second - first * (first @ second)
    second = second / np.linalg.norm(second)
    frame = np.stack([first, second, np.cross(first, second)])
    return frame * np.sign(frame[np.arange(3), np.abs(frame).argmax(1)])[:, None]


def _frames(points: np.ndarray) -> tuple[list[np.ndarray], int]:
    """Frames whose first axes span the array, likeliest lattice first, and the count of those axes."""
    principal = np.linalg.eigh(points.T @ points)[1].T[::-1]
    dims = max(1, int(np.sum(np.abs(points @ principal.T).max(0) > _FLAT)))
    world = np.eye(3)[[1, 2, 0]]
    if dims == 3 or len(points) == 1:
        return [world], dims
    if dims == 1:
        line = principal[0]
        return [_completed(line, world[1] if abs(line[2]) < 0.9 else world[0])], dims
    normal = principal[2]
    offsets = np.delete(points, middle := np.sum(points**2, 1).argmin(), 0) - points[middle]
    firsts = [*(world - np.outer(world @ normal, normal)), principal[0], offsets[np.sum(offsets**2, 1).argmin()]]
    return [_completed(first, np.cross(normal, first)) for first in firsts if np.linalg.norm(first) > 0.05], dims


def _arranged(points: np.ndarray, frame: np.ndarray, dims: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, Lattice]:
    """The frame, the points in it, the order that sorts them, and the lattice that they then lie on."""
    local = points @ frame[:dims].T
    order = np.lexsort([_rank(values, 2 * _SNAP) for values in local.T[::-1]])
    return frame, local, order, Lattice.fit(local[order], _SNAP)


class Aperture(eqx.Module):
    """The distinct element positions ("sites"), in an order that does not depend on the user's.

    A source is written here as its direction cosines along the `dims` axes that the array spans,
    followed by its curvature in inverse wavelengths.
    """

    points: Any  # [site, dims]
    aside: Any  # [site, 3 - dims]: the small offsets along the axes that the array does not span
    frame: Any  # [3, 3]: the array's axes as rows, the spanned ones first
    wavelength_m: Any
    antenna: Any  # [polarization, site]: the user's antenna index, or -1
    place: Any  # [bs_antenna]: index into the flattened [polarization, site]
    lattice: Lattice
    extent: tuple[float, ...] = eqx.field(static=True)  # wavelengths along each axis, by size class
    nearest: float = eqx.field(static=True)  # wavelengths: the reach of the paper's grid, and the scale of priors
    aliases: tuple[int, ...] = eqx.field(static=True)  # grating lobes along each axis, the true one included

    @classmethod
    def of(cls, positions: np.ndarray, polarization: np.ndarray, wavelength_m: float) -> "Aperture":
        points, site = _sites(positions / wavelength_m)
        points = points - points.mean(0)
        frames, dims = _frames(points)
        # A square panel is also a lattice along its diagonals, with holes: take the fullest.
        frame, local, order, lattice = min(
            (_arranged(points, frame, dims) for frame in frames), key=lambda way: (not way[3].regular, way[3].size)
        )
        polarization = np.unique(polarization, return_inverse=True)[1]
        place = (polarization * len(points) + np.argsort(order)[site]).astype(np.int32)
        require(
            len(np.unique(place)) == len(positions),
            "two antennas share a position and a polarisation: give bs_polarization (0 or 1 for each antenna), "
            "and check that positions are in metres and the carrier in Hz",
        )
        antenna = np.full((polarization.max() + 1) * len(points), -1, np.int32)
        antenna[place] = np.arange(len(positions))
        steps = [_size_class(step) for step in lattice.step]
        if lattice.regular:
            extent = tuple((count - 1) * step for count, step in zip(lattice.shape, steps, strict=True))
        else:
            extent = tuple(_size_class(max(span, 0.5)) for span in np.ptp(local, axis=0))
        size = max(math.hypot(*extent), 1.0)
        return cls(
            points=local[order],
            aside=points[order] @ frame[dims:].T,
            frame=frame,
            wavelength_m=np.asarray(wavelength_m),
            antenna=antenna.reshape(-1, len(points)),
            place=place,
            lattice=lattice,
            extent=extent,
            # The Fresnel limit, but no farther than people put scatterers from an array of metres.
            nearest=max(2 * size, min(0.62 * size**1.5, max(900.0, 4 * size))),
            aliases=tuple(max(1, math.ceil(2 * _LEEWAY * step - 0.11)) for step in steps),
        )

    def edited(self, change_m: Array, growth: Array) -> tuple["Aperture", Array]:
        """With the antennas moved by [bs_antenna, 3] and the carrier 1 + `growth` times as high.

        Also returns whether that is little enough for the lattice, the size class and the sites to hold.
        """
        wavelength = self.wavelength_m / (1 + growth)
        moves = self.gather((change_m - jnp.mean(change_m, 0, keepdims=True)) @ self.frame.T / wavelength, 0)
        present = (self.antenna >= 0)[..., None]
        move = jnp.mean(moves, 0, where=present)
        together = jnp.max(jnp.abs(moves - move[None]), where=present, initial=0) <= _FLAT
        move -= jnp.mean(move, 0, keepdims=True)
        shift, aside = growth * self.points + move[:, : self.dims], self.aside * (1 + growth) + move[:, self.dims :]
        stretch = jnp.sum(shift * self.points, 0) / (jnp.sum(self.points**2, 0) + _FLAT**2)
        stray = jnp.max(jnp.abs(jnp.concatenate([shift - stretch[None] * self.points, aside], 1)))
        lattice = dataclasses.replace(self.lattice, step=self.lattice.step * (1 + stretch))
        aperture = dataclasses.replace(
            self, points=self.points + shift, aside=aside, wavelength_m=wavelength, lattice=lattice
        )
        return aperture, together & (stray <= LARGEST_SHIFT) & (jnp.max(jnp.abs(stretch)) <= _LEEWAY - 1)

    @property
    def dims(self) -> int:
        return int(self.points.shape[1])

    @property
    def size(self) -> float:
        """The diagonal in wavelengths, by size class, and at least one."""
        return max(math.hypot(*self.extent), 1.0)

    @property
    def searchable(self) -> bool:
        """False for a few elements spread so far that no grid could cover their beams and grating lobes."""
        cells = math.prod(4 * span + 1 for span in sorted(self.extent)[-2:])
        if self.lattice.regular and self.dims < 3:
            return math.prod(self.aliases) <= 1024
        return cells * len(self.points) <= 2**31 and cells <= 2**21

    def gather(self, x: Array, axis: int) -> Array:
        """Replace the antenna axis by [polarization, site]."""
        return jnp.take(x, jnp.where(self.antenna < 0, len(self.place), self.antenna), axis, fill_value=0)

    def scatter(self, x: Array, axis: int) -> Array:
        """Replace [polarization, site], starting at `axis`, by the user's antenna axis."""
        return jnp.take(x.reshape(*x.shape[:axis], -1, *x.shape[axis + 2 :]), self.place, axis, mode="clip")

    @property
    def limits(self) -> tuple[float, float]:
        """The largest cosine and curvature at which the wavefront is defined, with room past the edge of the sky."""
        return 1.6, 1.1 / self.size

    def confine(self, local: Array) -> Array:
        limit = np.array([self.limits[0]] * self.dims + [self.limits[1]], local.dtype)
        return jnp.clip(local, -limit[None], limit[None])

    def unwrap(self, local: Array) -> Array:
        """Move a direction that has left the visible sky to its grating lobe inside."""
        if not self.lattice.regular:
            return local
        cosines, step = local[:, :-1], self.lattice.step[None]
        lobe = cosines - jnp.round(cosines * step) / jnp.where(step > 0, step, 1)
        return local.at[:, :-1].set(jnp.where(jnp.abs(cosines) > 1.002, lobe, cosines))

    def localise(self, sources: Sources) -> Array:
        cosines = sources.direction @ self.frame[: self.dims].T
        return jnp.concatenate([cosines, sources.curvature[:, None] * self.wavelength_m], 1)

    def sources(self, local: Array, active: Array) -> Sources:
        """Back in the user's frame, with the side of the array that it cannot tell put in front."""
        cosines = local[:, : self.dims]
        direction = cosines @ self.frame[: self.dims]
        if self.dims < 3:
            rest = 1 - jnp.sum(cosines**2, 1, keepdims=True)
            direction += jnp.where(rest > 0, jnp.sqrt(jnp.where(rest > 0, rest, 1)), 0) * self.frame[2:]
        return Sources(direction, local[:, -1] / self.wavelength_m, active)


def _rank(values: np.ndarray, tolerance: float) -> np.ndarray:
    """The rank of each value, equal for values that differ by less than `tolerance`."""
    order = np.argsort(values)
    rank = np.empty(len(values), int)
    rank[order] = np.r_[0, np.cumsum(np.diff(values[order]) > tolerance)]
    return rank
