"""Derivatives of a converged fit, by the implicit function theorem. The search itself is never differentiated."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._numerics import cholesky, eps, join, split, tiny
from ..model.fisher import by_span, factors, gauss_newton, matched, pack, scores, unpack
from ..model.motion import coasting_rate, idle_turn
from ..model.paths import MOST_RICH, PathSet, Physics
from ..model.render import needed_terms, render, render_both
from ..model.sampling import Sampling
from ..model.terms import Slopes, Terms
from .krylov import least_residual
from .measured import Measured, kept, through
from .settings import can_be_rich
from .state import Fit, Table


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(terms: int, data: Measured, sampling: Sampling, fit: Fit) -> Array:
    return pack(fit.table.paths)


@_solution.defjvp
def _solution_jvp(terms: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        return _solution(terms, *primals), _response(terms, tangents[:2], *primals)


def _following(terms: Terms, table: Table) -> Array:
    """The means of the priors, as far as they follow the terms themselves, up to a constant."""
    moves, mean = table.paths.moves, table.mean
    tied = moves & (mean.rate != 0)
    return terms.but(
        cosines=0.0,
        curvature=0.0,
        drift=jnp.where(mean.drift != 0, terms.doppler, 0),
        rate=jnp.where(tied, coasting_rate(terms.but(curvature=jnp.where(tied, terms.curvature, 1))), 0),
        turn=jnp.where(moves[:, None], idle_turn(terms), 0),
        log_fade=0.0,
        log_softness=0.0,
    ).values


def _pull(unknowns: Array, data: Measured, sampling: Sampling, fit: Fit, terms: int) -> Array:
    """What the polish drives to zero: [unknown, path]."""
    table, physics = fit.table, fit.beliefs.physics
    paths = unpack(unknowns, table.paths).only(table.active)
    model = through(render_both(sampling, paths, physics, terms, can_be_rich(sampling)), sampling)
    columns = paths.terms.values.shape[1]
    residual = kept(data.left(model, fit.radio, sampling), sampling)
    energy = jnp.sum(residual**2) + tiny(residual)  # the priors weigh in proportion to the noise, which follows it
    residual, sampling = (
        through(residual, sampling, back=True),
        sampling._replace(pattern=sampling.pattern._replace(combiner=None)),
    )

    def of_data(rich: bool) -> Array:
        kind, layout = paths.rows(slice(MOST_RICH if rich else None)), Slopes.of(paths.terms.dims, rich)
        (space, slopes, time), left = factors(sampling, kind, physics, rich), by_span(residual, rich, 1)[0]
        shifts = scores(sampling, space, slopes, layout, time, kind.gains, left).imag
        both = [jnp.pad(shifts, [(0, columns - layout.width), (0, 0)]), split(matched(space, time[:, :, 0], left)).T]
        return jnp.pad(jnp.concatenate(both), [(0, 0), (0, len(paths.gains) - len(kind.gains))])

    pull = of_data(False)
    if can_be_rich(sampling):
        rich = lax.cond(paths.rich.any(), jax.checkpoint(lambda: of_data(True)), lambda: jnp.zeros_like(unknowns))
        pull = jnp.where(paths.rich[None], rich, pull)
    following = _following(paths.terms, table)
    mean = table.mean.values + (following - lax.stop_gradient(following))
    own = paths._replace(terms=paths.terms.like(jnp.where(table.active[:, None], paths.terms.values - mean, 0)))
    return pull - energy / lax.stop_gradient(energy) * _stiffness(fit) * pack(own)


def _stiffness(fit: Fit) -> Array:
    table = fit.table
    ridge = jnp.broadcast_to(table.ridge[None], (2 * table.paths.gains.shape[1], len(table.ridge)))
    return jnp.concatenate([fit.beliefs.noise / 2 * table.stiffness.values.T, ridge])


class _Block(NamedTuple):
    """A Cholesky factor of the Gauss-Newton matrix of some unknowns. The others have a scale of zero."""

    place: np.ndarray
    scale: Array
    factor: Array
    floor: Array  # added to the diagonal, against rounding

    @classmethod
    def of(cls, sampling: Sampling, fit: Fit, chosen: Array, rich: bool) -> "_Block":
        paths, stiffness = fit.table.paths.rows(slice(MOST_RICH if rich else None)), _stiffness(fit)
        width, columns = Slopes.of(paths.terms.dims, rich).width, paths.terms.values.shape[1]
        index = np.arange(stiffness.size).reshape(stiffness.shape)[np.r_[:width, columns : len(stiffness)]]
        index = index[:, : len(paths.gains)].ravel()
        live, stiffness = jnp.broadcast_to(chosen, stiffness.shape).ravel()[index], stiffness.ravel()[index]

        def factorise() -> tuple[Array, Array, Array]:
            matrix = gauss_newton(sampling, paths, fit.beliefs.physics, rich)
            floor = jnp.where(live, 100 * eps(matrix) * jnp.diag(matrix), 0)
            scale = jnp.where(live, lax.rsqrt(jnp.diag(matrix) + stiffness), 0)
            matrix = (matrix + jnp.diag(stiffness + floor)) * scale[:, None] * scale[None]
            return scale, cholesky(matrix + jnp.diag((~live).astype(scale.dtype))), floor

        nothing = jnp.zeros_like(stiffness)
        return cls(index, *lax.cond(live.any(), factorise, lambda: (nothing, jnp.diag(nothing + 1), nothing)))

    def whiten(self, x: Array) -> Array:
        return self.placed(solve_triangular(self.factor, self.scale * x.ravel()[self.place], lower=True), x)

    def colour(self, y: Array) -> Array:
        return self.placed(self.scale * solve_triangular(self.factor, y.ravel()[self.place], lower=True, trans=1), y)

    def placed(self, values: Array, like: Array) -> Array:
        return jnp.zeros_like(like).ravel().at[self.place].set(values, unique_indices=True).reshape(like.shape)


def _response(terms: int, change: tuple, data: Measured, sampling: Sampling, fit: Fit) -> Array:
    """How the unknowns move with the data and the link: a Krylov solver, preconditioned by Gauss-Newton."""
    table, solution = fit.table, pack(fit.table.paths)
    leading = table.paths.rich.any() & (jnp.arange(len(table.active)) < MOST_RICH)
    kinds = (False, True) if can_be_rich(sampling) else (False,)
    blocks = [_Block.of(sampling, fit, table.active & (leading == kind), kind) for kind in kinds]
    floor = reduce(jnp.add, (block.placed(block.floor, solution) for block in blocks))
    _, curvature = jax.linearize(lambda x: _pull(x, data, sampling, fit, terms), solution)

    def whiten(x: Array) -> Array:
        return reduce(jnp.add, (block.whiten(x) for block in blocks))

    def colour(y: Array) -> Array:
        return reduce(jnp.add, (block.colour(y) for block in blocks))

    def hessian(y: Array) -> Array:
        x = colour(y)
        return whiten(floor * x - curvature(x))

    # By itself the solver cannot be transposed, as its tolerance depends on the right-hand side.
    push = jax.jvp(lambda data, sampling: _pull(solution, data, sampling, fit, terms), (data, sampling), change)[1]
    return colour(lax.custom_linear_solve(hessian, whiten(push), least_residual, transpose_solve=least_residual))


def attached(data: Measured, sampling: Sampling, fit: Fit, terms: int) -> Fit:
    """The same fit, with its paths as differentiable functions of the data and of where those were taken.

    The radio is held as it was found.
    """
    paths = unpack(
        _solution(terms, data, sampling.without(fit.radio.outliers), lax.stop_gradient(fit)), fit.table.paths
    )
    return fit._replace(table=fit.table._replace(paths=paths.only(fit.table.active)))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _rendered(terms: int, rich: bool, sampling: Sampling, paths: PathSet, physics: Physics) -> Array:
    return render(sampling, paths, physics, 0, needed_terms(sampling, physics), rich)


@_rendered.defjvp
def _rendered_jvp(terms: int, rich: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        return jax.jvp(
            lambda sampling, paths: render_both(sampling, paths, primals[2], terms, rich), primals[:2], tangents[:2]
        )


def extrapolate(fit: Fit, sampling: Sampling, terms: int, rich: bool) -> Array:
    """The fitted channel [site, channel, slot, tone] at the slots and tones of `sampling`.

    A derivative takes so many `terms` of the series for squint. `rich` is false if no path is known to be.
    """
    return join(_rendered(terms, rich, sampling, fit.table.paths, fit.beliefs.physics))
