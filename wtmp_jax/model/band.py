"""The tones of a link in their own frame: sorted, centred, and measured in tone spacings."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import require
from .lattice import LARGEST_SHIFT, Lattice


class Band(eqx.Module):
    """The tones in rising order, as offsets from their own centre in units of the usual spacing."""

    order: Any
    place: Any
    offset: Any
    spacing_hz: Any
    centre_hz: Any
    lattice: Lattice

    @classmethod
    def of(cls, subcarrier_hz: np.ndarray) -> "Band":
        order = np.argsort(subcarrier_hz).astype(np.int32)
        tones = subcarrier_hz[order]
        gaps = np.diff(tones)
        require(np.all(gaps > 0), "subcarrier_hz holds the same frequency twice")
        lattice = Lattice.fit(tones[:, None], 0.05 * gaps.min() if gaps.size else 1.0)
        spacing = np.asarray((lattice.step[0] if lattice.regular else np.median(gaps)) or 1.0)
        centre = np.asarray(tones.mean())
        return cls(order, np.argsort(order).astype(np.int32), (tones - centre) / spacing, spacing, centre, lattice)

    @property
    def tones(self) -> Array:
        """The offsets in the link's own order."""
        return self.offset[self.place]  # type: ignore[no-any-return]

    def edited(self, change_hz: Array) -> tuple["Band", Array]:
        """The band with each tone moved, and whether the tones still lie on its lattice."""
        change = jnp.asarray(change_hz)[self.order]
        shift = jnp.mean(change)
        stretch = jnp.sum((change - shift) * self.offset) / jnp.maximum(jnp.sum(self.offset**2), 1e-6)
        spacing = self.spacing_hz + stretch
        rest = (change - shift - stretch * self.offset) / spacing
        band = dataclasses.replace(
            self, offset=self.offset + rest, spacing_hz=spacing, centre_hz=self.centre_hz + shift
        )
        return band, (spacing > 0) & (jnp.max(jnp.abs(rest)) <= LARGEST_SHIFT)
