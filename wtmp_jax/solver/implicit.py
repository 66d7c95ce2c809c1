"""Derivatives of a converged fit, by the implicit function theorem. The search itself is never differentiated.

At the fit, the gradient F(θ, y) of the objective is zero. So dθ = -(∂F/∂θ)⁻¹·(∂F/∂y)·dy, for any change of the data or
of the link. The radio is held as it was found.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._numerics import cholesky, eps, join, split, tiny
from ..model.effects import EFFECTS
from ..model.fisher import by_span, factors, gauss_newton, matched, pack, scores, unpack
from ..model.motion import constant_velocity_rate, radial_angular_rate
from ..model.paths import MOST_NONSTATIONARY, PathSet, Physics
from ..model.render import kinds_of, render, render_smoothly
from ..model.sampling import Sampling
from ..model.terms import Slopes, Terms
from .config import OF_PATHS, OF_RADIO
from .krylov import least_residual
from .problem import Problem, combined, masked
from .state import Fit, Table


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(terms: int, problem: Problem, fit: Fit) -> Array:
    return pack(fit.table.paths)


@_solution.defjvp
def _solution_jvp(terms: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        return _solution(terms, *primals), _response(terms, tangents[0], *primals)


def _following(terms: Terms, table: Table) -> Array:
    """The means of the priors, as far as they follow the terms themselves, up to a constant."""
    moves, mean = table.moves, table.mean
    tied = moves & (mean.rate != 0)
    return terms.but(
        cosines=0.0,
        curvature=0.0,
        drift=jnp.where(mean.drift != 0, terms.doppler, 0),
        rate=jnp.where(tied, constant_velocity_rate(terms.but(curvature=jnp.where(tied, terms.curvature, 1))), 0),
        angular_rate=jnp.where(moves[:, None], radial_angular_rate(terms), 0),
        **{name: 0.0 for effect in EFFECTS for name, each in effect.parameters.items() if each.centred},
    ).values


def _gradient(unknowns: Array, problem: Problem, fit: Fit, terms: int) -> Array:
    """F: [unknown, path]."""
    table, physics, sampling, any_nonstationary = (
        fit.table,
        fit.hyper.physics,
        problem.sampling,
        problem.uses(*OF_PATHS),
    )
    paths = unpack(unknowns, table.paths).only(table.active)
    model = combined(render_smoothly(sampling, paths, physics, terms, any_nonstationary), sampling)
    columns = paths.terms.values.shape[1]
    data = problem.equalised(fit.radio) if problem.uses(*OF_RADIO) else problem.data
    # Clipped values are left out here, which is right where the fit lies well past the rail.
    seen = problem.seen & (problem.rails.side(split(join(problem.data) * problem.known)) == 0)
    residual = masked(jnp.where(seen if problem.uses("clipping") else problem.seen, data - model, 0), sampling)
    energy = jnp.sum(residual**2) + tiny(residual)  # the priors weigh in proportion to the noise, which follows it
    residual, sampling = (
        combined(residual, sampling, adjoint=True),
        sampling._replace(pattern=sampling.pattern._replace(combiner=None)),
    )

    def of_data(nonstationary: bool) -> Array:
        kind, layout = (
            paths.rows(slice(MOST_NONSTATIONARY if nonstationary else None)),
            Slopes.of(paths.terms.dims, nonstationary),
        )
        (space, slopes, time), left = (
            factors(sampling, kind, physics, nonstationary),
            by_span(residual, nonstationary, 1)[0],
        )
        shifts = scores(sampling, space, slopes, layout, time, kind.gains, left).imag
        both = [jnp.pad(shifts, [(0, columns - layout.width), (0, 0)]), split(matched(space, time[:, :, 0], left)).T]
        return jnp.pad(jnp.concatenate(both), [(0, 0), (0, len(paths.gains) - len(kind.gains))])

    kinds = kinds_of(paths, any_nonstationary)
    gradient = of_data(kinds[0])
    if len(kinds) > 1:
        nonstationary = lax.cond(
            paths.nonstationary.any(), jax.checkpoint(lambda: of_data(True)), lambda: jnp.zeros_like(unknowns)
        )
        gradient = jnp.where(paths.nonstationary[None], nonstationary, gradient)
    following = _following(paths.terms, table)
    mean = table.mean.values + (following - lax.stop_gradient(following))
    own = paths._replace(terms=paths.terms.like(jnp.where(table.active[:, None], paths.terms.values - mean, 0)))
    return gradient - energy / lax.stop_gradient(energy) * _prior_precision(fit) * pack(own)


def _prior_precision(fit: Fit) -> Array:
    table = fit.table
    ridge = jnp.broadcast_to(table.ridge[None], (2 * table.channels, len(table.ridge)))
    return jnp.concatenate([fit.hyper.noise / 2 * table.prior_weight.values.T, ridge])


class Factor(NamedTuple):
    """A Cholesky factor of the Gauss-Newton matrix of some unknowns. The others have a scale of zero."""

    place: np.ndarray
    scale: Array
    factor: Array
    floor: Array  # added to the diagonal, against rounding

    @classmethod
    def of(cls, sampling: Sampling, fit: Fit, chosen: Array, nonstationary: bool) -> "Factor":
        paths, precision = (
            fit.table.paths.rows(slice(MOST_NONSTATIONARY if nonstationary else None)),
            _prior_precision(fit),
        )
        width, columns = Slopes.of(paths.terms.dims, nonstationary).width, paths.terms.values.shape[1]
        index = np.arange(precision.size).reshape(precision.shape)[np.r_[:width, columns : len(precision)]]
        index = index[:, : len(paths.gains)].ravel()
        live, precision = jnp.broadcast_to(chosen, precision.shape).ravel()[index], precision.ravel()[index]

        def factorise() -> tuple[Array, Array, Array]:
            matrix = gauss_newton(sampling, paths, fit.hyper.physics, nonstationary)
            floor = jnp.where(live, 100 * eps(matrix) * jnp.diag(matrix), 0)
            scale = jnp.where(live, lax.rsqrt(jnp.diag(matrix) + precision), 0)
            matrix = (matrix + jnp.diag(precision + floor)) * scale[:, None] * scale[None]
            return scale, cholesky(matrix + jnp.diag((~live).astype(scale.dtype))), floor

        nothing = jnp.zeros_like(precision)
        return cls(index, *lax.cond(live.any(), factorise, lambda: (nothing, jnp.diag(nothing + 1), nothing)))

    @classmethod
    def both(cls, sampling: Sampling, fit: Fit, any_nonstationary: bool) -> list["Factor"]:
        """Of the leading rows, if they hold a nonstationary path or all paths, and of the others."""
        table, kinds = fit.table, kinds_of(fit.table.paths, any_nonstationary)
        leading = table.paths.nonstationary.any() | (table.size <= MOST_NONSTATIONARY)
        leading &= jnp.arange(table.capacity) < MOST_NONSTATIONARY
        chosen = [table.active & (leading == kind) for kind in kinds] if len(kinds) > 1 else [table.active]
        return [cls.of(sampling, fit, *each) for each in zip(chosen, kinds, strict=True)]

    def whiten(self, x: Array) -> Array:
        return self.placed(solve_triangular(self.factor, self.scale * x.ravel()[self.place], lower=True), x)

    def colour(self, y: Array) -> Array:
        return self.placed(self.scale * solve_triangular(self.factor, y.ravel()[self.place], lower=True, trans=1), y)

    def placed(self, values: Array, like: Array) -> Array:
        return jnp.zeros_like(like).ravel().at[self.place].set(values, unique_indices=True).reshape(like.shape)


def _response(terms: int, change: Problem, problem: Problem, fit: Fit) -> Array:
    """How the unknowns move with the data and the link: a Krylov solver, preconditioned by Gauss-Newton."""
    solution, blocks = pack(fit.table.paths), Factor.both(problem.sampling, fit, problem.uses(*OF_PATHS))
    floor = reduce(jnp.add, (block.placed(block.floor, solution) for block in blocks))
    _, curvature = jax.linearize(lambda x: _gradient(x, problem, fit, terms), solution)

    def whiten(x: Array) -> Array:
        return reduce(jnp.add, (block.whiten(x) for block in blocks))

    def colour(y: Array) -> Array:
        return reduce(jnp.add, (block.colour(y) for block in blocks))

    def hessian(y: Array) -> Array:
        x = colour(y)
        return whiten(floor * x - curvature(x))

    # By itself the solver cannot be transposed, as its tolerance depends on the right-hand side.
    push = jax.jvp(lambda problem: _gradient(solution, problem, fit, terms), (problem,), (change,))[1]
    return colour(lax.custom_linear_solve(hessian, whiten(push), least_residual, transpose_solve=least_residual))


def differentiable_paths(problem: Problem, fit: Fit, terms: int) -> PathSet:
    """The fit's paths, as functions of the data and of where those were taken, with so many `terms` for squint."""
    unknowns = _solution(terms, problem.without(fit.radio.outliers), lax.stop_gradient(fit))
    return unpack(unknowns, fit.table.paths).only(fit.table.active)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def rendered(terms: int, nonstationary: bool, sampling: Sampling, options: PathSet, physics: Physics) -> Array:
    """As `render`, with a derivative that takes so many `terms` for squint."""
    return render(sampling, options, physics, nonstationary)


@rendered.defjvp
def _rendered_jvp(terms: int, nonstationary: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def smoothly(sampling: Sampling, options: PathSet) -> Array:
        return lax.map(lambda paths: render_smoothly(sampling, paths, primals[2], terms, nonstationary), options).sum(0)  # type: ignore[no-any-return]

    with jax.default_matmul_precision("highest"):
        return jax.jvp(smoothly, primals[:2], tangents[:2])  # type: ignore[no-any-return]
