"""The delay subspace: the few dimensions of the frequency axis in which the paths near one delay live.

A block of such paths is fitted to data that have been projected onto them, at almost no loss.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Complex, Float

from .._numerics import abs2, as_real, cholesky, eps, gram, phasor, times
from .._stages import when
from ..model.fisher import on_rows
from ..model.paths import PathSet, Physics, Wave, time_factor, time_features
from ..model.sampling import Sampling
from .problem import Data, twice

Projected = Float[Array, "row channel slot split_dimension"]

_REACH = 2.2  # delay cells on each side of the centre...
_DIMENSIONS = {"float32": (8, 3e-4), "float64": (14, 1e-8)}  # ...which so many dimensions hold, but for such a share


class DelaySubspace(NamedTuple):
    basis: Complex[Array, "tone dimension"]  # orthonormal
    whitener: Complex[Array, "ue slot dimension dimension"]  # makes it so again on the tones that each sample has
    gapped: Bool[Array, ""]  # the samples differ in their tones

    @classmethod
    def of(cls, basis: Complex[Array, "tone dimension"], sampling: Sampling) -> "DelaySubspace":
        cells, size = sampling.pattern.cells, basis.shape[1]
        gapped = jnp.any(cells != (sampling.slot_weight[:, None] * sampling.tone_weight[None])[None])
        identity = jnp.broadcast_to(np.eye(size, dtype=basis.dtype), (*cells.shape[:2], size, size))

        def whitener() -> Array:
            products = gram(times(basis[None, None], cells[..., None]))
            return solve_triangular(cholesky(products + 100 * eps(basis) * identity), identity, lower=True)

        return cls(basis, when(gapped, whitener, identity), gapped)

    def around(self, delay: Float[Array, ""], sampling: Sampling) -> "DelaySubspace":
        return self._replace(basis=self.basis * phasor(-delay * sampling.tones)[:, None])

    def holds(self, delays: Float[Array, " path"], sampling: Sampling) -> Bool[Array, " path"]:
        inside = jnp.sum(abs2(phasor(delays[:, None] * sampling.tones[None]) @ self.basis), 1)
        return inside > (1 - _DIMENSIONS[delays.dtype.name][1]) * jnp.sum(sampling.tone_weight)

    def _by_sample(self, local: Projected, matrices: Array) -> Projected:
        def apply() -> Array:
            each = local.reshape(len(local), len(matrices), -1, *local.shape[2:])
            return jnp.einsum("nkctd,ktde->nkcte", each, as_real(matrices)).reshape(local.shape)

        return when(self.gapped, apply, local)

    def project(self, data: Data) -> Projected:
        """For data that are zero where not measured."""
        local = (data.reshape(-1, data.shape[-1]) @ as_real(self.basis.conj())).reshape(*data.shape[:-1], -1)
        return self._by_sample(local, jnp.swapaxes(self.whitener, 2, 3))

    def expand(self, local: Projected, sampling: Sampling) -> Data:
        local, cells = self._by_sample(local, self.whitener.conj()), sampling.pattern.cells
        data = (local.reshape(-1, local.shape[-1]) @ as_real(self.basis.T)).reshape(*local.shape[:-1], -1)
        return data * jnp.repeat(twice(cells), data.shape[1] // len(cells), 0)[None]

    def factors(
        self, sampling: Sampling, paths: PathSet, physics: Physics, nonstationary: bool
    ) -> tuple[Complex[Array, "span site path"], Complex[Array, "ue span row feature path"]]:
        """The space factors, and the projected `time_features`. Stationary paths have one for all user antennas."""
        basis, users = self.basis.conj(), slice(None if nonstationary else 1)
        both, cells = jnp.concatenate([basis.T, times(basis.T, sampling.tones[None])]), sampling.pattern.cells[users]
        time = time_factor(sampling, paths, nonstationary, tones_first=True)[:, None]
        time = times(time, cells.transpose(2, 0, 1)[..., None])
        local = (both @ time.reshape(len(time), -1)).reshape(2, -1, *time.shape[1:])
        local = when(self.gapped, lambda: jnp.einsum("kted,sdktp->sektp", self.whitener[users], local), local)
        features = [
            time_features(sampling, paths, local[0, :, k], local[1, :, k], nonstationary) for k in range(len(cells))
        ]
        space = Wave.of(sampling, paths, physics, nonstationary).factor()
        return on_rows(space, sampling, nonstationary), jnp.stack(features)


def delay_basis(sampling: Sampling) -> Complex[Array, "tone dimension"]:
    """For the delays near zero."""
    tones, weight, size = sampling.tones, sampling.tone_weight, _DIMENSIONS[sampling.tones.dtype.name][0]
    if len(tones) <= size:
        return jnp.diag(lax.complex(weight, 0 * weight))
    low, high = sampling.measured_band
    delays = np.cos(np.linspace(0, np.pi, 24)).astype(tones.dtype) * _REACH / (high - low + 1)
    shapes = jnp.linalg.svd(times(phasor(tones[:, None] * delays[None]), weight[:, None]), full_matrices=False)[0]
    return times(shapes[:, :size], weight[:, None])
