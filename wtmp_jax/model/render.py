"""The sum of the paths. Results are split into real and imaginary parts: [site, channel, slot, 2·tone].

Beam squint does not factor into space and tones, so it is a series in the distance from the middle tone.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import TWO_PI, split, times
from .paths import MOST_RICH, PathSet, Physics, Wave, time_factor
from .sampling import Sampling

BLOCK, RICH_BLOCK = 32, 16  # paths summed at a time, so that the cost follows the number in use
_MOST_TERMS = 32
_SQUINT_ERROR = 4e-4  # of the series at the corner of the array and the band; about -80 dB in the mean
_REACH_RAD = np.array([(_SQUINT_ERROR * math.factorial(n)) ** (1 / n) for n in range(2, _MOST_TERMS)])


def squint_terms(largest_rad: float) -> int:
    """How many terms of the series hold a squint of this phase."""
    return 2 + int(np.sum(largest_rad > _REACH_RAD))


def needed_terms(sampling: Sampling, physics: Physics) -> Array:
    radius = jnp.sqrt(jnp.max(jnp.sum(sampling.aperture.points**2, 1)))
    largest = TWO_PI * radius * jnp.max(jnp.abs(sampling.tones - jnp.mean(sampling.tones))) * sampling.relative_spacing
    return jnp.where(physics.squints, 2 + jnp.sum(largest > jnp.asarray(_REACH_RAD, largest.dtype)), 1)


def _factors(sampling: Sampling, paths: PathSet, physics: Physics, rich: bool) -> tuple[Array, Array, Array, Array]:
    """Space and time, then squint as exp(j·lag·tone); that split keeps the powers of both in range."""
    wave, middle = Wave.of(sampling, paths, physics, rich), jnp.mean(sampling.tones)
    reach = jnp.max(jnp.abs(sampling.tones - middle)) + 1
    space = wave.factor(1 + jnp.where(physics.squints, middle * sampling.relative_spacing, 0))
    lag = -TWO_PI * sampling.relative_spacing * reach * wave.length
    return space, time_factor(sampling, paths, rich), lag, (sampling.tones - middle) / reach


def _next_term(space: Array, time: Array, lag: Array, tones: Array) -> tuple[Array, Array]:
    return times(1j * space, lag), times(time, tones[None, None])


def _outer(space: Array, time: Array, gains: Array) -> Array:
    """Σ space·gain·time over the paths."""
    quarter_turns = jnp.asarray([[1, -1j], [1j, 1]], gains.dtype)
    turned = quarter_turns[:, None, None, None, :, None] * gains[None, :, :, None, None, None]
    right = (turned * time[None, :, None, :, None]).real.reshape(2 * len(gains), gains.shape[1], time.shape[1], -1)
    if len(space) == 1:
        return (split(space[0]) @ right.reshape(len(right), -1)).reshape(-1, *right.shape[1:])
    by_slot = split(space) @ right.transpose(2, 0, 1, 3).reshape(len(space), len(right), -1)
    return by_slot.reshape(*space.shape[:2], gains.shape[1], -1).transpose(1, 2, 0, 3)


def render(
    sampling: Sampling, paths: PathSet, physics: Physics, first: Array | int, last: Array | int, any_rich: bool = True
) -> Array:
    """The terms of the series from `first` up to `last`, at a cost in proportion to the paths that have a gain."""
    terms, shape = jnp.asarray(last - first), (len(sampling.site_weight), paths.gains.shape[1], len(sampling.slots))
    total = jnp.zeros((*shape, 2 * len(sampling.tones)), sampling.slots.dtype)
    for rich, size in ((False, BLOCK), (True, RICH_BLOCK))[: 1 + any_rich]:
        kind = paths.only(paths.rich == rich)

        def add(step: Array, total: Array, rich: bool = rich, size: int = size, kind: PathSet = kind) -> Array:
            block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, step // terms * size, size), kind)
            space, time, lag, tones = _factors(sampling, block, physics, rich)
            space, time = lax.fori_loop(
                0,
                first + step % terms,
                lambda n, pair: _next_term(pair[0], pair[1], lag / (n + 1).astype(lag.dtype), tones),
                (space, time),
            )
            return total + _outer(space, time, block.gains)

        count = jnp.max(jnp.where(jnp.any(kind.gains != 0, 1), jnp.arange(1, len(kind.gains) + 1), 0))
        total = lax.fori_loop(0, (count + size - 1) // size * terms, add, total)
    return total


def render_smoothly(sampling: Sampling, paths: PathSet, physics: Physics, terms: int, rich: bool) -> Array:
    """The plain paths or the rich ones, at a fixed cost, so that the sum can be differentiated in reverse."""
    paths = paths.only(paths.rich == rich).rows(slice(MOST_RICH if rich else None))
    space, time, lag, tones = _factors(sampling, paths, physics, rich)
    total = _outer(space, time, paths.gains)
    for order in range(1, terms):
        space, time = _next_term(space, time, jnp.where(physics.squints, lag, 0) / order, tones)
        total += _outer(space, time, paths.gains)
    return total


def render_both(sampling: Sampling, paths: PathSet, physics: Physics, terms: int, any_rich: bool) -> Array:
    """`render_smoothly` for all paths. Without a rich one, their share is skipped."""
    plain = render_smoothly(sampling, paths, physics, terms, False)
    if not any_rich:
        return plain
    rest = jax.checkpoint(lambda: render_smoothly(sampling, paths, physics, terms, True))
    return plain + lax.cond(paths.rich.any(), rest, lambda: jnp.zeros_like(plain))
