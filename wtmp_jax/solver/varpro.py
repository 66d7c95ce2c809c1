"""Variable-projection Levenberg-Marquardt on one block of paths.

    cost(θ) = min over g of ‖y - A(θ)·g‖² + ridge·‖g‖² + σ²/2 · Σ precision·(θ - mean)²

The gains g are linear, so they are solved for at each θ (Golub and Pereyra). The Hessian is that of Gauss-Newton, with
the gains' Schur complement taken out. Costs are energies: negative log posteriors times the noise power σ².
Nothing here knows what the terms θ mean.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Bool, Complex, Float

from .._numerics import abs2, cholesky, diagonal, eps, gram, plus_diagonal, split, zeros_like_result
from .._stages import choose
from ..model.fisher import by_user, for_users, jacobian_gram, matched, scores, weighted
from ..model.paths import Physics, confined, space_slopes
from ..model.sampling import Sampling
from ..model.terms import Slopes, Terms
from .state import Table
from .subspace import DelaySubspace

InSpans = Float[Array, "ue span site channel_part_row"]


class Point(NamedTuple):
    """The block at one value of its terms."""

    terms: Terms
    gains: Complex[Array, "path channel"]
    residual: InSpans
    cost: Float[Array, ""]
    products: Complex[Array, "ue path path"]  # AᴴA
    whitener: Complex[Array, "ue path path"]  # the inverse Cholesky factor of AᴴA + ridge


class Factors(NamedTuple):
    """Of the paths at a point."""

    space: Complex[Array, "span site path"]
    time: Complex[Array, "ue span row feature path"]


class Normal(NamedTuple):
    """The data's part of the normal equations. The unknowns are ordered [column, path]."""

    hessian: Float[Array, "unknown unknown"]
    size: Float[Array, " unknown"]  # the Hessian's diagonal before the gains were solved out, which sets its rounding
    score: Complex[Array, " unknown"]  # the imaginary part is the gradient; the real part asks for a path to be split
    coupling: Complex[Array, "ue path unknown"]  # whitened products of paths and derivatives


@dataclasses.dataclass(frozen=True)
class Block:
    """Some paths, and the data that they alone have to explain."""

    sampling: Sampling
    subspace: DelaySubspace
    physics: Physics
    data: InSpans
    rows: Table
    ridge: Float[Array, ""]
    noise: Float[Array, ""]
    nonstationary: bool

    @property
    def layout(self) -> Slopes:
        return Slopes.of(self.rows.dims, self.nonstationary)

    def flat(self, terms: Terms) -> Float[Array, " unknown"]:
        return terms.values[:, : self.layout.width].T.ravel()

    def shaped(self, flat: Float[Array, " unknown"]) -> Terms:
        """The inverse of `flat`, with zeros for the terms that are not unknowns here."""
        like, width = self.rows.terms, self.layout.width
        return like.like(jnp.pad(flat.reshape(width, -1).T, [(0, 0), (0, like.values.shape[1] - width)]))

    def evaluate(self, terms: Terms) -> tuple[Point, Factors]:
        rows = self.rows
        space, time = self.subspace.factors(
            self.sampling, rows.paths._replace(terms=terms), self.physics, self.nonstationary
        )
        space = jnp.where(rows.active[None, None], space, 0)
        heard, values = self.sampling.pattern.through(space), time[:, :, :, 0]
        products = jnp.sum(gram(heard)[None] * for_users(gram, values), 1)
        identity = np.eye(rows.capacity, dtype=space.dtype)
        whitener = for_users(
            lambda x: solve_triangular(cholesky(plus_diagonal(x, self.ridge[None])), identity, lower=True), products
        )
        gains = for_users(lambda w, t, data: w.conj().T @ (w @ matched(heard, t, data)), whitener, values, self.data)
        residual = self.data - for_users(lambda t, g: split(heard) @ weighted(t, g), values, gains)
        gains = jnp.swapaxes(gains, 0, 1).reshape(rows.capacity, -1)
        prior = self.noise / 2 * jnp.sum(rows.prior_weight.values * (terms.values - rows.mean.values) ** 2, 1)
        cost = jnp.sum(residual**2) + jnp.sum(self.ridge * jnp.sum(abs2(gains), 1) + prior, where=rows.active)
        return Point(terms, gains, residual, cost, products, whitener), Factors(space, time)

    def linearise(self, point: Point, factors: Factors) -> Normal:
        gains, layout, (space, time) = by_user(point.gains, len(self.data)), self.layout, factors
        slopes = space_slopes(self.sampling, self.rows.paths._replace(terms=point.terms), self.nonstationary)
        products, (users, count, _) = self._products(factors, slopes), gains.shape
        coupling = for_users(jnp.matmul, point.whitener, products[:, 0, :, 1:].reshape(users, count, -1))
        raw = products[:, 1:, :, 1:].reshape(users, layout.width * count, -1)
        power = jnp.tile(for_users(lambda g: g.conj() @ g.T, gains), (1, layout.width, layout.width))
        score = for_users(partial(scores, self.sampling, space, slopes, layout), time, gains, point.residual)
        hessian = jnp.sum(((raw - for_users(gram, coupling)) * power).real, 0)
        size = jnp.sum(diagonal(raw) * diagonal(power), 0).real
        return Normal(hessian, size, score.sum(0).ravel(), coupling)

    def _products(self, factors: Factors, slopes: Array) -> Complex[Array, "ue column path column path"]:
        (space, time), pattern, layout = factors, self.sampling.pattern, self.layout
        whole = partial(jacobian_gram, space, slopes, time, layout, pattern)
        if not self.nonstationary:
            return whole()

        def without_effects() -> Array:  # a quarter of the work
            short = Slopes.of(self.rows.dims, True, effects=False)
            products = jacobian_gram(
                space, slopes[:, : short.space.max()], time[:, :, :, : short.time.max() + 1], short, pattern
            )
            return jnp.pad(products, [(0, 0), *2 * [(0, layout.width - short.width), (0, 0)]])

        any_effect = jnp.any(self.rows.active[:, None] & (self.rows.effect_axis >= 0))
        return choose(any_effect.astype(int), [without_effects, lambda: whole()])

    @property
    def prior_precision(self) -> Float[Array, " unknown"]:
        return self.noise / 2 * self.flat(self.rows.prior_weight)

    def gradient(self, point: Point, normal: Normal) -> Float[Array, " unknown"]:
        """Minus half that of the cost."""
        offset = jnp.where(self.rows.active[:, None], point.terms.values - self.rows.mean.values, 0)
        return normal.score.imag - self.prior_precision * self.flat(point.terms.like(offset))

    def factor(self, normal: Normal, damping: Array | float) -> tuple[Array, Array]:
        """The Cholesky factor of the damped posterior Hessian, scaled to a unit diagonal, and that scale."""
        added = self.prior_precision + (damping + 8 * eps(normal.size)) * normal.size
        scale = lax.rsqrt(normal.size + added)
        return cholesky(plus_diagonal(normal.hessian, added) * scale[:, None] * scale[None]), scale


