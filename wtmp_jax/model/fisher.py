"""The normal equations of the paths, without a Jacobian.

A derivative of a path factors as the path does. So within a span, an inner product of two derivatives is one
over the sites times one over the slots and tones.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from .._numerics import QUARTER_TURNS, as_real, gram, join, split, times
from .paths import PathSet, Physics, Wave, space_slopes, time_factor, time_features, time_slopes
from .pattern import Pattern
from .sampling import Sampling
from .terms import Slopes


def _with_slopes(space: Array, slopes: Array) -> Complex[Array, "span site feature_path"]:
    """The space factor, and then it times each slope."""
    space = space[:, :, None]
    return jnp.concatenate([space, times(space, slopes[None])], 2).reshape(*space.shape[:2], -1)


def jacobian_gram(
    space: Complex[Array, "span site path"],
    slopes: Float[Array, "site slope path"],
    time: Complex[Array, "ue span row feature path"],
    layout: Slopes,
    pattern: Pattern,
) -> Complex[Array, "ue column path column path"]:
    """Products of the paths (column 0) and of their derivatives, which lack a factor j."""
    count, users, combined = space.shape[-1], len(time), pattern.combiner is not None
    space = pattern.through(_with_slopes(space, slopes)) if combined else space

    def one(space: Array, time: Array) -> Array:
        spatial = gram(space if combined else _with_slopes(space[None], slopes)[0])
        spatial = spatial.reshape(2 * (slopes.shape[1] + 1, count))
        temporal = gram(time.reshape(*time.shape[:2], -1)).reshape(users, *2 * (time.shape[2], count))
        return spatial[layout.space][:, :, layout.space][None] * temporal[:, layout.time][:, :, :, layout.time]

    if len(space) == 1:
        products = one(space[0], time[:, 0])
    else:
        start, spans = jnp.zeros((users, *2 * (layout.width + 1, count)), space.dtype), jnp.swapaxes(time, 0, 1)
        products = lax.scan(lambda total, span: (total + one(*span), None), start, (space, spans))[0]
    return products * np.outer(layout.factor.conj(), layout.factor).astype(space.dtype)[None, :, None, :, None]


def by_user(gains: Complex[Array, "path channel"], users: int) -> Complex[Array, "ue path part"]:
    return jnp.swapaxes(gains.reshape(len(gains), users, -1), 0, 1)


def for_users(function: Callable[..., Array], *arguments: Array) -> Array:
    """`function` of each user antenna's share of the arguments. One alone gets plain products, which are faster."""
    if len(arguments[0]) == 1:
        return function(*(x[0] for x in arguments))[None]
    return jax.vmap(function)(*arguments)


def weighted(time: Complex[Array, "span row path"], gains: Array) -> Array:
    """The real matrix [span, 2·path, channel·2·row] that takes split space factors to the split sum of the paths."""
    turned = QUARTER_TURNS.astype(gains.dtype)[:, None, None] * gains[None, :, :, None]
    both = turned[None, ..., None] * jnp.swapaxes(time, 1, 2)[:, None, :, None, None]
    return both.real.reshape(len(time), 2 * len(gains), -1)


