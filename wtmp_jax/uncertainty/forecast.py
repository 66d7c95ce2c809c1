"""A forecast with its predicted error, from the fit of the whole history and from the hold-out fit."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from .._numerics import abs2
from .._stages import each, frozen, possible, rarely, stage, undifferentiated_loop
from ..estimation.found import FoundPaths
from ..estimation.history import History
from ..model import Link, Radio
from ..model.radio import aligned
from ..solver.clipping import Rails
from ..solver.layout import Layout
from ..solver.result import Solution
from ..solver.state import Fit
from .clusters import Diffuse, diffuse
from .hold_out import Fits, both_fits
from .predicted_error import PredictedError
from .residual_parts import residual_parts
from .unobserved import unobserved_error

Channel = Complex[Array, "time ue bs tone"]
_NEWEST = 12  # samples whose residual is forecast


class Forecast(NamedTuple):
    h: Channel  # at unit power
    past: Channel  # the same for the newest samples of the history
    paths: FoundPaths
    radio: Radio
    status: Int[Array, ""]
    error: PredictedError
    clusters: Diffuse | None  # with an infinite variance if the paths are resolved
    solution: Solution  # without derivatives
    noise: Float[Array, ""]  # the part of what it leaves that is no channel


@stage
def _held_out(solution: Solution, shorter: Fit, ahead_s: Array) -> tuple[Array, Int[Array, ""], Bool[Array, ""]]:
    """The times ahead and then those of the newest samples, with the withheld one last; its index; and whether
    forecasts must be aligned."""
    sampling, radio, last = solution.sampling, solution.fit.radio, solution.inliers.last
    earlier = jnp.append(sampling.slots[-_NEWEST:], sampling.slots[last])
    times_s = jnp.append(ahead_s, (earlier - sampling.slots[-1]) * sampling.tick_s)
    return times_s, last, radio.passes | shorter.radio.passes


@stage
def _parted(every: Channel, *, horizon: int) -> tuple[Channel, Channel, Channel]:
    return every[:horizon], every[horizon:-1], every[-1:]


@stage
def _pairs(
    history: History, rails: Rails, outliers: Array, last: Array, ours: Channel, theirs: Channel, then: Channel
) -> list[tuple[Channel, Channel, Array]]:
    """(estimate, truth, where it counts): the hold-out fit against the whole one, and against the withheld sample."""
    seen = history.seen[last] & ~outliers[last][history.link.band.place][None, None]
    seen &= rails.excess(history.h[last], history.known[0]) == 0
    if history.combiner is None:
        seen &= history.wanted[None]
    else:
        then = history.combiner[last][None, None] @ then
    return [(theirs, ours, history.wanted[None, None]), (then, history.h[last][None], seen[None])]


def _gap(estimate: Channel, truth: Channel, seen: Array) -> Float[Array, " time"]:
    seen = jnp.broadcast_to(seen, truth.shape)
    return jnp.sum(abs2(estimate - truth), (1, 2, 3), where=seen) / jnp.maximum(
        seen.sum((1, 2, 3), truth.real.dtype), 1
    )


@stage
def _gaps(pairs: list[tuple[Channel, Channel, Array]]) -> list[Float[Array, " time"]]:
    return [_gap(*pair) for pair in pairs]


@stage
def _aligned_gaps(pairs: list[tuple[Channel, Channel, Array]], link: Link) -> list[Float[Array, " time"]]:
    rows = max(truth.shape[2] for _, truth, _ in pairs)  # chains are padded to antennas, so that one alignment serves

    def padded(pair: tuple[Channel, Channel, Array]) -> list[Array]:
        return [
            jnp.pad(jnp.broadcast_to(x, pair[1].shape), [(0, 0), (0, 0), (0, rows - pair[1].shape[2]), (0, 0)])
            for x in pair
        ]

    estimate, truth, seen = map(jnp.concatenate, zip(*map(padded, pairs), strict=True))
    return jnp.split(_gap(aligned(estimate, truth, link.band.tones, seen), truth, seen), [-1 + len(truth)])


@stage
def _no_clusters(future: Channel) -> Diffuse:
    return Diffuse(jnp.zeros_like(future), jnp.full(len(future), jnp.inf, future.real.dtype))


def _both_forecasts(
    whole: Solution, shorter: Solution, fits: Fits, times_s: Array, tones: Array | None
) -> list[Channel]:
    """One program holds the forecast once. Where the two fits are one, that is done once too."""
    if not possible(fits.refitted):
        return 2 * [whole.channel(times_s, tones)]
    known = () if whole.stationary is not None and shorter.stationary is not None else None
    template = whole._replace(stationary=known)
    own = [(x.fit, x.paths) for x in (whole, shorter)]
    return each(lambda x: template._replace(fit=x[0], paths=x[1]).channel(times_s, tones), own)


def forecast(layout: Layout, ahead_s: Array, tones: Array | None, noise: Array, clusters: bool = False) -> Forecast:
    """`noise` is an estimate that owes nothing to the paths. See `Solution.channel` for the `tones`."""
    geometric = clusters and layout.basis is None
    fits = undifferentiated_loop(partial(both_fits, clusters=geometric), layout.problem, layout.empty)
    whole, shorter = Solution.of(layout, fits.whole), Solution.of(frozen(layout), fits.shorter, derivatives=False)
    times_s, last, has_offsets = _held_out(frozen(whole), fits.shorter, ahead_s)
    both = _both_forecasts(whole, shorter, fits, times_s, tones)
    (future, past, _), (other, _, then) = (_parted(x, horizon=len(ahead_s)) for x in both)
    if tones is not None:
        then = shorter.channel(frozen(times_s)[-1:])
    spread = _no_clusters(future) if clusters else None
    if geometric:
        spread = rarely(fits.unresolved, lambda: diffuse(layout.problem, whole, ahead_s, tones), spread)
    paths, radio = whole.found()

    history, whole, ahead_s, tones, compared = frozen((layout.history, whole, ahead_s, tones, (future, other, then)))
    pairs = _pairs(history, frozen(layout.problem.rails), fits.whole.radio.outliers, last, *compared)
    apart, missed = rarely(has_offsets, lambda: _aligned_gaps(pairs, history.link), _gaps(pairs))
    unobserved = unobserved_error(whole, history, layout.problem.grid)
    noise, scattered = residual_parts(whole, noise, frozen(layout.problem.rails))
    error = PredictedError.of(whole, fits, ahead_s, tones, apart, missed, noise, scattered, unobserved)
    return Forecast(future, past, paths, radio, fits.status, error, spread, whole, noise)
