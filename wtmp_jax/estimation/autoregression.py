"""An autoregressive process in white noise, and its Kalman filter.

    x(t) = Σ weights[k]·x(t - 1 - k) + w(t),    y(t) = x(t) + v(t)

The state is the last few x, newest first. Several series share one model, and so one gain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Complex, Float

from .._numerics import abs2, cholesky, eps, gram, plus_diagonal, times, tiny

_NOISE_SHARES = 0.0, 0.6  # of the most noise that a covariance can hold


class Autoregression(NamedTuple):
    weights: Complex[Array, " lag"]  # zero past the order
    innovation: Float[Array, ""]  # the power of w
    noise: Float[Array, ""]  # the power of v
    covariance: Complex[Array, "lag lag"]  # of the state, before anything is measured

    def advanced(self, state: Array) -> Array:
        """The transition matrix times state[lag, ...]."""
        return jnp.concatenate([jnp.sum(self.weights[:, None] * state, 0, keepdims=True), state[:-1]])

    def filtered(self, y: Complex[Array, "time series"]) -> tuple[Complex[Array, "lag series"], Float[Array, " time"]]:
        """The state at the last sample, and each sample's negative log-likelihood given those before it."""
        newest = np.arange(len(self.weights)) == 0

        def step(prior: tuple[Array, Array], sample: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            state, covariance = prior
            error, variance = sample - state[0], jnp.maximum(covariance[0, 0].real, 0) + self.noise
            gain = times(covariance[:, :1], 1 / variance)
            state, left = state + gain * error[None], covariance - gain * covariance[:1]
            # Joseph's form. In the short one, the transition would amplify rounding errors without end.
            covariance = left - (left[:, :1] - times(gain, self.noise)) * gain.conj().T
            covariance = self.advanced(self.advanced((covariance + covariance.conj().T) / 2).conj().T)
            following = self.advanced(state), plus_diagonal(covariance, jnp.where(newest, self.innovation, 0))
            return following, (state, jnp.sum(abs2(error)) / variance + len(sample) * jnp.log(variance))

        start = jnp.zeros((len(self.weights), y.shape[1]), y.dtype), self.covariance
        states, costs = lax.scan(step, start, y)[1]
        return states[-1], costs

    def forecast(self, y: Complex[Array, "time series"], horizon: int) -> Complex[Array, "horizon series"]:
        """A filter that has come out unstable may not grow past twice the most power that a sample has had."""
        ceiling = 2 * jnp.max(jnp.mean(abs2(y), 1)) + tiny(y)

        def step(state: Array, _: None) -> tuple[Array, Array]:
            state = self.advanced(state)
            state = times(state, lax.rsqrt(jnp.maximum(jnp.mean(abs2(state[0])) / ceiling, 1)))
            return state, state[0]

        return lax.scan(step, self.filtered(y)[0], length=horizon)[1]


def _lag_covariance(products: Complex[Array, "time time"], order: Array, size: int) -> Complex[Array, "lag lag"]:
    """E[y(t - i)·y*(t - j)] up to the `order`, forward and backward, and zeros beyond."""
    samples, lags = len(products), jnp.arange(size)
    used, ends = (lags <= order)[:, None] & (lags <= order)[None], jnp.arange(samples)
    at = jnp.maximum(ends[:, None] - lags[None], 0)
    forward = jnp.mean(products[at[:, :, None], at[:, None]], 0, where=(ends >= order)[:, None, None])
    mirror = jnp.maximum(order - lags, 0)
    return jnp.where(used, (forward + forward[mirror[:, None], mirror[None]].conj()) / 2, 0)


def learnt(y: Complex[Array, "time series"], orders: tuple[int, ...]) -> Autoregression:
    """The likeliest model by Akaike's information criterion, among the `orders` and noise alone.

    The noise cannot exceed the least eigenvalue of the covariance over the lags. For each of a few shares of that, the
    weights solve the normal equations of what is left, with a ridge that grows as the equations get fewer.
    All models are judged on the same samples: those that come after the longest one's state is known.
    """
    size, products = max(orders) + 1, times(gram(y.T).conj(), 1 / y.shape[1])
    power = jnp.mean(abs2(y)) + tiny(y)
    floor = 100 * eps(y) * power

    def of_order(order: Array) -> Autoregression:
        covariance, beyond = _lag_covariance(products, order, size), jnp.arange(size) > order
        least = jnp.linalg.eigvalsh(plus_diagonal(covariance, jnp.where(beyond, size * power, 0)))[0].clip(0)
        ridge = least * order.astype(least.dtype) ** 2 / ((len(y) - order) * y.shape[1]).astype(least.dtype)

        def with_noise(noise: Array) -> Autoregression:
            signal = plus_diagonal(covariance, jnp.where(beyond, power, floor - noise))
            normal = plus_diagonal(signal[1:, 1:], jnp.full(size - 1, ridge))
            weights = cho_solve((cholesky(normal), True), signal[1:, 0]).conj()
            innovation = jnp.maximum((signal[0, 0] - jnp.sum(weights * signal[1:, 0])).real, 0)
            return Autoregression(
                weights, innovation, noise + floor, plus_diagonal(0 * normal, jnp.full(size - 1, power))
            )

        return jax.vmap(with_noise)(least * np.array(_NOISE_SHARES, least.dtype))

    models = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), jax.vmap(of_order)(jnp.array(orders)))
    unknowns = np.repeat(orders, len(_NOISE_SHARES)).astype(power.dtype) + 0.5  # complex ones
    costs = jax.vmap(lambda model: model.filtered(y)[1][size - 1 :].sum())(models) + unknowns
    costs = jnp.where(jnp.isfinite(costs), costs, jnp.inf)
    judged = y[size - 1 :]
    best, heard = jnp.argmin(costs), jnp.min(costs) < judged.size * (1 + jnp.log(jnp.mean(abs2(judged)) + floor))
    model = jax.tree.map(lambda x: jnp.where(heard, x[best], 0), models)
    return model._replace(noise=jnp.where(heard, model.noise, power))  # type: ignore[no-any-return]
