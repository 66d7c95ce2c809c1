"""Two small networks that predict each angle-delay bin of a channel, with the same weights for all bins.

They have some 20,000 weights and train in minutes on a CPU. Published networks have millions.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Complex, Float

from wtmp_jax import Link
from wtmp_jax.transforms import AngularBasis
from wtmp_jax.transforms.time_frequency import from_delay, to_delay

_FEATURES, _BATCH, _BINS_A_CHANNEL = 5, 256, 256
Series = Float[Array, "time feature"]


class Recurrent(eqx.Module):
    """A gated recurrent unit reads the history, and a perceptron turns its last state into all steps ahead."""

    cell: eqx.nn.GRUCell
    head: eqx.nn.MLP

    def __init__(self, samples: int, horizon: int, key: Array, width: int = 64) -> None:
        keys = jax.random.split(key)
        self.cell = eqx.nn.GRUCell(_FEATURES, width, key=keys[0])
        self.head = eqx.nn.MLP(width, 2 * horizon, width, 1, jax.nn.gelu, key=keys[1])

    def __call__(self, x: Series) -> Float[Array, " twice_horizon"]:
        start = jnp.zeros(self.cell.hidden_size, x.dtype)
        return self.head(jax.lax.scan(lambda state, sample: (self.cell(sample, state), None), start, x)[0])


class _Encoder(eqx.Module):
    attention: eqx.nn.MultiheadAttention
    perceptron: eqx.nn.MLP
    norms: tuple[eqx.nn.LayerNorm, eqx.nn.LayerNorm]

    def __init__(self, width: int, key: Array) -> None:
        keys = jax.random.split(key)
        self.attention = eqx.nn.MultiheadAttention(2, width, key=keys[0])
        self.perceptron = eqx.nn.MLP(width, width, 2 * width, 1, jax.nn.gelu, key=keys[1])
        self.norms = eqx.nn.LayerNorm(width), eqx.nn.LayerNorm(width)

    def __call__(self, tokens: Array) -> Array:
        normed = jax.vmap(self.norms[0])(tokens)
        tokens += self.attention(normed, normed, normed)
        return tokens + jax.vmap(lambda token: self.perceptron(self.norms[1](token)))(tokens)


class Transformer(eqx.Module):
    """Two encoder layers over the samples, with learnt positions. All steps ahead are read off all tokens at once."""

    embedding: eqx.nn.Linear
    positions: Array
    layers: tuple[_Encoder, ...]
    head: eqx.nn.Linear

    def __init__(self, samples: int, horizon: int, key: Array, width: int = 32) -> None:
        keys = jax.random.split(key, 5)
        self.embedding = eqx.nn.Linear(_FEATURES, width, key=keys[0])
        self.positions = 0.3 * jax.random.normal(keys[1], (samples, width))
        self.layers = _Encoder(width, keys[2]), _Encoder(width, keys[3])
        self.head = eqx.nn.Linear(samples * width, 2 * horizon, key=keys[4])

    def __call__(self, x: Series) -> Float[Array, " twice_horizon"]:
        tokens = jax.vmap(self.embedding)(x) + self.positions
        for layer in self.layers:
            tokens = layer(tokens)
        return self.head(tokens.ravel())


Network = Recurrent | Transformer


def _bins(h: Array, link: Link) -> Complex[Array, "time beam tap"]:
    bins = to_delay(AngularBasis(link).project(h), link)
    return bins.reshape(len(h), -1, bins.shape[-1])


def _features(bins: Array) -> tuple[Float[Array, "bin time feature"], Complex[Array, " bin"]]:
    """Also the factor that each bin was divided by, which leaves it at unit power and ending at phase zero.

    A sample comes with its tap's correlation with the last sample over all beams, and with its bin's level.
    """
    power = jnp.mean(jnp.abs(bins) ** 2, 0) + 1e-30
    factor = jax.lax.complex(jnp.sqrt(power), 0 * power) * jnp.exp(jax.lax.complex(0 * power, jnp.angle(bins[-1])))
    shared = jnp.mean(bins * bins[-1:].conj(), 1, keepdims=True) / power.mean(0).astype(bins.dtype)[None, None]
    own, level = bins / factor[None], jnp.log10(power / jnp.median(power))[None] / 2
    parts = jnp.broadcast_arrays(own.real, own.imag, shared.real, shared.imag, level)
    return jnp.stack(parts, -1).reshape(len(bins), -1, _FEATURES).swapaxes(0, 1), factor.ravel()


class Examples(NamedTuple):
    features: np.ndarray  # [example, time, feature]
    targets: np.ndarray  # [example, 2·horizon]


@jax.jit
def _some_bins(key: Array, history: Array, future: Array, link: Link) -> tuple[Array, Array]:
    """Drawn in proportion to their power, so that the mean loss is the channel's NMSE."""
    features, factor = _features(_bins(history, link))
    chosen = jax.random.choice(key, len(factor), (_BINS_A_CHANNEL,), p=jnp.abs(factor) ** 2)
    targets = (_bins(future, link).reshape(len(future), -1) / factor[None]).T[chosen]
    return features[chosen], jnp.concatenate([targets.real, targets.imag], 1)


def examples(key: Array, channels: Iterable[tuple[np.ndarray, np.ndarray]], link: Link) -> Examples:
    """From pairs of a noisy history and its true future."""
    each = [_some_bins(jax.random.fold_in(key, k), *pair, link) for k, pair in enumerate(channels)]
    return Examples(*map(np.concatenate, zip(*each, strict=True)))


def trained(kind: type[Network], key: Array, data: Examples, steps: int) -> Network:
    """By AdamW on the mean squared error."""
    network = kind(data.features.shape[1], data.targets.shape[1] // 2, key)
    rate = optax.warmup_cosine_decay_schedule(0, 5e-3, steps // 20, steps)
    optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adamw(rate, weight_decay=1e-2))

    @eqx.filter_jit
    def step(network: Network, state: optax.OptState, features: Array, targets: Array) -> tuple:
        gradient = eqx.filter_grad(lambda net: jnp.mean((jax.vmap(net)(features) - targets) ** 2))(network)
        updates, state = optimizer.update(gradient, state, eqx.filter(network, eqx.is_array))
        return eqx.apply_updates(network, updates), state

    state, rng = optimizer.init(eqx.filter(network, eqx.is_array)), np.random.default_rng(0)
    for batch in rng.integers(len(data.features), size=(steps, _BATCH)):
        network, state = step(network, state, data.features[batch], data.targets[batch])
    return network


def weight_count(network: Network) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(network, eqx.is_array)))


def as_predictor(network: Network) -> Callable[[Array, Link, int], Array]:
    """For the history and the horizon that it was trained on, and any array and band."""

    @eqx.filter_jit
    def forecast(h: Array, link: Link, horizon: int) -> Array:
        features, factor = _features(bins := _bins(h, link))
        future = jax.lax.complex(*jnp.split(jax.lax.map(network, features, batch_size=_BATCH), 2, 1)) * factor[:, None]
        return AngularBasis(link).expand(from_delay(future.T.reshape(horizon, h.shape[1], -1, bins.shape[-1]), link))

    return forecast
