"""Element positions and polarisation of common arrays."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from .._numerics import phasor, require


def planar_array(columns: int, rows: int, spacing_m: float | tuple[float, float]) -> Float[np.ndarray, "element 3"]:
    """A centred panel in the y-z plane, facing +x. Rows count fastest and upward; one row is a linear array.

    `spacing_m` is one number, or the spacing of the columns and of the rows.
    """
    require(columns >= 1 and rows >= 1, f"an array needs at least one column and one row, not {columns} x {rows}")
    across, up = np.broadcast_to(spacing_m, 2)
    require(across > 0 and up > 0, f"the element spacing must be positive, not {spacing_m}")
    column, row = np.divmod(np.arange(columns * rows), rows)
    return np.stack([0.0 * row, (column - (columns - 1) / 2) * across, (row - (rows - 1) / 2) * up], 1)


def polarization_gain(
    phases: Float[Array, "ray 2 2"],
    xpr_db: float,
    ue_slants_deg: tuple[float, ...],
    bs_slants_deg: tuple[float, ...],
) -> Complex[Array, "ray ue polarization"]:
    """The coupling of slanted isotropic elements through each ray, after TR 38.901 equation 7.5-22.

    `phases` are in cycles, one for each pair of vertical and horizontal field components, and `xpr_db`
    is the cross-polar ratio. A slant of 0° is vertical.
    """
    leak = 10 ** (-xpr_db / 20)
    coupling = phasor(phases)
    coupling *= jnp.asarray([[[1, leak], [leak, 1]]], coupling.dtype)
    ue, bs = (
        jnp.asarray(np.stack([np.cos(slants), np.sin(slants)], 1), coupling.dtype)
        for slants in (np.deg2rad(ue_slants_deg), np.deg2rad(bs_slants_deg))
    )
    return jnp.einsum("ui,rij,bj->rub", ue, coupling, bs, precision="highest")


def specular_gain(
    phase: Float[Array, " ray"], ue_slants_deg: tuple[float, ...], bs_slants_deg: tuple[float, ...]
) -> Complex[Array, "ray ue polarization"]:
    """As `polarization_gain`, for rays that keep their polarisation, such as a direct one."""
    phases = phase[:, None, None] + jnp.asarray([[[0, 0], [0, 0.5]]], phase.dtype)
    return polarization_gain(phases, np.inf, ue_slants_deg, bs_slants_deg)
