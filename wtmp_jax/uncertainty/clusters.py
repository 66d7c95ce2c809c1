"""Forecasts from the statistics of clusters, where a small array cannot tell their rays apart.

    forecast = mean over θ of C(θ)[future, history]·C(θ)⁻¹·y,    p(θ | y) ∝ p(θ)·exp(-yᴴC⁻¹y) / det C

A fit of paths is then one guess among many that explain the history y equally well. Here the channel is Gaussian
instead, with the covariance C of `cluster_model.py`. So short a history leaves the clusters θ uncertain, and their
best fit would be as overconfident as the paths. So Wiener's forecast is averaged over draws of them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Complex, Float

from .._numerics import (
    TWO_PI,
    abs2,
    cholesky,
    eps,
    gram,
    join,
    matmul,
    phasor,
    plus_diagonal,
    times,
    tiny,
    zeros_like_result,
)
from .._stages import stage
from ..model.aperture import Aperture
from ..solver.problem import Problem
from ..solver.result import Solution
from .cluster_model import ClusterModel, Clusters, covariances
from .langevin import Chain

_NEWEST = 16  # samples are used: the work grows with the cube of their number
_MOST_BEAMS, _UNKNOWNS = 48, 576  # the last is beams times samples
_PER_CLUSTER = 4  # unknowns for each cluster that there is room for
_MOST_SITES = 64
_DRAWS, _STEPS = 32, 6  # and the steps of the chain for each, which two halves of the channels share
_BURN_IN = 0.35  # of the draws
_FIRST_NOISE = 3e-3  # in a beam, of the signal. It falls to the real noise during the burn-in.
_LEAST_NOISE = 1e-5  # in a beam, of the signal: a posterior that is any sharper takes too many steps
_PROBES = 8  # random vectors, which stand in for C⁻¹ in the gradient of ln det C


def can_serve(aperture: Aperture | None) -> bool:
    """The signal of a larger array fills more beams than can be kept, so the paths would have nearly all the weight."""
    return aperture is not None and 1 < len(aperture.points) <= _MOST_SITES


class Diffuse(NamedTuple):
    h: Complex[Array, "time ue bs tone"]  # at unit power
    variance: Float[Array, " time"]  # of the posterior, per entry


class _Halves(NamedTuple):
    """The channels as uncorrelated mixtures, in a weak and a strong half that are brought to one power.

    Two slants mostly see the same wave. Their difference is a second look at the clusters, which would else drown.
    """

    y: Complex[Array, "half slot_beam mixture"]
    noise: Float[Array, " half"]
    back: Complex[Array, "channel channel"]

    @classmethod
    def of(cls, y: Complex[Array, "slot_beam channel"], noise: Array) -> "_Halves":
        """An odd number of channels stays in one piece."""
        count = 2 - y.shape[1] % 2
        values, vectors = jnp.linalg.eigh(gram(lax.stop_gradient(y)))
        power = jnp.maximum(values - len(y) * noise, 0.01 * values[-1] + tiny(values)).reshape(count, -1).mean(1)
        power /= power.mean()
        size = jnp.repeat(jnp.sqrt(power), len(values) // count)[None]
        y = (y @ times(vectors, 1 / size)).reshape(len(y), count, -1).swapaxes(0, 1)
        return cls(y, jnp.maximum(noise / power, _LEAST_NOISE), times(vectors, size).conj().T)


class _Draw(NamedTuple):
    clusters: Clusters
    in_beams: Complex[Array, "cluster direction beam"]
    factors: Complex[Array, "half slot_beam slot_beam"]  # Cholesky's, of the covariance of each half


def _drawn(
    model: ClusterModel, clusters: Clusters, halves: _Halves, live: Float[Array, " slot"], probes: Array
) -> tuple[_Draw, Clusters]:
    """Also the gradient of the log posterior."""
    slots, beams, mixtures = np.arange(len(live)), model.beams.shape[2], halves.y.shape[2]

    def statistics(clusters: Clusters) -> tuple[Array, Array, Array, Array]:
        z = model.in_beams(clusters)
        by_lag = covariances(model.correlation(clusters, jnp.asarray(slots, live.dtype)), z)
        return by_lag, jnp.exp(clusters.log_noise), model.log_prior(clusters), lax.stop_gradient(z)

    (by_lag, noisier, prior, z), back = jax.vjp(statistics, clusters)
    # Only the lower triangle is read. It is Toeplitz by blocks.
    seen, power = jnp.repeat(live, beams), jnp.diagonal(by_lag[0]).real
    covariance = by_lag[np.abs(np.subtract.outer(slots, slots))].transpose(0, 2, 1, 3).reshape(len(seen), -1)
    covariance = times(covariance, seen[:, None] * seen[None])

    def solved(half: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        y, noise, probes = half
        factor = cholesky(plus_diagonal(covariance, jnp.tile(noise * noisier + 128 * eps(noise) * power, len(slots))))
        white = jnp.concatenate([solve_triangular(factor, y, lower=True), probes], 1)
        return factor, times(solve_triangular(factor, white, lower=True, trans="C"), seen[:, None])

    factors, w = lax.map(solved, (halves.y, halves.noise, probes))
    w = w.reshape(len(w), len(slots), beams, -1)
    signed = times(w, np.repeat([1, -mixtures / probes.shape[2]], [mixtures, probes.shape[2]])[None, None, None])
    later = jnp.pad(signed, [(0, 0), (0, len(slots)), (0, 0), (0, 0)])[:, np.add.outer(slots, slots)]
    pull = matmul(later.conj().transpose(1, 3, 0, 2, 4).reshape(len(seen), -1), w.swapaxes(2, 3).reshape(-1, beams))
    pull = times(pull.reshape(by_lag.shape), np.where(slots, 2, 1)[:, None, None])
    on_noise = halves.noise @ jnp.sum((signed * w.conj()).real, (1, 3))
    return _Draw(clusters, z, factors), back((pull, on_noise, jnp.ones_like(prior), z))[0]


def _forecast(model: ClusterModel, draw: _Draw, halves: _Halves, live: Array, lags: Array, tones: Array) -> Array:
    """Wiener's [site, channel, time, tone], for the `lags` [time, slot] from each sample."""
    w = lax.map(lambda half: cho_solve((half[0], True), half[1]), (draw.factors, halves.y))
    w = jnp.concatenate(w, 1) @ halves.back
    w, correlation = w.reshape(len(live), -1, w.shape[1]), model.correlation(draw.clusters, lags.ravel())
    match = jnp.einsum("kjb,sbc->ksjc", draw.in_beams.conj(), times(w, live[:, None, None]))
    gains = jnp.einsum("tsk,ksjc->kjct", correlation.reshape(*lags.shape, -1), match)
    taps = jnp.einsum("kjn,kjct->knct", model.space(draw.clusters), gains)
    return matmul(taps.reshape(len(taps), -1).T, model.band(draw.clusters, tones)).reshape(*taps.shape[1:], -1)


