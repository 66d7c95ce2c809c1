"""Finds the regular grid that element coordinates or tone frequencies lie on, so that FFTs apply."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

LARGEST_SHIFT = 0.1  # wavelengths or tone spacings that a point may stray from its cell before an FFT misses peaks
_MOST_HOLES = 4  # a lattice may have this many cells per point that it holds


def fit_lattice(values: np.ndarray, tolerance: float) -> tuple[np.ndarray, float] | None:
    """The index of each value and the step, if all are within `tolerance` of an even grid."""
    offsets = values - values.min()
    gaps = np.diff(np.sort(offsets))
    wide = gaps[gaps > 2 * tolerance]
    if wide.size == 0:
        return (np.zeros(len(values), np.int32), 0.0) if offsets.max() <= 2 * tolerance else None
    step = np.mean(wide[wide < 1.4 * wide.min()])
    index = np.empty(len(values))
    index[np.argsort(offsets)] = np.r_[0, np.cumsum(np.round(gaps / step))]
    if index.max() >= _MOST_HOLES * len(values):
        return None
    step, start = np.polyfit(index, offsets, 1)
    return (index.astype(np.int32), float(step)) if np.abs(offsets - start - step * index).max() <= tolerance else None


class Lattice(eqx.Module):
    """Where each point sits in a box of `shape` cells. Irregular points simply stand in a row."""

    cell: Any
    step: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    regular: bool = eqx.field(static=True)

    @classmethod
    def fit(cls, points: np.ndarray, tolerance: float) -> "Lattice":
        """Fit points [count, axis] that are distinct and sorted, the last axis fastest."""
        axes = [axis for values in points.T if (axis := fit_lattice(values, tolerance))]
        if len(axes) == points.shape[1]:
            shape = tuple(int(index.max()) + 1 for index, _ in axes)
            if np.prod(shape, dtype=float) <= _MOST_HOLES * len(points):
                cell = np.ravel_multi_index(tuple(index for index, _ in axes), shape).astype(np.int32)
                if np.all(np.diff(cell) > 0):
                    return cls(cell, np.array([step for _, step in axes]), shape, True)
        return cls(np.arange(len(points), dtype=np.int32), np.zeros(points.shape[1]), (len(points),), False)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def fill(self, x: Array, axis: int = -1) -> Array:
        """Spread one axis of points over the flattened box, with zeros in the holes."""
        if self.size == x.shape[axis]:
            return x
        x = jnp.moveaxis(x, axis, -1)
        return jnp.moveaxis(jnp.zeros((*x.shape[:-1], self.size), x.dtype).at[..., self.cell].set(x), -1, axis)

    def take(self, x: Array, axis: int = -1) -> Array:
        """The inverse of `fill`."""
        return x if self.size == len(self.cell) else jnp.take(x, self.cell, axis)
