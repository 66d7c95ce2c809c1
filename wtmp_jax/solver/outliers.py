"""Bursts of interference: cells of time and frequency in which far more is left than in the others.

A change of the channel leaves much too. But it lies along the known paths, or is itself a ray that stays.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Complex, Float

from .._numerics import abs2, as_real, cholesky, gram, join, neighbour, phasor, plus_diagonal, times, tiny
from ..model.sampling import Sampling
from ..model.wavefront import atoms
from .config import CONFIG
from .problem import Data, combined
from .state import Table

_FAINTEST = 1e-4  # of the power of the history
_CHANGE = 1.5  # the same: a weaker burst that lasts to the end is taken for a change in the channel, whatever its shape
_MOSTLY = 0.6  # of a sample's excess energy
_LEAST_ANTENNAS = 8  # on fewer, anything at the channel's delays lies along its paths
_LEAST_DOUBT = 0.05  # the chance that a burst over the whole band hides a change
_STRONGEST = 16  # paths, along which a misfit is sought


class Bursts(NamedTuple):
    found: Bool[Array, "slot tone"]
    power: Float[Array, "slot tone"]  # per entry
    usual: Float[Array, " tone"]

    @classmethod
    def of(cls, left: Data, sampling: Sampling, gain: Complex[Array, " slot"]) -> "Bursts":
        """Dividing a weak sample by its `gain` may have raised its noise, which is no burst."""
        count, ratio = sampling.counts * left.shape[1], CONFIG.outlier_ratio
        live, entries, slot, measured = count > 0, jnp.maximum(count, 1), sampling.slots, sampling.slot_weight > 0
        power = jnp.sum(left**2, (0, 1)).reshape(len(count), 2, -1).sum(1) / entries
        power *= jnp.minimum(abs2(gain) / jnp.mean(abs2(gain)), 1)[:, None]
        by_tone = jnp.where(live.sum(0) >= 3, _lower_median(power, live), 0)
        usual = jnp.maximum(by_tone, _lower_median(power.ravel(), live.ravel()))[None]
        # A model that is still rough misses most at the ends, and noise alone can lift a cell of few entries.
        first, last = jnp.min(slot, where=measured, initial=jnp.inf), jnp.max(slot, where=measured, initial=-jnp.inf)
        above = jnp.where((slot == first) | (slot == last), 3 * ratio, ratio).astype(power.dtype)[:, None]
        found = live & (power > (above + CONFIG.threshold(1, 2**20) / entries) * usual) & (power > _FAINTEST)
        found |= live & (power > ratio / 2 * usual) & (neighbour(found, 1) | neighbour(found, -1))  # flanks and dips
        return cls(found, power, usual[0])

    def outliers(self, left: Data, sampling: Sampling, table: Table) -> tuple[Bool[Array, "slot tone"], Array]:
        """Those that are no change of the channel. Also the power by which the newest sample may yet be one."""
        (found, power, usual), slot, counts = self, sampling.slots, sampling.counts * left.shape[1]
        live, left = counts > 0, combined(left, sampling, adjoint=True)
        excess, entries = jnp.sum(counts * (power - usual[None]), 1), jnp.maximum(counts.sum(1), 1)
        # A ray turns by the same angle from each tone to the next. Another transmitter's symbols do not.
        x = join(left)
        raylike = jnp.minimum(abs2(jnp.sum(x[..., 1:] * x[..., :-1].conj(), (0, 1, 3))) / (excess**2 + tiny(slot)), 1)
        raised = live & (power > CONFIG.outlier_ratio * usual[None])
        wide = 2 * jnp.sum(raised & ((power < _CHANGE) | (raylike > _MOSTLY**2)[:, None]), 1) >= jnp.sum(live, 1)
        lasting = slot > jnp.max(slot, where=~wide, initial=-jnp.inf)
        real = lasting & (jnp.sum(lasting & live.any(1)) >= 2)
        if left.shape[0] * left.shape[1] >= _LEAST_ANTENNAS:
            real |= _along_paths(left, sampling, table) > _MOSTLY * excess
        found &= ~real[:, None]
        dropped, level = 2 * jnp.sum(found, 1) > jnp.sum(live, 1), excess / entries
        doubt = jnp.where(
            dropped, raylike * level + _LEAST_DOUBT * jnp.minimum(level, jnp.sum(table.power) / table.channels), 0
        )
        return found, doubt[sampling.last]


def _lower_median(x: Array, live: Array) -> Array:
    middle = jnp.maximum(jnp.sum(live, 0, keepdims=True) - 1, 0) // 2
    return jnp.take_along_axis(jnp.sort(jnp.where(live, x, jnp.inf), 0, stable=False), middle, 0, mode="clip")[0]


def _along_paths(left: Data, sampling: Sampling, table: Table) -> Float[Array, " slot"]:
    """The energy that a new amplitude for each of the strongest paths would explain."""
    rows = table.rows(lax.top_k(table.power, _STRONGEST)[1])
    terms, now = rows.terms, sampling.slots[-1]  # a source that moves is taken where it was last
    space = atoms(sampling.aperture.points, terms.but(cosines=terms.cosines + now * terms.angular_rate).source)
    space = times(space, sampling.site_weight[:, None])
    band = times(phasor(-sampling.tones[:, None] * rows.terms.delay[None]), sampling.tone_weight[:, None])
    taps = join(left.reshape(-1, left.shape[-1]) @ as_real(band.conj())).reshape(*left.shape[:3], -1)
    match = jnp.sum(taps * (space[:, None] * rows.gains.T[None]).conj()[:, :, None], (0, 1))
    products = gram(space) * gram(band) * gram(rows.gains.T)
    ridge = 1e-2 * jnp.diag(products).real + tiny(products)
    energy = jnp.sum(abs2(solve_triangular(cholesky(plus_diagonal(products, ridge)), match.T, lower=True)), 0)
    share = sampling.counts.sum(1) / (sampling.site_weight.sum() * sampling.tone_weight.sum())
    return energy / (share + tiny(share))
