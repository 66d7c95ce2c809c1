"""Levenberg-Marquardt on one group of paths, with the gains solved out.

Nothing here knows what the terms mean. Costs are energies: negative log posteriors times the noise.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Complex, Float

from .._numerics import abs2, cholesky, eps, gram, split, zeros_like_result
from ..model.fisher import by_user, for_users, jacobian_gram, matched, scores, weighted
from ..model.paths import PathSet, Physics, confined, space_slopes
from ..model.sampling import Sampling
from ..model.terms import Slopes, Terms
from .state import Table
from .window import Window


class Point(NamedTuple):
    """The group at one value of its terms."""

    paths: PathSet
    residual: Float[Array, "ue span site channel_part_row"]
    cost: Float[Array, ""]
    space: Complex[Array, "span site path"]
    time: Complex[Array, "ue span row feature path"]
    products: Complex[Array, "ue path path"]  # of the paths at unit gain
    whitener: Complex[Array, "ue path path"]  # the inverse Cholesky factor of the gains' normal matrix


class Normal(NamedTuple):
    """The data's part of the normal equations. The unknowns are ordered [column, path]."""

    hessian: Float[Array, "unknown unknown"]
    size: Float[Array, " unknown"]  # the Hessian's diagonal before the gains were solved out, which sets its rounding
    match: Complex[Array, " unknown"]  # see `scores`: the imaginary part asks for a shift, the real part for a twin
    coupling: Complex[Array, "ue path unknown"]  # whitened products of paths and derivatives


@dataclasses.dataclass(frozen=True)
class Problem:
    """A group, and the data that it alone has to explain. Only a `rich` group has more unknowns than the plain ones."""

    sampling: Sampling
    window: Window
    physics: Physics
    data: Float[Array, "ue span site channel_part_row"]
    group: Table
    noise: Float[Array, ""]
    rich: bool

    @property
    def layout(self) -> Slopes:
        return Slopes.of(self.group.terms.dims, self.rich)

    def flat(self, terms: Terms) -> Float[Array, " unknown"]:
        return terms.values[:, : self.layout.width].T.ravel()

    def shaped(self, flat: Float[Array, " unknown"]) -> Terms:
        """The inverse of `flat`, with zeros for the terms that are not unknowns here."""
        like, width = self.group.terms, self.layout.width
        return like.like(jnp.pad(flat.reshape(width, -1).T, [(0, 0), (0, like.values.shape[1] - width)]))

    def evaluate(self, terms: Terms) -> Point:
        group, paths = self.group, self.group.paths._replace(terms=terms)
        space, time = self.window.factors(self.sampling, paths, self.physics, self.rich)
        space = jnp.where(group.active[None, None], space, 0)
        heard, values = self.sampling.pattern.through(space), time[:, :, :, 0]
        products = jnp.sum(gram(heard)[None] * for_users(gram, values), 1)
        ridge, identity = jnp.diag(group.ridge).astype(space.dtype), jnp.eye(len(group.ridge), dtype=space.dtype)
        whitener = for_users(lambda x: solve_triangular(cholesky(x + ridge), identity, lower=True), products)
        gains = for_users(lambda w, t, data: w.conj().T @ (w @ matched(heard, t, data)), whitener, values, self.data)
        residual = self.data - for_users(lambda t, g: split(heard) @ weighted(t, g), values, gains)
        gains = jnp.swapaxes(gains, 0, 1).reshape(len(identity), -1)
        prior = jnp.where(group.active[:, None], group.stiffness.values * (terms.values - group.mean.values) ** 2, 0)
        cost = jnp.sum(residual**2) + jnp.sum(group.ridge[:, None] * abs2(gains)) + self.noise / 2 * jnp.sum(prior)
        return Point(paths._replace(gains=gains), residual, cost, space, time, products, whitener)

    def linearise(self, point: Point) -> Normal:
        if not self.rich:
            return self._linearise(point, shades=False)

        def unshaded() -> Normal:  # a quarter of the work
            normal = self._linearise(point, shades=False)
            more = (0, self.layout.width * len(self.group.active) - len(normal.size))
            hessian, size, match = (jnp.pad(x, more) for x in normal[:3])
            return Normal(hessian, size, match, jnp.pad(normal.coupling, [(0, 0), (0, 0), more]))

        shaded = jnp.any(self.group.active & (point.paths.shade_axis >= 0))
        return lax.cond(shaded, lambda: self._linearise(point, shades=True), unshaded)

    def _linearise(self, point: Point, shades: bool) -> Normal:
        gains, sampling = by_user(point.paths.gains, len(self.data)), self.sampling
        layout = Slopes.of(self.group.terms.dims, self.rich, shades)
        slopes, (users, count, _) = space_slopes(sampling, point.paths, shades), gains.shape
        products = jacobian_gram(point.space, slopes, point.time, layout, sampling.pattern)
        coupling = for_users(jnp.matmul, point.whitener, products[:, 0, :, 1:].reshape(users, count, -1))
        raw = products[:, 1:, :, 1:].reshape(users, layout.width * count, -1)
        power = jnp.tile(for_users(lambda g: g.conj() @ g.T, gains), (1, layout.width, layout.width))
        match = for_users(partial(scores, sampling, point.space, slopes, layout), point.time, gains, point.residual)
        hessian = jnp.sum(((raw - for_users(gram, coupling)) * power).real, 0)
        size = jnp.sum(jnp.diagonal(raw, axis1=1, axis2=2) * jnp.diagonal(power, axis1=1, axis2=2), 0).real
        return Normal(hessian, size, match.sum(0).ravel(), coupling)

    @property
    def stiffness(self) -> Float[Array, " unknown"]:
        return self.noise / 2 * self.flat(self.group.stiffness)

    def gradient(self, point: Point, normal: Normal) -> Float[Array, " unknown"]:
        terms = point.paths.terms
        pull = jnp.where(self.group.active[:, None], terms.values - self.group.mean.values, 0)
        return normal.match.imag - self.stiffness * self.flat(terms.like(pull))

    def factor(self, normal: Normal, damping: Array | float) -> tuple[Array, Array]:
        """The Cholesky factor of the damped posterior Hessian, scaled to a unit diagonal, and that scale."""
        added = self.stiffness + (damping + 8 * eps(normal.size)) * normal.size
        scale = lax.rsqrt(normal.size + added)
        return cholesky((normal.hessian + jnp.diag(added)) * scale[:, None] * scale[None]), scale


