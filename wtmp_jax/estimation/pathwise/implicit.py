"""Derivatives of a converged fit, by the implicit function theorem. The search itself is never differentiated."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.sparse.linalg import gmres

from ..._numerics import eps, times
from .fisher import gauss_newton, pack, unpack
from .model import Sampling, join, render, render_smoothly, split
from .polish import cholesky
from .state import Fit


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(terms: int, data: Array, sampling: Sampling, fit: Fit) -> Array:
    return pack(fit.table.paths, fit.table.gains)


@_solution.defjvp
def _solution_jvp(terms: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        return _solution(terms, *primals), _response(terms, tangents[0], *primals)


def _response(terms: int, change: Array, data: Array, sampling: Sampling, fit: Fit) -> Array:
    """How the unknowns move with the data: GMRES on the exact Hessian, preconditioned by Gauss-Newton."""
    table, channels = fit.table, data.shape[1]
    solution, active = pack(table.paths, table.gains), table.active[None]
    ridge = jnp.broadcast_to(table.ridge[None], (2 * channels, len(table.ridge)))
    stiffness = jnp.where(active, jnp.concatenate([fit.beliefs.noise / 2 * table.stiffness.T, ridge]), 1)

    def pull(unknowns: Array, data: Array) -> Array:
        """The data's side of the equation that the polish solves."""

        def channel(x: Array, terms: int) -> Array:
            paths, gains = unpack(x, channels)
            return render_smoothly(sampling, paths, jnp.where(active.T, gains, 0), fit.beliefs.squints, terms)

        return jax.vjp(lambda x: channel(x, 1), unknowns)[1](split(data) - channel(unknowns, terms))[0]

    live = jnp.broadcast_to(active, solution.shape).ravel()
    approximate = jnp.where(live[:, None] & live[None], gauss_newton(sampling, table.paths, table.gains), 0)
    floor = 100 * eps(data) * jnp.diag(approximate)
    scale = lax.rsqrt(jnp.diag(approximate) + stiffness.ravel())
    factor = cholesky((approximate + jnp.diag(stiffness.ravel() + floor)) * scale[:, None] * scale[None])
    _, curvature = jax.linearize(lambda x: pull(x, data), solution)

    def whiten(x: Array) -> Array:
        return solve_triangular(factor, scale * x.ravel(), lower=True)

    def colour(y: Array) -> Array:
        return (scale * solve_triangular(factor, y, lower=True, trans=1)).reshape(solution.shape)

    def hessian(y: Array) -> Array:
        x = colour(y)
        return whiten((stiffness + floor.reshape(x.shape)) * x - curvature(x))

    def solve(operator: Callable[[Array], Array], y: Array) -> Array:
        return gmres(operator, y, tol=eps(data) ** 0.5, restart=8, maxiter=1, solve_method="incremental")[0]

    # By itself GMRES cannot be transposed, as its tolerance depends on the right-hand side.
    push = jax.jvp(lambda y: pull(solution, y), (data,), (change,))[1]
    return colour(lax.custom_linear_solve(hessian, whiten(push), solve, transpose_solve=solve))


def attached(data: Array, sampling: Sampling, fit: Fit, terms: int) -> Fit:
    """The same fit, with its paths and gains as differentiable functions of the data that they were fitted to."""
    paths, gains = unpack(_solution(terms, data, sampling, lax.stop_gradient(fit)), data.shape[1])
    return fit._replace(table=fit.table._replace(paths=paths, gains=gains))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _rendered(terms: int, paths: Array, gains: Array, sampling: Sampling, count: Array, squints: Array) -> Array:
    return render(sampling, paths, gains, count, 0, jnp.where(squints, terms, 1))


@_rendered.defjvp
def _rendered_jvp(terms: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    sampling, _, squints = primals[2:]
    with jax.default_matmul_precision("highest"):
        return jax.jvp(lambda x, g: render_smoothly(sampling, x, g, squints, terms), primals[:2], tangents[:2])


def extrapolate(fit: Fit, sampling: Sampling, terms: int) -> Array:
    """The fitted channel [site, channel, slot, tone] at the slots of `sampling`."""
    table = fit.table
    return join(
        _rendered(
            terms, table.paths, times(table.gains, table.active[:, None]), sampling, table.size, fit.beliefs.squints
        )
    )
