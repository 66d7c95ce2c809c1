"""Levenberg-Marquardt on one group of paths, with the gains solved out.

A derivative of a path factors as the path does, so an inner product of two derivatives is one over the
sites times one over slots and tones. The normal equations are built from those, without a Jacobian.
Costs are energies: negative log posteriors times the noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from ..._numerics import TWO_PI, abs2, eps, gram, times
from .groups import Window
from .model import DELAY, Sampling, as_real, join, split
from .state import Table


def time_features(sampling: Sampling, window: Window, paths: Array) -> Array:
    """The projected time factor, then it times each time slope: [slot·dimension, 5, path]."""
    basis = window.basis.conj()
    both = jnp.concatenate([basis, times(basis, sampling.tones[:, None])], 1)
    time = sampling.time(paths, tones_first=True)
    plain, sloped = jnp.split((both.T @ time.reshape(len(time), -1)).reshape(-1, *time.shape[1:]), 2)
    t = TWO_PI * sampling.slots[None, :, None]
    features = [
        plain,
        times(sloped, -TWO_PI * jnp.ones_like(t)),
        times(plain, t),
        times(sloped, t * sampling.relative_spacing),
        times(plain, t * t / (2 * TWO_PI)),
    ]
    return jnp.stack(features, 2).transpose(1, 0, 2, 3).reshape(-1, 5, len(paths))


def _weighted(time: Array, gains: Array) -> Array:
    return as_real(gains[:, :, None] * time.T[:, None]).reshape(2 * len(gains), -1)


def combine(space: Array, time: Array, gains: Array) -> Array:
    """The paths' sum, split: [site, channel·2·sample]."""
    return split(space) @ _weighted(time, gains)


def jacobian_gram(space: Array, space_slopes: Array, time: Array) -> Array:
    """Products of the atoms (first) and their phase derivatives, without the factor j: [1 + parameter, path]²."""
    count, sources = space.shape[1], space_slopes.shape[1]
    space = jnp.concatenate([space[:, None], times(space[:, None], space_slopes)], 1)
    spatial = gram(space.reshape(len(space), -1)).reshape(sources + 1, count, sources + 1, count)
    temporal = gram(time.reshape(len(time), -1)).reshape(5, count, 5, count)
    of_space, of_time = np.r_[: sources + 1, [0] * 4], np.r_[[0] * (sources + 1), 1:5]
    return spatial[of_space][:, :, of_space] * temporal[of_time][:, :, of_time]


def cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


class Point(NamedTuple):
    """The group at one value of its parameters."""

    paths: Array
    gains: Array
    residual: Array
    cost: Array
    space: Array
    time: Array
    whitener: Array  # the inverse Cholesky factor of the gains' normal matrix


class Normal(NamedTuple):
    """The data's part of the normal equations, ordered [parameter, path]."""

    hessian: Array
    size: Array  # the Hessian's diagonal before the gains were solved out, which sets its rounding error
    match: Array  # Σ conj(gain)·(slope·atom)ᴴ·residual: imaginary part for a shift, real part for a twin
    coupling: Array  # [path, parameter·path]: whitened products of atoms and derivatives


