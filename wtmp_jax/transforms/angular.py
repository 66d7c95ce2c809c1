"""The angular basis W_h ⊗ W_v (section III-D)."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex

from ..model import Link
from ..model.link import aperture_of


class AngularBasis(eqx.Module):
    """Unitary DFTs over the columns and rows of each polarisation, applied by FFT.

    Holes in a panel count as zeros. An irregular array is taken as one row in the order of its
    positions, which keeps the basis unitary but not sparse.
    """

    link: Link

    def __check_init__(self) -> None:
        aperture_of(self.link)

    def project(self, h: Complex[Array, "*batch bs subcarrier"]) -> Complex[Array, "*batch beam subcarrier"]:
        aperture = aperture_of(self.link)
        box = aperture.lattice.fill(aperture.gather(h, h.ndim - 2), -2)
        return self._transform(box, inverse=False).reshape(*h.shape[:-2], -1, h.shape[-1])

    def expand(self, beams: Complex[Array, "*batch beam subcarrier"]) -> Complex[Array, "*batch bs subcarrier"]:
        aperture = aperture_of(self.link)
        box = self._transform(
            beams.reshape(*beams.shape[:-2], -1, aperture.lattice.size, beams.shape[-1]), inverse=True
        )
        return aperture.scatter(aperture.lattice.take(box, -2), beams.ndim - 2)

    def dense(self) -> Complex[Array, "bs beam"]:
        return self.project(jnp.eye(len(self.link.bs_positions), dtype=complex)).conj().T

    def _transform(self, box: Array, inverse: bool) -> Array:
        shape = aperture_of(self.link).lattice.shape
        grid = box.reshape(*box.shape[:-2], *shape, box.shape[-1])
        for axis in range(-1 - len(shape), -1):
            grid = (jnp.fft.ifft if inverse else jnp.fft.fft)(grid, axis=axis, norm="ortho")
        return grid.reshape(box.shape)
