"""A path that reaches only part of the array.

Places along one axis run from 0 at one end of the array to 1 at the other. Between the edges `lower` and `upper`
the path has its full amplitude. Past an edge it falls by `fade` nepers per array length, and the corner is
rounded over `softness`. That covers a hard cut, a logistic step, and the roll-off of TR 38.901 section 7.6.14.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .terms import Terms

UNSHADED = {"lower": -1.0, "upper": 2.0, "log_fade": math.log(20), "log_softness": math.log(0.01)}
LIMITS: dict[str, tuple[float, float]] = {
    "lower": (-1, 1),
    "upper": (0, 2),
    "log_fade": (-1, 7),
    "log_softness": (-7, -1),
}


def places(coordinates: Array) -> Array:
    """From coordinates [element, axis] to places between 0 and 1."""
    low, high = jnp.min(coordinates, 0, keepdims=True), jnp.max(coordinates, 0, keepdims=True)
    return (coordinates - low) / jnp.where(high > low, high - low, 1)


def envelope(place: Array, lower: Array, upper: Array, fade: Array, softness: Array) -> Array:
    """The amplitude at each place."""
    return jnp.exp(-fade * softness * (_ramp((lower - place) / softness) + _ramp((place - upper) / softness)))


def _ramp(x: Array) -> Array:
    return jnp.maximum(x, 0) + jnp.log(1 + jnp.exp(-jnp.abs(x)))


def _arguments(points: Array, terms: Terms, axis: Array) -> tuple[Array, ...]:
    place = places(points)[:, jnp.maximum(axis, 0)]
    return place, terms.lower[None], terms.upper[None], jnp.exp(terms.log_fade)[None], jnp.exp(terms.log_softness)[None]


def shade(points: Array, terms: Terms, axis: Array) -> Array:
    """[site, path]: the amplitude of each path along its `axis`, or 1 where that is negative."""
    return jnp.where(axis[None] >= 0, envelope(*_arguments(points, terms, axis)), 1)


def shade_slopes(points: Array, terms: Terms, axis: Array) -> Array:
    """[site, term, path]: the derivatives of the logarithm of `shade`."""
    place, lower, upper, fade, softness = _arguments(points, terms, axis)
    below, above = (lower - place) / softness, (place - upper) / softness
    inside, outside = jax.nn.sigmoid(below), jax.nn.sigmoid(above)
    depth = -fade * softness * (_ramp(below) + _ramp(above))
    slopes = [-fade * inside, fade * outside, depth, depth + fade * softness * (below * inside + above * outside)]
    return jnp.where(axis[None, None] >= 0, jnp.stack(slopes, 1), 0)