class _Descent(NamedTuple):
    point: Point
    normal: Normal
    step: Array
    promise: Array  # the fall in cost that the step is expected to bring
    damping: Array
    iteration: Array


def polish(problem: Problem, tolerance: Array, iterations: Array | int) -> tuple[Point, Normal, Array]:
    """Descend until a step promises less than `tolerance`. Also returns whether that was reached.

    Double precision goes on much further, so that the fit is a smooth function of the data. The slopes are
    exact only to leading order, so those last steps are taken without asking the cost.
    """
    single = tolerance.dtype == jnp.float32
    goal, iterations = (tolerance, iterations) if single else (1e-7 * tolerance, 2 * iterations)
    evaluate, linearise = jax.jit(lambda x: problem.evaluate(x)), jax.jit(lambda x: problem.linearise(x))  # traced once

    def iterate(state: _Descent) -> _Descent:
        terms = state.point.paths.terms
        trial = evaluate(confined(terms.like(terms.values + problem.shaped(state.step).values), problem.sampling))
        fall = state.point.cost - trial.cost
        slight = (not single) & (jnp.maximum(state.promise, -fall) < (3 if problem.rich else 0.05) * problem.noise)
        accepted = (fall > 0) | (state.iteration == 0) | slight
        point, normal = lax.cond(accepted, lambda: (trial, linearise(trial)), lambda: state[:2])
        damping = state.damping * jnp.where(accepted, jnp.where(slight | (fall > 0.4 * state.promise), 0.1, 1), 10)
        damping = jnp.maximum(damping, 8 * eps(damping))
        factor, scale = problem.factor(normal, damping)
        gradient = problem.gradient(point, normal)
        step = scale * cho_solve((factor, True), scale * gradient)
        promise = jnp.nan_to_num(jnp.sum(step * gradient), nan=jnp.inf)
        return _Descent(point, normal, jnp.nan_to_num(step), promise, damping, state.iteration + 1)

    paths, never = problem.group.paths, jnp.full_like(tolerance, jnp.inf)
    point = zeros_like_result(evaluate, paths.terms)
    normal = zeros_like_result(linearise, point)
    start = _Descent(
        point._replace(paths=paths, cost=never),
        normal,
        normal.size,
        jnp.zeros_like(never),
        jnp.full_like(never, 1e-3),
        jnp.zeros((), int),
    )
    end = lax.while_loop(
        lambda s: (s.iteration == 0) | ((s.promise > goal) & (s.iteration <= iterations)), iterate, start
    )
    return end.point, end.normal, end.promise <= tolerance
