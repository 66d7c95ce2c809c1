"""The few dimensions of the frequency axis in which the paths near one delay live."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Complex

from .._numerics import abs2, as_real, cholesky, eps, gram, phasor, times
from ..model.fisher import on_rows
from ..model.paths import PathSet, Physics, Wave, time_factor, time_features
from ..model.sampling import Sampling
from .measured import twice

_REACH = 2.2  # delay cells on each side of a window's centre


class Window(NamedTuple):
    """An orthonormal basis, and what makes it so again on the tones that each sample has."""

    basis: Complex[Array, "tone dimension"]
    whitener: Complex[Array, "ue slot dimension dimension"]
    gapped: Bool[Array, ""]  # the samples differ in their tones

    @classmethod
    def of(cls, basis: Array, sampling: Sampling) -> "Window":
        cells = sampling.pattern.cells
        gapped = jnp.any(cells != (sampling.slot_weight[:, None] * sampling.tone_weight[None])[None])
        size = basis.shape[1]
        identity = jnp.broadcast_to(jnp.eye(size, dtype=basis.dtype), (*cells.shape[:2], size, size))

        def whitener() -> Array:
            products = gram(times(basis[None, None], cells[..., None]))
            return solve_triangular(cholesky(products + 100 * eps(basis) * identity), identity, lower=True)

        return cls(basis, lax.cond(gapped, whitener, lambda: identity), gapped)

    def moved(self, sampling: Sampling, delay: Array) -> "Window":
        return self._replace(basis=self.basis * phasor(-delay * sampling.tones)[:, None])

    def holds(self, sampling: Sampling, delays: Array) -> Array:
        inside = jnp.sum(abs2(phasor(delays[:, None] * sampling.tones[None]) @ self.basis), 1)
        return inside > (1 - (3e-4 if delays.dtype == jnp.float32 else 1e-8)) * jnp.sum(sampling.tone_weight)

    def _by_sample(self, local: Array, matrices: Array) -> Array:
        def apply() -> Array:
            each = local.reshape(len(local), len(matrices), -1, *local.shape[2:])
            return jnp.einsum("nkctd,ktde->nkcte", each, as_real(matrices)).reshape(local.shape)

        return lax.cond(self.gapped, apply, lambda: local)

    def project(self, data: Array) -> Array:
        """From [row, channel, slot, split tones], zero where not measured, to split dimensions."""
        local = (data.reshape(-1, data.shape[-1]) @ as_real(self.basis.conj())).reshape(*data.shape[:-1], -1)
        return self._by_sample(local, jnp.swapaxes(self.whitener, 2, 3))

    def expand(self, local: Array, sampling: Sampling) -> Array:
        local, cells = self._by_sample(local, self.whitener.conj()), sampling.pattern.cells
        data = (local.reshape(-1, local.shape[-1]) @ as_real(self.basis.T)).reshape(*local.shape[:-1], -1)
        return data * jnp.repeat(twice(cells), data.shape[1] // len(cells), 0)[None]

    def factors(self, sampling: Sampling, paths: PathSet, physics: Physics, rich: bool) -> tuple[Array, Array]:
        """The space factors, and the projected `time_features` for each user antenna. Plain paths have one for all."""
        basis, users = self.basis.conj(), slice(None if rich else 1)
        both, cells = jnp.concatenate([basis, times(basis, sampling.tones[:, None])], 1), sampling.pattern.cells[users]
        time = times(time_factor(sampling, paths, rich, tones_first=True)[:, None], cells.transpose(2, 0, 1)[..., None])
        local = (both.T @ time.reshape(len(time), -1)).reshape(2, -1, *time.shape[1:])
        local = lax.cond(
            self.gapped, lambda: jnp.einsum("kted,sdktp->sektp", self.whitener[users], local), lambda: local
        )
        features = jnp.stack([time_features(sampling, local[0, :, k], local[1, :, k], rich) for k in range(len(cells))])
        return on_rows(Wave.of(sampling, paths, physics, rich).factor(), sampling, rich), features


def delay_basis(sampling: Sampling) -> Complex[Array, "tone dimension"]:
    """For the delays near zero."""
    tones, weight = sampling.tones, sampling.tone_weight
    size = 8 if tones.dtype == jnp.float32 else 14
    if len(tones) <= size:
        return jnp.diag(lax.complex(weight, 0 * weight))
    live = jnp.where(weight > 0, tones, tones[jnp.argmax(weight)])
    delays = jnp.asarray(np.cos(np.linspace(0, np.pi, 24)), tones.dtype) * _REACH / (jnp.ptp(live) + 1)
    shapes = jnp.linalg.svd(times(phasor(tones[:, None] * delays[None]), weight[:, None]), full_matrices=False)[0]
    return times(shapes[:, :size], weight[:, None])
