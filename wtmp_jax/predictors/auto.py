"""Blends `paths`, `linear` and `hold` by how well each predicts the end of the history."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import abs2, eps, setting, times, tiny
from ..estimation.ageing import phases_related
from ..estimation.history import History
from ..estimation.noise import noise_of
from ..model import Link, Pilots
from ..model.radio import aligned
from ..pathwise.crosscheck import crosschecked
from ..pathwise.observed import Observed
from ..pathwise.outlook import NOISE_DOUBT
from ..pathwise.routes import Route
from .base import Prediction, Predictor, Request
from .linear import Linear
from .paths import EVERYTHING, Paths
from .rivals import Candidate, rivals

_NO_SHARE = 1e-4  # a forecast with less weight would change the error by under a percent
_CAUTION = 1.6  # an expected error is taken to be so much larger when a forecast is shrunk: too little costs more
_LEAST_TRUST = 0.1  # where only the shape of the channel can be predicted, zero would throw that away
_WORST = 1e6  # signal powers


class Auto(Predictor):
    """The default. It weighs its methods at each horizon, and shrinks what it cannot trust toward zero.

    The result holds the weights and the expected error. `linear` and `hold` work on the history with the passing
    part of the radio taken out, and only where they can use the pilots; `hold` only on unsynchronised samples.
    A gradient passes through the forecasts, and takes the weights and the radio as given.

    Attributes:
        paths, linear: the settings of the two methods.
    """

    paths: Paths = setting(Paths(calibrated=False))
    linear: Linear = setting(Linear())
    uses: ClassVar[tuple[str, ...]] = EVERYTHING

    def _route(self, h: Any, link: Link, pilots: Pilots) -> Route:
        return Route.of(h, link, pilots, self.paths, must_search=False)

    def _forecast(self, history: History, request: Request, route: Route) -> Prediction:
        link, noise = history.link, noise_of(lax.stop_gradient(history))
        ahead_s, tones = request.ahead_s(link), request.tones(link)
        main = route.chosen(
            route.each(lambda free: crosschecked(Observed.of(history, free), self.paths, ahead_s, tones, noise))
        )
        candidates = {"paths": Candidate(lambda: main.h, main.outlook.shown())}
        if history.combiner is None and tones is None:
            candidates |= rivals(self.linear, history, request, main.radio, noise, candidates["paths"].error[0])
        errors = lax.stop_gradient(jnp.stack([each.error for each in candidates.values()]))
        errors = jnp.clip(jnp.nan_to_num(errors, nan=_WORST, posinf=_WORST), eps(noise) ** 2, _WORST)
        if len(errors) > 1:
            # Only the first step is tested on held-out data. Free signatures that lose there are no true model
            # of the channel, so their slowly growing covariance cannot win back the later steps.
            behind = errors[0, 0] / errors[1, 0]
            errors = errors.at[0].max(jnp.where(main.paths.free_signatures & (behind > 1), behind**2 * errors[1], 0))
        shares = jax.nn.softmax(-2 * jnp.log(errors), 0)
        shares = jnp.where(jnp.max(shares, 1, keepdims=True) > _NO_SHARE, shares, 0)
        error, unsynchronised = jnp.sum(shares * errors, 0), main.radio.unsynchronised

        def more(blend: Array, candidate: Candidate, share: Array) -> Array:
            # Without a common clock, each forecast has its own idea of the phase.
            future, offsets = candidate.forecast(), link.band.offset[link.band.place]
            future = lax.cond(unsynchronised, lambda: _in_step(future, blend, offsets), lambda: future)
            return blend + times(future, share[:, None, None, None])

        blend = times(main.h, shares[0, :, None, None, None])
        for candidate, share in list(zip(candidates.values(), shares, strict=True))[1:]:
            blend = lax.cond(share.any(), lambda x, c=candidate, s=share: more(x, c, s), lambda x: x, blend)

        # A forecast of power p and error e is best scaled by about 1 - e/(p + signal).
        signal = jnp.maximum(1 - noise, NOISE_DOUBT)
        power = jnp.mean(abs2(lax.stop_gradient(blend)), (1, 2, 3), where=history.wanted[None, None])
        trust = jnp.clip(1 - _CAUTION * error / (signal + jnp.nan_to_num(power)), 0, 1)
        trust *= jnp.minimum(signal / (jnp.nan_to_num(power) + tiny(noise)), 1) ** jnp.minimum(2 * error / signal, 0.5)
        if history.age_s is None:
            explained = (error[0] < 0.1 * signal) | unsynchronised | history.gapped
            trust *= lax.cond(explained, lambda _: explained, phases_related, lax.stop_gradient(history.h)).astype(
                trust.dtype
            )
        trust = jnp.where(unsynchronised, jnp.maximum(trust, _LEAST_TRUST), trust)
        error += jnp.nan_to_num(shares[0] * main.outlook.allowance)
        expected = jnp.where(unsynchronised, error / signal, trust * error / signal + (1 - trust) ** 2)
        return Prediction(
            times(blend, trust[:, None, None, None]),
            paths=main.paths,
            expected_nmse=jnp.minimum(expected, 1),
            weights={"linear": 0 * trust, "hold": 0 * trust} | dict(zip(candidates, shares * trust[None], strict=True)),
            radio=main.radio,
        )


def _in_step(future: Array, other: Array, tones: Array) -> Array:
    """With the phase and the timing of the `other`, and its own gain."""
    turned = aligned(*lax.stop_gradient((future, other)), tones)
    factor = jnp.sum(turned * lax.stop_gradient(future).conj(), (1, 2), keepdims=True)
    return future * jnp.where(factor != 0, jnp.sign(factor), 1)
