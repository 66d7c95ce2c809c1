"""The Laplace approximation of a refined block: variances, each term's likelihood, and each path's significance.

A path's significance is Wald's statistic gᴴ·C⁻¹·g, as an energy: by about so much the cost would rise without it.
C is the covariance of its gains g, if its own terms are held and all else may adapt.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from .._numerics import abs2, cholesky, diagonal, gram, lower_inverse, outranked, plus_diagonal, tiny
from ..model.fisher import for_users
from ..model.terms import Terms
from .config import CONFIG
from .state import Table
from .statistics import LOCATING
from .varpro import Block, Normal, Point


def _merging_discount(point: Point) -> Float[Array, " path"]:
    """Two close paths can merge midway, which costs less than the linear model of the cost says.

    In a cluster more rays are to be expected, so there only a pair that almost coincides gets the discount.
    """
    products, gains = point.products.sum(0), point.gains
    size = diagonal(products).real + tiny(products)
    overlap = jnp.where(np.eye(len(size), dtype=bool), 0, abs2(products) / size[:, None] / size[None])
    closest = jnp.max(overlap, 1)
    shares = jnp.sum(abs2(gains), 1)[None] / (jnp.sum(abs2(gains[None] + gains[:, None]), 2) + tiny(size))
    share = jnp.max(jnp.where(overlap >= closest[:, None] * (1 - 1e-5), shares, 0), 1)
    lone_pair = (closest > 0.6) & (jnp.sum(overlap, 1) < closest + 0.02)
    return jnp.where(lone_pair | (closest > 0.97), jnp.clip(share, 0.2, 1), 1)


def _significance(block: Block, point: Point, normal: Normal, root: Array) -> tuple[Array, Array]:
    """Also the variances [path, channel] of the gains. The covariance of the terms is σ²/2·rootᵀ·root."""
    gains, width = point.gains, block.layout.width
    (count, channels), each = gains.shape, gains.shape[1] // len(point.whitener)
    # How the gains follow the terms, and then both as mixtures of independent unit errors: [path, unknown, error].
    response = for_users(lambda whitener, coupling: whitener.conj().T @ coupling, point.whitener, normal.coupling)
    response = jnp.repeat(jnp.swapaxes(response, 0, 1), each, 1) * jnp.tile(gains.T, (1, width))[None]
    response = jnp.concatenate([-response.imag, response.real], 1).reshape(-1, width * count) @ root.T
    own = root.T.reshape(width, count, -1).swapaxes(0, 1)
    errors = jnp.concatenate([own, response.reshape(count, 2 * channels, -1)], 1)
    direct = jnp.tile(jnp.repeat(jnp.sum(abs2(point.whitener), 1).T, each, 1), (1, 2))
    joint = plus_diagonal(errors @ errors.swapaxes(1, 2), jnp.pad(direct, [(0, 0), (width, 0)]))
    variance = diagonal(joint)
    scale, floor = lax.rsqrt(jnp.where(variance > 0, variance, jnp.inf)), np.repeat([1e-5, 1e-4], [width, 2 * channels])
    factor = cholesky(plus_diagonal(joint * scale[:, :, None] * scale[:, None], floor[None].astype(scale.dtype)))
    parts = scale * jnp.pad(jnp.concatenate([gains.real, gains.imag], 1), [(0, 0), (width, 0)])
    significance = jnp.sum(solve_triangular(factor, parts[..., None], lower=True) ** 2, (1, 2))
    return significance, block.noise / 2 * variance[:, width:].reshape(count, 2, -1).sum(1)


def _split(block: Block, normal: Normal) -> tuple[Terms, Float[Array, " path"]]:
    """Two paths taken for one leave a slope in amplitude, which points from one to the other. Also its energy."""
    slope = block.shaped(normal.score.real)
    full = block.shaped(normal.score.real / (diagonal(normal.hessian) + 1e-3 * normal.size + block.prior_precision))
    step = jnp.where(slope.among(*LOCATING)[None], full.values, 0)
    length = jnp.sqrt(jnp.sum((step * block.sampling.resolution.values[None]) ** 2, 1, keepdims=True))
    return slope.like(step * CONFIG.split_rad / (length + tiny(length))), jnp.sum(slope.values * step, 1)


def posterior(block: Block, point: Point, normal: Normal) -> tuple[Table, Float[Array, " path"]]:
    """The block's rows at this point, and the significance of each path."""
    noise, terms = block.noise, point.terms
    factor, scale = block.factor(normal, 1e-6 if noise.dtype == jnp.float32 else 0.0)
    root = lower_inverse(factor, block.rows.capacity) * scale[None]
    root = jnp.where(jnp.isfinite(root), root, 0)
    inverse = root.T @ root
    variance = jnp.maximum(diagonal(inverse), tiny(root) ** 2)  # that of a pinned term is far below `tiny`

    # Take each term's own prior back out of its posterior, without subtracting precisions.
    step = inverse @ block.gradient(point, normal)
    precision = jnp.maximum(jnp.sum(inverse * normal.hessian, 1) / variance, 0)
    step += jnp.where(precision > 0, (normal.score.imag - normal.hessian @ step) / (precision + tiny(step)), 0)
    # One measured tone says nothing of a delay, though the prior on the gains makes it seem to.
    unmeasured = terms.among("delay")[None] & (block.sampling.tone_weight.sum() < 2)
    (significance, gain_variance), (split, energy) = _significance(block, point, normal, root), _split(block, normal)
    ratio = block.rows.noise_ratio
    variance, precision = block.shaped(noise / 2 * variance).values, block.shaped(2 / noise * precision).values
    rows = block.rows.but(
        terms=terms,
        gains=point.gains,
        variance=jnp.where(unmeasured, 1 / block.rows.precision.values, variance * ratio[:, None]),
        gain_variance=gain_variance * ratio[:, None],
        estimate=terms.values + block.shaped(step).values,
        information=jnp.where(unmeasured, 0, precision / ratio[:, None]),
        split=split,
        split_energy=energy / ratio,
    )
    significance *= _merging_discount(point) / ratio
    return rows, jnp.where(jnp.isfinite(significance), significance, jnp.inf)


def redundant(point: Point, active: Array, significance: Array, least: Array) -> Bool[Array, " path"]:
    """The paths below the `least` significance, but only the weakest of any that stand in for each other."""
    inverse, variance = for_users(gram, point.whitener), jnp.sum(abs2(point.whitener), 1)
    coupled = jnp.any(abs2(inverse) > 0.05 * variance[:, :, None] * variance[:, None], 0) & active[None]
    return active & (significance < least) & ~jnp.any(coupled & outranked(-significance), 1)
