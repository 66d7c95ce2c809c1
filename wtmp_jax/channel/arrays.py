"""Element positions and polarisation of common arrays."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from .._numerics import phasor, require, times


def planar_array(columns: int, rows: int, spacing_m: float | tuple[float, float]) -> Float[np.ndarray, "element 3"]:
    """A centred panel in the y-z plane, facing +x. Rows count fastest and upward; one row is a linear array.

    `spacing_m` is one number, or the spacing of the columns and of the rows.
    """
    require(columns >= 1 and rows >= 1, f"an array needs at least one column and one row, not {columns} x {rows}")
    across, up = np.broadcast_to(spacing_m, 2)
    require(across > 0 and up > 0, f"the element spacing must be positive, not {spacing_m}")
    column, row = np.divmod(np.arange(columns * rows), rows)
    return np.stack([0.0 * row, (column - (columns - 1) / 2) * across, (row - (rows - 1) / 2) * up], 1)


def downtilt(tilt_deg: float) -> Float[np.ndarray, "3 3"]:
    """The rotation about y that lowers +x by this angle."""
    cos, sin = np.cos(np.deg2rad(tilt_deg)), np.sin(np.deg2rad(tilt_deg))
    return np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])


def element_field(
    direction: Float[Array, "ray 3"], slants_deg: tuple[float, ...], tilt_deg: float, sector: bool
) -> Float[Array, "ray 2 polarization"]:
    """The vertical and the horizontal field of the slanted elements of a tilted panel, after TR 38.901, 7.1.3 and 7.3.

    A `sector` element has the pattern of table 7.3-1, without its gain of 8 dBi: 65° wide, and at most 30 dB down.
    """
    turn = downtilt(tilt_deg).astype(direction.dtype)
    x, y, z = jnp.sum(direction[:, :, None] * turn[None], 1).T
    loss_db = 12 * (jnp.arctan2(y, x) ** 2 + jnp.arctan2(z, jnp.hypot(x, y)) ** 2) / np.deg2rad(65.0).item() ** 2
    amplitude = 10 ** (-jnp.minimum(loss_db, 30) / 20 * float(sector))
    # The angle between the panel's vertical and the world's, as each ray sees them
    up = jnp.sum(direction * turn[None, :, 2], 1)
    skew = jnp.arctan2(turn[0, 2] * direction[:, 1], turn[2, 2] - direction[:, 2] * up)
    slant = skew[:, None] + np.deg2rad(slants_deg).astype(direction.dtype)[None]
    return amplitude[:, None, None] * jnp.stack([jnp.cos(slant), jnp.sin(slant)], 1)


def polarization_gain(
    phases: Float[Array, "ray 2 2"],
    xpr_db: float | Float[Array, " ray"],
    ue_slants_deg: tuple[float, ...],
    bs_slants_deg: tuple[float, ...],
) -> Complex[Array, "ray ue polarization"]:
    """The coupling of slanted isotropic elements through each ray, after TR 38.901 equation 7.5-22.

    `phases` are in cycles, one for each pair of vertical and horizontal field components, and `xpr_db`
    is the cross-polar ratio, of all rays or of each. A slant of 0° is vertical.
    """
    leak = jnp.asarray(10 ** (-xpr_db / 20), phases.dtype).reshape(-1, 1, 1)
    coupling = times(phasor(phases), jnp.where(np.eye(2, dtype=bool)[None], 1, leak))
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
