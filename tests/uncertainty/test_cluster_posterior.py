"""The sampler, and the posterior of the clusters against its dense formula."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import gaussian, make_link
from jax.flatten_util import ravel_pytree

from wtmp_jax.estimation.history import History
from wtmp_jax.estimation.recording import sampled
from wtmp_jax.model.terms import Terms
from wtmp_jax.uncertainty import clusters, langevin
from wtmp_jax.uncertainty.cluster_model import ClusterModel


def test_the_chain_finds_the_scale_of_each_unknown():
    deviation = np.repeat(np.float32([1e-3, 1, 30]), 200)

    def step(chain, normal):
        return chain.stepped(-chain.x / deviation**2, jnp.float32(100), normal), chain.x

    normals = jax.random.normal(jax.random.key(0), (400, len(deviation)))
    draws = jax.lax.scan(step, langevin.Chain.at(jnp.asarray(10 * deviation)), normals)[1][200:] / deviation[None]
    assert np.all(np.abs(np.std(draws.reshape(200, 3, -1), (0, 2)) - 1) < 0.2) and abs(draws.mean()) < 0.03


def test_with_a_full_set_of_probes_the_gradient_is_that_of_the_dense_log_posterior(x64):
    rng, link, (slots, beams) = np.random.default_rng(0), make_link(3, 2, 5), (4, 2)
    sampling = sampled(History.of(gaussian(rng, slots, 1, 6, 5), link))[2]
    terms = Terms.full(2, (3,), float, cosines=rng.uniform(-0.5, 0.5, (3, 2)), doppler=rng.uniform(-0.2, 0.2, 3))
    model = ClusterModel.around(terms.but(delay=rng.uniform(0, 0.2, 3)), jnp.ones(3), sampling, beams, room=0)
    start, unpacked = ravel_pytree(model.start)
    point, y = start + 0.1 * rng.standard_normal(len(start)), gaussian(rng, slots * beams, 3)
    halves = clusters._Halves(jnp.asarray(y[None]), jnp.array([0.05]), jnp.eye(3))
    probes = jnp.eye(len(y), dtype=complex)[None] * len(y) ** 0.5

    @jax.jit
    @jax.grad
    def dense(x):
        own, lags = unpacked(x), np.subtract.outer(np.arange(slots), np.arange(slots)).astype(float)
        z, time = model.in_beams(own), model.correlation(own, lags.ravel()).reshape(slots, slots, -1)
        covariance = jnp.einsum("tsk,kja,kjb->tasb", time, z, z.conj()).reshape(len(y), -1)
        covariance += jnp.diag(jnp.tile(0.05 * jnp.exp(own.log_noise), slots)).astype(complex)
        fit = jnp.vdot(y, jnp.linalg.solve(covariance, y)).real
        return model.log_prior(own) - fit - 3 * jnp.linalg.slogdet(covariance)[1]

    gradient = jax.jit(clusters._drawn)(model, unpacked(point), halves, jnp.ones(slots), probes)[1]
    np.testing.assert_allclose(ravel_pytree(gradient)[0], dense(point), rtol=1e-6, atol=1e-7)