def by_span(data: Array, nonstationary: bool, users: int) -> Float[Array, "ue span site channel_part_row"]:
    """From [site, channel, slot, 2·tone] to the layout of `weighted`."""
    sites, channels, slots, _ = data.shape
    spans = slots if nonstationary else 1
    data = data.reshape(sites, users, channels // users, spans, slots // spans, 2, -1)
    return data.transpose(1, 3, 0, 2, 5, 4, 6).reshape(users, spans, sites, -1)


def from_spans(data: Array, channels: int, slots: int) -> Array:
    users, spans, sites, _ = data.shape
    data = data.reshape(users, spans, sites, channels // users, 2, slots // spans, -1)
    return data.transpose(2, 0, 3, 1, 5, 4, 6).reshape(sites, channels, slots, -1)


def matched(space: Array, time: Complex[Array, "span row path"], data: Array) -> Complex[Array, "path channel"]:
    """The product of each path of unit gain with data in spans."""
    spans, sites, count = space.shape
    seen = join(data.reshape(spans, -1, 2 * time.shape[1]) @ as_real(time.conj())).reshape(spans, sites, -1, count)
    return jnp.sum(seen * space.conj()[:, :, None], (0, 1)).T


def scores(
    sampling: Sampling, space: Array, slopes: Array, layout: Slopes, time: Array, gains: Array, residual: Array
) -> Complex[Array, "column path"]:
    """Σ conj(gain)·derivativeᴴ·residual, but for the factor j. The imaginary part is the pull on each unknown."""
    (spans, _, count), pattern = space.shape, sampling.pattern
    by_site = join(jnp.einsum("snk,spk->snp", residual, weighted(time[:, :, 0], gains)))
    if pattern.combiner is None and spans == 1:
        by_space = jnp.sum(times((by_site * space.conj())[:, :, None], slopes[None]), 1)
    elif pattern.combiner is None:  # as a product, so that no array holds every span, site and slope
        by_space = lax.complex(*jnp.split(jnp.einsum("snp,nkp->skp", split(by_site * space.conj(), 0), slopes), 2))
    else:  # XLA shares this product with `jacobian_gram`
        heard = pattern.through(_with_slopes(space, slopes)).reshape(*by_site.shape[:2], -1, count)
        space, by_space = heard[:, :, 0], jnp.sum(by_site[:, :, None] * heard[:, :, 1:].conj(), 1)
    by_row = join((split(space.mT, 1) @ residual).reshape(spans, 2, count, gains.shape[1], -1))
    by_row = jnp.sum((by_row[:, 0] - 1j * by_row[:, 1]) * gains.conj()[None, :, :, None], 2)
    by_time = jnp.sum(jnp.swapaxes(by_row, 1, 2)[:, :, None] * time[:, :, 1:].conj(), (0, 1))
    profiles = time_slopes(sampling)[0]

    def column(of_space: int, of_time: int) -> Array:
        if not of_space:
            return by_time[of_time - 1]
        each = by_space[:, of_space - 1]
        return jnp.sum(times(each, profiles[:, of_time - 1, None]) if of_time else each, 0)

    columns = jnp.stack([column(*pair) for pair in zip(layout.space[1:], layout.time[1:], strict=True)])
    return columns * layout.factor[1:, None].conj().astype(columns.dtype)


def factors(sampling: Sampling, paths: PathSet, physics: Physics, nonstationary: bool) -> tuple[Array, Array, Array]:
    """The space factors, their slopes and the time features, on all tones and without the pattern."""
    time = time_factor(sampling, paths, nonstationary, tones_first=True)
    time = time_features(sampling, paths, time, times(time, sampling.tones[:, None, None]), nonstationary)
    return Wave.of(sampling, paths, physics, nonstationary).factor(), space_slopes(sampling, paths, nonstationary), time


def on_rows(space: Complex[Array, "span site path"], sampling: Sampling, nonstationary: bool) -> Array:
    """Without the sites that a sample lacks. Stationary paths have one span, so they cannot tell."""
    return (
        times(space, sampling.pattern.rows[:, :, None])
        if nonstationary and sampling.pattern.combiner is None
        else space
    )


def pack(paths: PathSet, width: int | None = None) -> Float[Array, "unknown path"]:
    """The real unknowns: the leading `width` terms, the real parts of the gains, their imaginary parts."""
    return jnp.concatenate([paths.terms.values[:, :width], split(paths.gains)], 1).T


def unpack(unknowns: Array, like: PathSet) -> PathSet:
    terms, gains = jnp.split(unknowns.T, [like.terms.values.shape[1]], 1)
    return like._replace(terms=like.terms.like(terms), gains=join(gains))


def gauss_newton(sampling: Sampling, paths: PathSet, physics: Physics, nonstationary: bool) -> Array:
    """Re(JᴴJ) for the flattened unknowns of `pack`, with the terms of stationary paths or with all."""
    layout, gains, pattern = Slopes.of(paths.terms.dims, nonstationary), paths.gains, sampling.pattern
    (count, channels), (space, slopes, time) = gains.shape, factors(sampling, paths, physics, nonstationary)
    cells, filled = pattern.cells, pattern.filled if nonstationary else 1
    if not nonstationary:  # the pattern counts only by its mean over the user antennas and the sites
        cells = jnp.sqrt(sampling.counts / jnp.maximum(sampling.site_weight.sum(), 1))[None]
        pattern = pattern._replace(combiner=None)
    time = times(time[None], cells.reshape(len(cells), *time.shape[:2], 1, 1))
    products = jacobian_gram(on_rows(space, sampling, nonstationary), slopes, time, layout, pattern)
    column = np.r_[1 : layout.width + 1, [0] * 2 * channels]
    unit = jnp.broadcast_to(jnp.eye(channels, dtype=gains.dtype)[:, None], (channels, count, channels))
    weight = jnp.concatenate([jnp.broadcast_to(1j * gains, (layout.width, count, channels)), unit, 1j * unit])
    weight = by_user(weight.reshape(-1, channels), len(cells))
    products = products[:, column][:, :, :, column].reshape(len(cells), weight.shape[1], -1)
    return jnp.sum(products * for_users(lambda w: w.conj() @ w.T, weight), 0).real * filled