class _Descent(NamedTuple):
    point: Point
    normal: Normal
    step: Float[Array, " unknown"]
    promise: Float[Array, ""]  # the fall in cost that the step is expected to bring
    damping: Float[Array, ""]
    done: Array


def minimise(block: Block, tolerance: Float[Array, ""], steps: Array | int) -> tuple[Point, Normal, Bool[Array, ""]]:
    """Descend until a step promises less than `tolerance`. Also returns whether that was reached.

    Double precision goes on much further, so that the fit is a smooth function of the data. The slopes are
    exact only to leading order, so those last steps are taken without asking the cost.
    """
    single = tolerance.dtype == jnp.float32
    goal, steps = (tolerance, steps) if single else (1e-7 * tolerance, 2 * steps)
    evaluate, linearise = jax.jit(lambda x: block.evaluate(x)), jax.jit(lambda *x: block.linearise(*x))  # traced once

    def iterate(state: _Descent) -> _Descent:
        terms = state.point.terms
        trial = evaluate(confined(terms.like(terms.values + block.shaped(state.step).values), block.sampling))
        fall = state.point.cost - trial[0].cost
        slight = (not single) & (jnp.maximum(state.promise, -fall) < (3 if block.nonstationary else 0.05) * block.noise)
        accepted = (fall > 0) | (state.done == 0) | slight
        point, normal = lax.cond(accepted, lambda: (trial[0], linearise(*trial)), lambda: state[:2])
        damping = state.damping * jnp.where(accepted, jnp.where(slight | (fall > 0.4 * state.promise), 0.1, 1), 10)
        damping = jnp.maximum(damping, 8 * eps(damping))
        (factor, scale), gradient = block.factor(normal, damping), block.gradient(point, normal)
        step = scale * cho_solve((factor, True), scale * gradient)
        promise = jnp.sum(step * gradient)
        fine = jnp.isfinite(promise)
        return _Descent(
            point, normal, jnp.where(fine, step, 0), jnp.where(fine, promise, jnp.inf), damping, state.done + 1
        )

    terms, never = block.rows.terms, jnp.full_like(tolerance, jnp.inf)
    point, factors = zeros_like_result(evaluate, terms)
    normal, damping = zeros_like_result(linearise, point, factors), jnp.full_like(never, 1e-3)
    start = _Descent(
        point._replace(terms=terms, residual=block.data, cost=never),
        normal,
        normal.size,
        jnp.zeros_like(never),
        damping,
        jnp.zeros((), int),
    )
    end = lax.while_loop(lambda s: (s.done == 0) | ((s.promise > goal) & (s.done <= steps)), iterate, start)
    return end.point, end.normal, end.promise <= tolerance
