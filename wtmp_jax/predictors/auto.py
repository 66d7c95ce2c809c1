"""Blends `paths`, the statistics of clusters, `linear` and `hold` by the error that it expects of each."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._notice import warn
from .._numerics import TWO_PI, abs2, eps, is_traced, setting, times, tiny
from .._stages import frozen, rarely, stage
from ..estimation.ageing import phases_related
from ..estimation.history import History
from ..estimation.noise import noise_of
from ..model import Link, Pilots, Radio
from ..model.radio import aligned
from ..solver.layout import Geometry, Layout
from ..solver.result import Solution
from ..uncertainty.clusters import Diffuse, can_serve
from ..uncertainty.common_gain import CommonGain
from ..uncertainty.forecast import forecast
from ..uncertainty.predicted_error import NOISE_DOUBT, PredictedError
from .base import Prediction, Predictor, Target
from .baselines import baselines, without_offsets
from .diffuse import Remainder, remainder
from .doubts import doubt
from .linear import Linear
from .paths import EVERYTHING, Paths

_NO_SHARE = 1e-4  # a forecast with less weight would change the error by under a percent
_CAUTION = 1.6  # an expected error is taken to be so much larger when a forecast is shrunk: too little costs more
_LEAST_TRUST = 0.1  # where only the shape of the channel can be predicted, zero would throw that away
_OVERSURE = 2.5  # unresolved paths may have so many times the error that they expect
_EXPLAINED = 0.5  # the share of their first error that may be signal which no path holds
_WORST = 1e6  # signal powers

_ByName = dict[str, Array]


class Auto(Predictor):
    """The default. It weighs its methods at each horizon, and shrinks what it cannot trust toward zero.

    The result holds the weights and the expected error. `linear` and `hold` work on the history with the passing
    part of the radio taken out, and only where they can use the pilots.
    A gradient passes through the forecasts, and takes the weights and the radio as given.

    Attributes:
        paths, linear: the settings of the two methods.
        clusters: on an array of up to 64 positions, rays that cannot be resolved are predicted from the
            statistics of their clusters. False fits them all as paths, which is less accurate there.
    """

    paths: Paths = setting(Paths(calibrated=False))
    linear: Linear = setting(Linear())
    clusters: bool = setting(True)
    uses: ClassVar[tuple[str, ...]] = EVERYTHING
    costly_to_compile: ClassVar[bool] = True

    def __call__(self, h: ArrayLike, link: Link, horizon: int, **keywords: Any) -> Prediction:
        """See `predict`. Outside `jit`, it warns if little can be predicted."""
        result = super().__call__(h, link, horizon, **keywords)
        if not is_traced(result) and (words := doubt(h, keywords.get("pilots") or Pilots(), result)):
            warn(words)
        return result

    def _geometry(self, h: Any, link: Link, pilots: Pilots) -> Geometry:
        return Geometry.of(h, link, pilots, self.paths, must_search=False)

    def _forecast(self, history: History, target: Target, geometry: Geometry) -> Prediction:
        even = history.age_s is None and history.combiner is None
        clusters = self.clusters and even and can_serve(history.link.outline)
        layout = Layout.of(history, self.paths, geometry)
        history = frozen(layout).unclipped(layout.history._replace(response=history.response))
        main = forecast(layout, *target, noise_of(frozen(history)), clusters)
        noise, rest = main.noise, _no_remainder(frozen(main.h))
        filterable = history.combiner is None and target.tones is None
        steady = without_offsets(history, main.radio) if filterable else history
        if filterable and even:
            coloured, past = _coloured(main.solution), frozen(main.past)
            rest = rarely(coloured, lambda: remainder(steady, past, horizon=len(main.h)), rest)
        error, of_clusters, best, clustered = _shown(*frozen((main.error, main.h, rest.explained, main.clusters)))
        filters = baselines(self.linear, steady, target.ahead_s, main.radio, noise, best) if filterable else {}
        errors = frozen({"paths": error} | {name: each.error for name, each in filters.items()})
        shares, used, error, unsynchronised = _shares(errors, of_clusters, main.paths.free_signatures, main.radio)
        others = {name: each.forecast for name, each in filters.items()}
        if (spread := main.clusters) is not None:
            others["clusters"] = lambda: spread.h
        first = _of_paths(main.h, rest.h, shares["paths"])

        def blended() -> Array:
            futures = [each() for each in others.values()]
            # Without a common clock, each forecast has its own idea of the phase.
            futures = rarely(unsynchronised, lambda: _in_step(futures, first, history.link), futures)
            return _added(first, futures, [shares[name] for name in others])

        blend = rarely(used, blended, first) if others else first
        related, untested = _related_unless_tested(frozen(history), error, clustered, noise, unsynchronised)
        related = rarely(untested, lambda: _phases_related(frozen(history.h)), related)
        doubts = clustered, main.error, noise, unsynchronised, related, geometry.mismatch & (not geometry.free)
        h, expected, weights = _shrunk(blend, frozen(history), shares, error, *doubts)
        unsteady = partial(_with_common_gain, h, expected, main.solution, frozen(target.ahead_s))
        h, expected = rarely(_unsteady(frozen(main.radio)), unsteady, (h, expected))
        return Prediction(h, history.ok, main.paths, expected, weights, main.radio, geometry.status(main.status))


_phases_related = stage(phases_related)


@stage
def _no_remainder(future: Array) -> Remainder:
    return Remainder(jnp.zeros_like(future), jnp.zeros(len(future), future.real.dtype))


@stage
def _coloured(solution: Solution) -> Array:
    return jnp.any(solution.fit.hyper.spectrum.ratio > 1)


@stage
def _unsteady(radio: Radio) -> Array:
    return radio.unsteady


@stage
def _with_common_gain(h: Array, expected: Array, solution: Solution, ahead_s: Array) -> tuple[Array, Array]:
    gain = CommonGain.of(solution, ahead_s)
    jitter = 2 * TWO_PI**2 * jnp.var(solution.fit.radio.sample_delay) * jnp.var(solution.sampling.tones)
    lost = -jnp.expm1(-gain.variance.sum(0) - jitter)
    return h * gain.factor[:, None, None, None], expected + (1 - expected) * lost


@stage
def _of_paths(future: Array, rest: Array, share: Array) -> Array:
    return _weighted(future + rest, share)


@stage
def _shown(
    predicted: PredictedError, paths: Array, explained: Array, clusters: Diffuse | None
) -> tuple[Array, Array, Array, Array]:
    """The error of paths and clusters together, the clusters' part in them, what a filter has to beat, and whether
    the clusters have given a forecast.

    The error is that of the surer one, plus the variance of the choice between them. Clusters are themselves the best
    filter for a history that they explain.
    """
    shown = predicted.shown() - jnp.minimum(explained, (1 - NOISE_DOUBT) * predicted.unexplained)
    if clusters is None:
        return shown, jnp.zeros_like(shown), shown, jnp.zeros((), bool)
    missing, given = predicted.unexplained + predicted.unobserved, jnp.isfinite(clusters.variance)
    own, apart = clusters.variance + missing, jnp.mean(abs2(paths - clusters.h), (1, 2, 3))
    part = jnp.nan_to_num(1 / (1 + (own / (_OVERSURE * shown + tiny(shown))) ** 2))
    error = jnp.minimum(shown, own) + part * (1 - part) * apart
    return error, part, jnp.where(given & (missing < _EXPLAINED * own[0]), 0, error), given[0]


@stage
def _shares(
    errors: _ByName, of_clusters: Array, free_signatures: Array, radio: Radio
) -> tuple[_ByName, Array, Array, Array]:
    """The share of each forecast, whether any but the paths has one, their error, and `radio.unsynchronised`."""
    errors = {
        name: jnp.clip(jnp.nan_to_num(x, nan=_WORST, posinf=_WORST), eps(x) ** 2, _WORST) for name, x in errors.items()
    }
    if "linear" in errors:
        # Only the first step is tested on held-out data. Free signatures that lose there are no true model
        # of the channel, so their slowly growing covariance cannot win back the later steps.
        behind = errors["paths"][0] / errors["linear"][0]
        floor = jnp.where(free_signatures & (behind > 1), behind**2 * errors["linear"], 0)
        errors["paths"] = jnp.maximum(errors["paths"], floor)
    stacked = jnp.stack(list(errors.values()))
    shares = jax.nn.softmax(-2 * jnp.log(stacked), 0)
    shares = jnp.where(shares > _NO_SHARE, shares, 0)
    by_name = dict(zip(errors, shares, strict=True))
    by_name |= {"paths": by_name["paths"] * (1 - of_clusters), "clusters": by_name["paths"] * of_clusters}
    others = jnp.stack([x for name, x in by_name.items() if name != "paths"]).any()
    return by_name, others, jnp.sum(shares * stacked, 0), radio.unsynchronised


@stage
def _weighted(future: Array, share: Array) -> Array:
    return times(future, share[:, None, None, None])


@stage
def _added(blend: Array, futures: list[Array], shares: list[Array]) -> Array:
    parts = (jnp.where((y > 0)[:, None, None, None], _weighted(x, y), 0) for x, y in zip(futures, shares, strict=True))
    return sum(parts, blend)


def _signal(noise: Array) -> Array:
    return jnp.maximum(1 - noise, NOISE_DOUBT)


@stage
def _related_unless_tested(
    history: History, error: Array, clustered: Array, noise: Array, unsynchronised: Array
) -> tuple[Array, Array]:
    """True, and whether the phases of the samples have yet to be tested. Clusters shrink what is unrelated."""
    explained = (
        (error[0] < 0.1 * _signal(noise)) | clustered | unsynchronised | history.gapped | (history.age_s is not None)
    )
    return jnp.ones((), bool), ~explained


@stage
def _shrunk(
    blend: Array,
    history: History,
    shares: _ByName,
    error: Array,
    clustered: Array,
    predicted: PredictedError,
    noise: Array,
    unsynchronised: Array,
    related: Array,
    misplaced: Array,
) -> tuple[Array, Array, _ByName]:
    """The forecast, its error and the weights. No error can be predicted from `misplaced` elements.

    At power p and error e, the best scale is 1 - e/(p + signal). The clusters of a small array fade as one, so there
    the history's power says little of the future's, and the scale is p/(p + e). Their posterior mean has
    shrunk already, so e is weighed by its share of the signal: only a forecast that is nearly lost shrinks further.
    """
    signal = predicted.signal
    power = jnp.nan_to_num(jnp.mean(abs2(lax.stop_gradient(blend)), (1, 2, 3), where=history.wanted[None, None]))
    # Signal that the paths lack is no fault in what they have.
    wrong = jnp.maximum(error - shares["paths"] * predicted.unexplained, 0)
    trust = jnp.clip(1 - _CAUTION * wrong / (signal + power), 0, 1)
    trust *= jnp.minimum(signal / (power + tiny(noise)), 1) ** jnp.minimum(2 * wrong / signal, 0.5)
    trust = jnp.where(clustered, power / (power + _CAUTION * error**2 / signal + tiny(noise)), trust)
    trust = jnp.where(unsynchronised, jnp.maximum(trust, _LEAST_TRUST), jnp.where(related, trust, 0))
    error += jnp.nan_to_num(shares["paths"] * predicted.mismatch + predicted.unsettled)
    expected = jnp.where(unsynchronised, error / signal, trust * error / signal + (1 - trust) ** 2)
    weights = {name: shares.get(name, 0) * trust for name in ("paths", "clusters", "linear", "hold")}
    return times(blend, trust[:, None, None, None]), jnp.where(misplaced, 1, jnp.minimum(expected, 1)), weights


@stage
def _in_step(futures: list[Array], other: Array, link: Link) -> list[Array]:
    """Each with the phase and the timing of the `other`, and its own gain."""
    future = jnp.concatenate(futures)
    turned = aligned(*lax.stop_gradient((future, jnp.concatenate([other] * len(futures)), link.band.tones)))
    factor = jnp.sum(turned * lax.stop_gradient(future).conj(), (1, 2), keepdims=True)
    return jnp.split(future * jnp.where(factor != 0, jnp.sign(factor), 1), len(futures))
