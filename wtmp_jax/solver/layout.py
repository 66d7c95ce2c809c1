"""Lays a history out as a `Problem`: by the sites of the array, or with unstructured spatial signatures.

Without a usable geometry, each path keeps its delay and its Doppler, and has a free vector over the antennas. Those
vectors span few dimensions. Projected onto them, the history looks like that of one antenna with many channels, which
the same solver fits. The choice is made before tracing, so a program holds one solver.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Int

from .._notice import warn
from .._numerics import abs2, cast, is_traced, join, matmul, require, split
from .._stages import frozen, stage, undifferentiated_loop
from ..estimation import PolarGrid
from ..estimation.history import History
from ..estimation.interpolation import without_interpolated
from ..estimation.order import CAUSES, can_check, misorder
from ..estimation.recording import sampled
from ..model import Link, Pilots
from ..model.aperture import Aperture
from ..model.link import aperture_of
from ..model.render import BLOCK
from ..model.sampling import Sampling
from .clipping import Rails
from .config import OF_PATHS, Settings, ingredients, left_out
from .loop import Effort
from .problem import Problem
from .restarts import solve
from .state import Fit
from .status import Status
from .subspace import delay_basis

_DIMENSIONS, _LEAST = 32, 8  # of the signatures, for all user antennas together and for each
_MOST_SIGNATURES = 64  # delay and Doppler alone tell few paths apart, and each has many gains


class Geometry(eqx.Module):
    """Whether the fit uses the positions of the array."""

    free: bool = eqx.field(static=True, default=False)  # it does not: the signatures are unstructured
    mismatch: Any = np.False_  # the channel does not fit them

    @classmethod
    def of(cls, h: Any, link: Link, pilots: Pilots, settings: Settings, must_search: bool) -> "Geometry":
        """An array that is too sparse for a grid gets signatures, or is refused if the fit `must_search`."""
        aperture, allowed = link.up_to_date().outline, "signatures" not in settings.without
        if aperture is None:
            require(allowed, "without signatures, this method needs bs_positions")
            return cls(True)
        if not aperture.searchable:
            return cls(allowed and not must_search and pilots.combiner is None)
        if not can_check(aperture, pilots):
            return cls()
        cause = misorder(h, link, Pilots(observed=pilots.observed), settings.grid)
        if is_traced(cause):
            return cls(False, cause > 0)
        if cause:
            remedy = ", so paths get free signatures" if allowed else ""
            warn(f"the channel does not fit bs_positions{remedy}: {CAUSES[int(cause)]}")
        return cls(allowed and bool(cause), np.bool_(cause))

    def status(self, of_fit: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.where(self.mismatch, int(Status.ARRAY_MISMATCH), of_fit)


def _spanned(h: Complex[Array, "bs column"], holes: Bool[Array, "bs column"], size: int) -> tuple[Array, Array]:
    """The leading left singular vectors by orthogonal iteration, and a guess from them at the holes."""
    start = jnp.asarray(np.random.default_rng(0).normal(size=(h.shape[1], size)), h.dtype)

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis = jnp.linalg.qr(matmul(state[1], matmul(state[0].conj().T, state[1]).conj().T) + 1e-6 * state[0])[0]
        lead = basis[:, : size // 2]  # the weaker half would fit a hole as readily as fill it
        return basis, lax.cond(holes.any(), lambda: jnp.where(holes, lead @ (lead.conj().T @ state[1]), h), lambda: h)

    return lax.fori_loop(0, jnp.where(holes.any(), 20, 3), step, (jnp.linalg.qr(matmul(h, start))[0], h))  # type: ignore[no-any-return]


def _projected(
    history: History, tick_s: Array | None, clipping: bool
) -> tuple[Array, Array, Sampling, Complex[Array, "bs part"]]:
    """As `recording.sampled`, and the basis that takes the parts back to the antennas."""
    link, (samples, users, antennas, tones) = history.link, history.h.shape
    h, seen = (jnp.take(x, link.band.order, -1, mode="clip").transpose(2, 1, 0, 3) for x in (history.h, history.seen))
    size, basis = min(antennas, max(_LEAST, _DIMENSIONS // users)), jnp.eye(antennas, dtype=h.dtype)
    if size < antennas:
        if clipping:  # no single value can be told after the projection, so those at a rail get a blind guess
            h += Rails.of(h).excess(h, jnp.ones((), h.dtype))
        cells = seen.any(0, keepdims=True)
        holes, h = (cells & ~seen & seen.any((1, 2, 3), keepdims=True)).reshape(antennas, -1), h.reshape(antennas, -1)
        basis, guess = _spanned(lax.stop_gradient(h), holes, size)
        h = matmul(basis.conj().T, jnp.where(holes, guess, h)) * (size / antennas) ** 0.5
        basis, seen = basis * (antennas / size) ** 0.5, jnp.broadcast_to(cells, (size, users, samples, tones))
    h, seen = (jnp.swapaxes(x.reshape(size, users, samples, tones), 0, 1)[None] for x in (h, seen))
    point = cast(Aperture.of(np.zeros((1, 3)), np.zeros(1, int), 1.0), h.dtype)
    sampling = Sampling.of(link, point, seen, history.age_s, None, tick_s)
    return split(h.reshape(1, -1, samples, tones)), seen.reshape(1, -1, samples, tones), sampling, basis


def _known(history: History, data: Array) -> Complex[Array, "row channel 1 tone"]:
    """`History.known`, in the order of the data."""
    known = history.known[0, 0][:, history.link.band.order]
    if history.combiner is not None:
        return known[None, None]
    by_site = aperture_of(history.link).gather(known - 1, 0).swapaxes(0, 1) + 1
    return jnp.tile(by_site, (1, data.shape[1] // by_site.shape[1], 1))[:, :, None]


class Layout(NamedTuple):
    problem: Problem
    history: History
    basis: Complex[Array, "bs part"] | None  # of the signatures
    empty: Fit

    @classmethod
    def of(cls, history: History, settings: Settings, geometry: Geometry, tick_s: Array | None = None) -> "Layout":
        limits = np.bool_(settings.calibrated), np.int32(settings.max_rounds)
        static = {"grid": settings.grid, "without": settings.without, "max_paths": settings.max_paths}
        problem, history, basis, empty = _laid_out(history, tick_s, *limits, free=geometry.free, **static)  # type: ignore[arg-type]
        return cls(problem, history, basis, empty)

    def fit(self, start: Fit | None = None, effort: Effort | None = None) -> tuple[Fit, Int[Array, ""]]:
        """Also its status. Neither has a derivative: see `Solution.of`."""
        return undifferentiated_loop(solve, self.problem, start or self.empty, effort or Effort())

    @stage
    def unclipped(self, history: History) -> History:
        """The `history`, with a blind guess at each clipped value."""
        return history._replace(h=history.h + self.problem.rails.excess(history.h, history.known))

    def noise(self, fit: Fit) -> Array:
        """What the fit leaves unexplained, per entry of the history."""
        return _unexplained(*frozen((self, fit)))


@stage
def _laid_out(
    history: History,
    tick_s: Array | None,
    calibrated: Array,
    max_rounds: Array,
    *,
    free: bool,
    grid: PolarGrid,
    without: tuple[str, ...],
    max_paths: int,
) -> tuple[Problem, History, Array | None, Fit]:
    """Also the history as the fit sees it. A geometric model would predict weak antennas at full strength."""
    history = without_interpolated(history)
    (samples, users, _, _), combined = history.h.shape, history.combiner is not None
    by_sample = users > 1 or combined or not (free or set(OF_PATHS) <= left_out(without))
    clipping = "clipping" not in without
    data, seen, sampling, basis = (
        _projected(history, tick_s, clipping) if free else (*sampled(history, tick_s, by_sample), None)
    )
    used, fixed = ingredients(without, sampling.aperture, samples, combined), lax.stop_gradient(sampling)
    known = _known(history, data) if not free else jnp.ones((1, 1, 1, 1), history.h.dtype)
    problem = Problem(
        data,
        jnp.concatenate([seen, seen], -1),
        sampling,
        history.link.band.lattice,
        delay_basis(fixed),
        Rails.of(join(data) * known) if clipping else Rails.none(data.dtype),
        known,
        calibrated,
        max_rounds.astype(int),
        grid,
        used,
        by_sample or not set(OF_PATHS).isdisjoint(used),
    )
    capacity = min(max_paths, 1 + data[:, 0].size // 32, _MOST_SIGNATURES if free else max_paths)
    empty = Fit.empty(fixed, problem.band, -(-capacity // BLOCK) * BLOCK, problem.channels)
    response = history.response._replace(antennas=jnp.where(history.weak & (not free), 0, history.response.antennas))
    return problem, history._replace(response=response), basis, empty


@stage
def _unexplained(layout: Layout, fit: Fit) -> Array:
    (problem, history, basis, _), radio, sampling = layout, fit.radio, layout.problem.sampling
    gain2 = jnp.sum(sampling.counts * abs2(radio.sample_gain[:, None] * radio.filter[None])) / sampling.entries
    noise = fit.hyper.noise * gain2 * jnp.mean(abs2(radio.antenna_gain))
    if basis is None:
        return noise
    dropped = jnp.sum(abs2(history.h)) - jnp.sum(problem.data**2) * basis.shape[0] / basis.shape[1]
    return noise + jnp.maximum(dropped, 0) / jnp.maximum(jnp.sum(history.seen, dtype=noise.dtype), 1)
