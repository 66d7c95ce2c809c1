"""The wavefront-transformation matrix (algorithm 1)."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from .._numerics import abs2, cast, compiled, eps, phasor, require, times
from ..model import Link, Sources
from ..model.link import aperture_of
from ..model.wavefront import excess


class WavefrontTransform(eqx.Module):
    """The paper's diagonal unitary matrix Bₙ, which brings spherical wavefronts nearer to plane ones."""

    diagonal: Complex[Array, " bs"]

    def __check_init__(self) -> None:
        require(jnp.ndim(self.diagonal) >= 1, f"diagonal must have one entry an antenna, not be {self.diagonal!r}")

    def apply(self, h: Complex[Array, "*batch bs subcarrier"]) -> Complex[Array, "*batch bs subcarrier"]:
        """Bₙ on every subcarrier: the paper's Q."""
        return h * jnp.broadcast_to(self.diagonal[:, None], h.shape)

    def invert(self, h: Complex[Array, "*batch bs subcarrier"]) -> Complex[Array, "*batch bs subcarrier"]:
        return WavefrontTransform(self.diagonal.conj()).apply(h)

    def dense(self) -> Complex[Array, "bs bs"]:
        return jnp.diag(self.diagonal)


@compiled
def wavefront_transform(sources: Sources, link: Link) -> WavefrontTransform:
    """Design Bₙ for the given paths. The first active one plays the part of path 1.

    The paper's B = (G + ΣK)·A_r⁻¹·(ΣK)⁺ is diagonal, and its phase is that of
    (1 + g)·conj(a(r₁)) + Σ conj(a(r_p)), with g = sqrt(1 - 1/Nt) and a(r) the Fresnel term of a path.
    """
    aperture = cast(aperture_of(link), sources.curvature.dtype)
    local, sites = aperture.localise(sources), len(aperture.points)
    geometry = aperture.points, local[:, :-1], local[:, -1]
    bend = excess(*geometry, "fresnel") - excess(*geometry, "plane")
    first = sources.active & (jnp.cumsum(sources.active) == 1)
    weight = jnp.where(first, 1 + (1 - 1 / sites) ** 0.5, jnp.where(sources.active, 1.0, 0.0))
    total = jnp.sum(times(phasor(bend), weight[None]), 1)
    total = jnp.where(abs2(total) > (8 * eps(total)) ** 2, total, 1)
    return WavefrontTransform(times(total, lax.rsqrt(abs2(total)))[aperture.place % sites])