def _variance(model: ClusterModel, draw: _Draw, live: Array, lags: Array, shift: Array) -> Float[Array, " time"]:
    """Of Wiener's forecast for the strong half, on tones that are higher by the `shift`."""
    z, turn = draw.in_beams, model.band(draw.clusters, shift[None]).T

    def explained(lags: Array) -> Array:
        cross = covariances(times(model.correlation(draw.clusters, lags), live[:, None]) * turn, z)
        return jnp.sum(abs2(solve_triangular(draw.factors[-1], jnp.concatenate(cross.conj().mT), lower=True)))

    return jnp.maximum(jnp.exp(draw.clusters.log_power) @ jnp.sum(abs2(z), (1, 2)) - lax.map(explained, lags), 0)


def posterior(
    model: ClusterModel, y: Complex[Array, "slot_beam channel"], noise: Array, live: Array, lags: Array, tones: Array
) -> tuple[Complex[Array, "site channel time tone"], Float[Array, " time"]]:
    """The mean and the variance, for data of about unit power in the beams."""
    halves = _Halves.of(y, noise)
    given, (start, unpacked) = lax.stop_gradient(halves), ravel_pytree(model.start)
    width, shape = ravel_pytree(model.start.widths())[0], (*halves.y.shape[:2], _PROBES)
    steps = _DRAWS, _STEPS // len(halves.y), len(start) + math.prod(shape)
    normals = jax.random.normal(jax.random.key(0), steps, start.dtype)

    @jax.jit
    def step(chain: Chain, normal: Array) -> tuple[Chain, _Draw]:
        # A chain that starts far from a sharp posterior would crawl.
        early = jnp.maximum(1 - chain.steps / (_BURN_IN * steps[0] * steps[1]), 0)
        noisier = given._replace(noise=given.noise * jnp.maximum(_FIRST_NOISE / given.noise, 1) ** early)
        probes = phasor(16 * normal[len(start) :]).reshape(shape)  # of even phase
        draw, gradient = _drawn(model, unpacked(chain.x), noisier, live, probes)
        return chain.stepped(ravel_pytree(gradient)[0], width, normal[: len(start)]), draw

    def averaged(state: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, tuple[Array, Array]]:
        walk = lax.scan(lambda walk, normal: (step(walk[0], normal), None), state[0], inputs[0])[0]
        counts = inputs[1] & jnp.isfinite(walk[1].factors[:, -1, -1]).all()
        future = lax.cond(
            counts, lambda: _forecast(model, walk[1], halves, live, lags, tones), lambda: jnp.zeros_like(state[1])
        )
        return (walk, state[1] + future), (counts, jnp.mean(abs2(lax.stop_gradient(future)), (0, 1, 3)))

    first = Chain.at(start), zeros_like_result(step, Chain.at(start), normals[0, 0])[1]
    zero = jnp.zeros((len(model.points), y.shape[1], len(lags), len(tones)), y.dtype)
    kept = jnp.asarray(np.arange(_DRAWS) >= _BURN_IN * _DRAWS)
    ((_, last), total), (counts, powers) = lax.scan(averaged, (first, zero), (normals, kept))
    count = jnp.sum(counts, dtype=noise.dtype)
    mean = times(total, 1 / count)
    between = powers.sum(0) / count - jnp.mean(abs2(lax.stop_gradient(mean)), (0, 1, 3))
    return mean, jnp.maximum(between, 0) + _variance(model, last, live, lags, jnp.mean(tones - model.tones))


