"""The normal equations, which are written by hand, against automatic derivatives of the cost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gaussian, make_link

from wtmp_jax import Pilots
from wtmp_jax.estimation.history import History
from wtmp_jax.estimation.recording import sampled
from wtmp_jax.model.effects import index_of
from wtmp_jax.model.fisher import by_span
from wtmp_jax.model.render import render_smoothly
from wtmp_jax.solver.state import Fit
from wtmp_jax.solver.subspace import DelaySubspace, delay_basis
from wtmp_jax.solver.varpro import Block


@pytest.mark.parametrize("chains", [None, 6])
def test_the_gradient_is_that_of_the_cost_with_and_without_a_visibility_region(x64, chains):
    rng, link = np.random.default_rng(0), make_link(columns=8, tones=6)
    h, pilots = gaussian(rng, 5, 1, chains or 16, 6), Pilots(combiner=chains and gaussian(rng, 5, chains, 16))
    cosines, curvature = rng.uniform(-0.6, 0.6, (3, 2)), rng.uniform(0.001, 0.01, 3)
    delay, doppler, drift = rng.uniform(-0.2, 0.2, (3, 3))

    @jax.jit
    def gradients(axis):
        data, _, sampling = sampled(History.of(h, link, pilots))
        subspace, (table, hyper, _) = (
            DelaySubspace.of(delay_basis(sampling), sampling),
            Fit.empty(sampling, link.band.lattice, 3, 1),
        )
        terms = table.terms.but(cosines=cosines, curvature=curvature, delay=delay, doppler=doppler, drift=drift)
        terms = terms.but(lower=0.3, upper=0.8, log_fade=1, log_softness=-2)
        axes = table.effect_axis.at[:, index_of("visibility")].set(axis)
        rows, local = table.but(active=1, terms=terms, mean=terms, effect_axis=axes), subspace.project(data)
        block = Block(
            sampling, subspace, hyper.physics, by_span(local, True, 1), rows, hyper.noise / 10, hyper.noise, True
        )
        point, factors = block.evaluate(terms)
        slope = jax.grad(lambda x: block.evaluate(x)[0].cost)(terms)
        return block.shaped(block.gradient(point, block.linearise(point, factors))), slope

    for axis in ([-1, -1, -1], [-1, 0, -1]):
        own, slope = gradients(jnp.array(axis, "int32"))
        for name in ("cosines", "curvature", "delay", "doppler", "drift", "lower", "upper", "log_fade", "log_softness"):
            np.testing.assert_allclose(own.named(name), -slope.named(name) / 2, 1e-6, 1e-9, err_msg=name)
        np.testing.assert_array_equal(own.named("lower") != 0, np.array(axis) >= 0)


def test_at_a_perfect_fit_the_hessian_is_that_of_the_cost_with_the_gains_solved_out(x64):
    rng, link = np.random.default_rng(1), make_link(columns=8, tones=6)
    h, gains = gaussian(rng, 5, 1, 16, 6), gaussian(rng, 3, 1)
    cosines, (delay, doppler) = rng.uniform(-0.2, 0.2, (3, 2)), rng.uniform(-0.1, 0.1, (2, 3))

    @jax.jit
    def hessians():
        sampling = sampled(History.of(h, link))[2]
        subspace, (table, hyper, _) = (
            DelaySubspace.of(delay_basis(sampling), sampling),
            Fit.empty(sampling, link.band.lattice, 3, 1),
        )
        terms = table.terms.but(cosines=cosines, delay=delay, doppler=doppler)
        rows = table.but(active=1, terms=terms, gains=gains, precision=0)
        data = render_smoothly(sampling, rows.paths, hyper.physics, 1, False)
        local = by_span(subspace.project(data), False, 1)
        block = Block(sampling, subspace, hyper.physics, local, rows, 1e-12 * hyper.noise, hyper.noise, False)
        exact = jax.hessian(lambda x: block.evaluate(block.shaped(x))[0].cost)(block.flat(terms))
        return block.linearise(*block.evaluate(terms)).hessian, exact / 2

    own, exact = hessians()
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(own / scale, exact / scale, atol=1e-6)
