"""What a polished group says about its paths: their errors, their worth, and twins that they may hide."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._numerics import abs2, gram, tiny
from ..model.fisher import for_users
from .groups import LOCATING
from .polish import Normal, Point, Problem
from .state import Table

_TWIN_STEP = 0.8  # radians of RMS phase between a path and the twin that is tried


def _merging_discount(point: Point) -> Array:
    """Two close paths can merge midway, which costs less than the linear model of the cost says.

    In a cluster more rays are to be expected, so there only a pair that almost coincides gets the discount.
    """
    products, gains = point.products.sum(0), point.paths.gains
    size = jnp.diag(products).real + tiny(products)
    overlap = jnp.where(np.eye(len(size), dtype=bool), 0, abs2(products) / size[:, None] / size[None])
    partner = gains[jnp.argmax(overlap, 1)]
    share = jnp.sum(abs2(partner), 1) / (jnp.sum(abs2(partner + gains), 1) + tiny(size))
    closest = jnp.max(overlap, 1)
    lone_pair = (closest > 0.6) & (jnp.sum(overlap, 1) < closest + 0.02)
    return jnp.where(lone_pair | (closest > 0.97), jnp.clip(share, 0.2, 1), 1)


def appraise(problem: Problem, point: Point, normal: Normal) -> tuple[Table, Array]:
    """The group's rows brought up to date, and how much the cost would rise without each path."""
    group, noise, terms, gains = problem.group, problem.noise, point.paths.terms, point.paths.gains
    count, width = len(gains), problem.layout.width
    factor, scale = problem.factor(normal, 1e-6 if noise.dtype == jnp.float32 else 0.0)
    root = jnp.nan_to_num(solve_triangular(factor, jnp.diag(scale), lower=True))
    inverse = root.T @ root
    diagonal = jnp.maximum(jnp.diag(inverse), tiny(root) ** 2)  # that of a pinned parameter is far below `tiny`

    # Take each parameter's own prior back out of its posterior, without subtracting precisions.
    step = inverse @ problem.gradient(point, normal)
    precision = jnp.maximum(jnp.sum(inverse * normal.hessian, 1) / diagonal, 0)
    pull = jnp.where(precision > 0, (normal.match.imag - normal.hessian @ step) / (precision + tiny(step)), 0)

    # A path is worth what the others cannot make up for, by their gains and by moving.
    parts_each = gains.shape[1] // len(point.whitener)
    response = for_users(lambda whitener, coupling: whitener.conj().T @ coupling, point.whitener, normal.coupling)
    response = jnp.repeat(jnp.swapaxes(response, 0, 1), parts_each, 1) * jnp.tile(gains.T, (1, width))[None]
    response = jnp.concatenate([-response.imag, response.real], 1)  # [path, part of gain, parameter·path]
    spread = (response.reshape(-1, width * count) @ inverse).reshape(response.shape)
    own = np.arange(count)
    moving = jnp.einsum("pik,pjk->pij", spread, response)
    shared = spread.reshape(count, -1, width, count)[own, :, :, own]
    sigma = jnp.sqrt(diagonal.reshape(width, count).T)
    block = inverse.reshape(width, count, width, count)[:, own, :, own] / sigma[:, :, None] / sigma[:, None]
    shared = shared / sigma[:, None]
    held = shared @ jnp.linalg.solve(block + 1e-5 * jnp.eye(width, dtype=block.dtype)[None], jnp.swapaxes(shared, 1, 2))
    direct = jnp.tile(jnp.repeat(jnp.sum(abs2(point.whitener), 1).T, parts_each, 1), (1, 2))
    direct = direct[:, :, None] * jnp.eye(moving.shape[1], dtype=moving.dtype)[None]
    parts = jnp.concatenate([gains.real, gains.imag], 1)
    covariance = direct + moving - held + 1e-4 * moving
    worth = jnp.sum(parts * jnp.linalg.solve(covariance, parts[..., None])[..., 0], 1)
    gain_variance = noise / 2 * jnp.diagonal(direct + moving, axis1=1, axis2=2).reshape(count, 2, -1).sum(1)

    # Two paths taken for one leave a slope in amplitude, which points from one to the other.
    tilt, size = normal.match.real, jnp.diag(normal.hessian) + 1e-3 * normal.size + problem.stiffness
    twin = jnp.where(terms.among(*LOCATING)[None], problem.shaped(tilt / size).values, 0)
    length = jnp.sqrt(jnp.sum((twin * problem.sampling.resolution.values[None]) ** 2, 1, keepdims=True))
    # One measured tone says nothing of a delay, though the prior on the gains makes it seem to.
    variance, information = problem.shaped(noise / 2 * diagonal), problem.shaped(2 / noise * precision)
    one_tone = problem.sampling.tone_weight.sum() < 2
    rows = group._replace(
        paths=point.paths,
        variance=variance.but(delay=jnp.where(one_tone, 1 / group.stiffness.delay, variance.delay)),
        gain_variance=gain_variance,
        estimate=terms.like(terms.values + problem.shaped(step + pull).values),
        information=information.but(delay=jnp.where(one_tone, 0, information.delay)),
        twin=terms.like(twin * _TWIN_STEP / (length + tiny(length))),
        twin_energy=jnp.sum(problem.shaped(tilt).values * twin, 1),
    )
    worth *= _merging_discount(point)
    return rows, jnp.where(jnp.isfinite(worth) & (worth >= 0), worth, jnp.inf)


def redundant(point: Point, active: Array, worth: Array, price: Array) -> Array:
    """The paths that are not worth their price, but only the least of any that stand in for each other."""
    inverse = for_users(gram, point.whitener)
    diagonal = jnp.diagonal(inverse, axis1=1, axis2=2).real
    rivals = jnp.any(abs2(inverse) > 0.05 * diagonal[:, :, None] * diagonal[:, None], 0)
    order = jnp.argsort(jnp.argsort(jnp.where(active, worth, jnp.inf)))
    return active & (worth < price) & ~jnp.any(rivals & (order[None] < order[:, None]), 1)