@stage
def diffuse(problem: Problem, solution: Solution, ahead_s: Array, tones: Array | None) -> Diffuse:
    """For a `complete` sampling. Only the data have a derivative, with the clusters taken as given."""
    solution, ahead_s, tones = lax.stop_gradient((solution, ahead_s, tones))
    (table, hyper, radio), sampling = solution.fit, solution.sampling
    samples, doppler = min(len(sampling.slots), _NEWEST), table.terms.doppler
    beams, terms = min(_UNKNOWNS // samples, _MOST_BEAMS), table.terms.but(doppler=doppler - jnp.round(doppler))
    resolution = sampling.resolution.but(doppler=TWO_PI * jnp.std(sampling.slots[-samples:]))
    room = beams * samples // _PER_CLUSTER
    model = ClusterModel.around(terms, table.power, sampling._replace(resolution=resolution), beams, room)
    data = join(problem.unclipped().equalised(radio)[:, :, -samples:]).transpose(1, 2, 3, 0)
    y = matmul(data.reshape(-1, model.beams[..., 0].size), model.beams.reshape(-1, beams)).reshape(len(data), -1).T
    noise, live = hyper.noise / sampling.site_weight.sum() / sampling.tone_weight.sum(), sampling.slot_weight[-samples:]
    tones = solution.link.band.tones if tones is None else tones
    lags = sampling.after(ahead_s)[:, None] - sampling.slots[None, -samples:]
    future, variance = posterior(model, y, noise, live, lags, tones)
    future = solution.through_radio(future, tones)
    fine = jnp.isfinite(lax.stop_gradient(jnp.sum(abs2(future))) + jnp.sum(variance))
    return Diffuse(jnp.where(fine, future, 0), jnp.where(fine, variance, jnp.inf))