class Problem(NamedTuple):
    sampling: Sampling
    window: Window
    data: Array  # split: [site, channel·2·sample]
    group: Table
    noise: Array

    def evaluate(self, paths: Array) -> Point:
        group, count = self.group, len(paths)
        space = jnp.where(group.active[None], self.sampling.space(paths), 0)
        time = time_features(self.sampling, self.window, paths)
        normal = gram(space) * gram(time[:, 0]) + jnp.diag(group.ridge).astype(space.dtype)
        whitener = solve_triangular(cholesky(normal), jnp.eye(count, dtype=space.dtype), lower=True)
        seen = join(self.data.reshape(-1, 2 * len(time)) @ as_real(time[:, 0].conj())).reshape(len(space), -1, count)
        gains = whitener.conj().T @ (whitener @ jnp.sum(seen * space.conj()[:, None], 0).T)
        residual = self.data - combine(space, time[:, 0], gains)
        prior = jnp.where(group.active[:, None], group.stiffness * (paths - group.mean) ** 2, 0)
        cost = jnp.sum(residual**2) + jnp.sum(group.ridge[:, None] * abs2(gains)) + self.noise / 2 * jnp.sum(prior)
        return Point(paths, gains, residual, cost, space, time, whitener)

    def linearise(self, point: Point) -> Normal:
        (count, width), gains = point.paths.shape, point.gains
        slopes = self.sampling.space_slopes(point.paths)
        products = jacobian_gram(point.space, slopes, point.time)
        coupling = point.whitener @ products[0, :, 1:].reshape(count, -1)
        raw = products[1:, :, 1:].reshape(width * count, -1)
        power = jnp.tile(gains.conj() @ gains.T, (width, width))
        hessian = ((raw - gram(coupling)) * power).real

        by_site = join(point.residual @ _weighted(point.time[:, 0], gains).T) * point.space.conj()
        upper, lower = join((split(point.space).T @ point.residual).reshape(2, count, gains.shape[1], -1))
        by_sample = upper - 1j * lower
        by_sample = jnp.sum(by_sample * gains.conj()[:, :, None], 1).T
        match = [jnp.sum(times(by_site[:, None], slopes), 0), jnp.sum(by_sample[:, None] * point.time[:, 1:].conj(), 0)]
        return Normal(hessian, (jnp.diag(raw) * jnp.diag(power)).real, jnp.concatenate(match).ravel(), coupling)

    @property
    def stiffness(self) -> Array:
        return self.noise / 2 * self.group.stiffness.T.ravel()

    def gradient(self, point: Point, normal: Normal) -> Array:
        pull = jnp.where(self.group.active[:, None], point.paths - self.group.mean, 0)
        return normal.match.imag - self.stiffness * pull.T.ravel()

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

    Double precision goes on much further, so that the fit is a smooth function of the data.
    """
    aperture = problem.sampling.aperture
    goal, iterations = (tolerance, iterations) if tolerance.dtype == jnp.float32 else (1e-7 * tolerance, 2 * iterations)
    evaluate, linearise = jax.jit(lambda x: problem.evaluate(x)), jax.jit(lambda x: problem.linearise(x))  # traced once

    def iterate(state: _Descent) -> _Descent:
        paths = state.point.paths + state.step
        trial = evaluate(paths.at[:, :DELAY].set(aperture.confine(paths[:, :DELAY])))
        fall = state.point.cost - trial.cost
        accepted = (fall > 0) | (state.iteration == 0)
        point, normal = lax.cond(accepted, lambda: (trial, linearise(trial)), lambda: state[:2])
        damping = state.damping * jnp.where(accepted, jnp.where(fall > 0.4 * state.promise, 0.1, 1), 10)
        damping = jnp.maximum(damping, 8 * eps(damping))
        factor, scale = problem.factor(normal, damping)
        gradient = problem.gradient(point, normal)
        step = scale * cho_solve((factor, True), scale * gradient)
        promise = jnp.nan_to_num(jnp.sum(step * gradient), nan=jnp.inf)
        step = jnp.nan_to_num(step).reshape(-1, len(paths)).T
        return _Descent(point, normal, step, promise, damping, state.iteration + 1)

    paths = problem.group.paths
    shapes = evaluate.eval_shape(paths)
    shapes = shapes, linearise.eval_shape(shapes)
    point, normal = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    never = jnp.full_like(tolerance, jnp.inf)
    start = _Descent(
        point._replace(paths=paths, cost=never),
        normal,
        0 * paths,
        jnp.zeros_like(never),
        jnp.full_like(never, 1e-3),
        jnp.zeros((), int),
    )
    end = lax.while_loop(
        lambda s: (s.iteration == 0) | ((s.promise > goal) & (s.iteration <= iterations)), iterate, start
    )
    return end.point, end.normal, end.promise <= tolerance
