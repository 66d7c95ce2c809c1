"""The result: a fit with all that it takes to give the channel, the paths and the radio in the user's terms."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from .._numerics import TWO_PI, abs2, is_traced, join, phasor, times
from .._stages import frozen, possible, stage
from ..estimation.found import AMBIGUITY, FoundPaths, rescaled_paths
from ..estimation.history import Response, on_tones
from ..estimation.recording import by_antenna
from ..model import Link, Radio
from ..model.paths import PathSet
from ..model.radio import passing
from ..model.render import squint_terms
from ..model.sampling import Sampling
from .aliases import Aliases, at_alias, last_slots
from .config import OF_PATHS
from .implicit import differentiable_paths, rendered
from .layout import Layout
from .report import report
from .state import Fit

_ON_GRID = 0.01  # turns of an alias


def unmeasured_distance(sampling: Sampling, tones: Float[Array, " tone"]) -> Float[Array, " tone"]:
    """How far each tone is past the ends of the measured band."""
    low, high = sampling.measured_band
    return jnp.maximum(jnp.maximum(low - tones, tones - high), 0)


@stage
def _paths_of(fit: Fit) -> tuple[PathSet, Array]:
    """Also whether any is nonstationary."""
    return fit.table.paths, fit.table.paths.nonstationary.any()


class Solution(NamedTuple):
    fit: Fit
    paths: PathSet  # those of the fit, with their derivatives
    sampling: Sampling
    link: Link
    basis: Complex[Array, "bs part"] | None  # of the signatures, if the paths have no geometry
    response: Response
    noise: Float[Array, ""]  # per entry of the history, at its unit power
    stationary: tuple[()] | None  # not None if all paths are known to be; unlike a flag, this stays known under `jit`

    @classmethod
    def of(cls, layout: Layout, fit: Fit, derivatives: bool = True) -> "Solution":
        (problem, history, basis, _), (paths, nonstationary) = layout, _paths_of(frozen(fit))
        if derivatives and is_traced(problem):
            paths = differentiable_paths(problem, fit, squint_terms(history.link.squint_rad))
        stationary = None if problem.uses(*OF_PATHS) and possible(nonstationary) else ()
        return cls(fit, paths, problem.sampling, history.link, basis, history.response, layout.noise(fit), stationary)

    @property
    def inliers(self) -> Sampling:
        return self.sampling.without(self.fit.radio.outliers)

    def _options(self, slots: Array, tones: Array) -> PathSet:
        """The paths at their two likeliest aliases, which share each gain off the grid of the pilots' times.

        A path also fades from a far band, as fast as the error of its delay makes its phase a guess. The
        future lacks a path that was born in the last sample.
        """
        sampling, slots, tones = lax.stop_gradient((self.sampling, slots, tones))
        far = jnp.min(unmeasured_distance(sampling, tones))
        trust = jnp.exp(-((TWO_PI * far) ** 2) * self.fit.table.variance.delay / 2)
        trust = jnp.where(self.fit.table.newborn & (jnp.max(slots) > sampling.slots[-1]), 0, trust)
        aliases, period = Aliases.of(self.fit, sampling), sampling.pattern.doppler_period
        chances, index = lax.optimization_barrier(lax.top_k(aliases.chances, 2))  # or XLA would sort them all
        turns = period * (slots[:, None] - last_slots(sampling)[None])
        shared = jnp.any(jnp.abs(turns - jnp.round(turns)) > _ON_GRID) & (chances[:, 1] > 1e-3)
        chances = jnp.where(shared[:, None], chances / chances.sum(1, keepdims=True), np.eye(1, 2, dtype=trust.dtype))

        def option(doppler: Array, share: Array) -> PathSet:
            paths = at_alias(self.paths, doppler, self.sampling)
            return paths._replace(gains=times(paths.gains, (trust * share)[:, None]))

        return jax.vmap(option, 1)(aliases.dopplers[:, :1] + period * index.astype(period.dtype), chances)

    @stage
    def channel(
        self, ahead_s: Float[Array, " time"], tones: Float[Array, " tone"] | None = None, *, scattered: bool = False
    ) -> Complex[Array, "time ue bs tone"]:
        """At unit power, on the link's tones or on others in the model's units.

        `scattered` tones are done one at a time, for which the first term of the series for squint is exact.
        """
        slots, tones = self.sampling.after(ahead_s), self.link.band.tones if tones is None else tones
        terms, physics = 1 if scattered else squint_terms(self.link.squint_rad), self.fit.hyper.physics

        def summed(tones: Array) -> Array:
            sampling, options = self.sampling.at(slots, tones), self._options(slots, tones)
            return join(rendered(terms, self.stationary is None, sampling, options, physics))

        data = jnp.moveaxis(lax.map(summed, tones[:, None])[..., 0], 0, -1) if scattered else summed(tones)
        return self.through_radio(data, tones)

    def through_radio(self, data: Complex[Array, "site channel slot tone"], tones: Array) -> Array:
        """[time, ue, bs, tone], with the passing part of the last measured sample."""
        sampling, radio = self.sampling, self.fit.radio
        last = self.inliers.last[None]
        by_tone = (
            on_tones(radio.filter, sampling.tones, tones)
            * passing(radio.sample_gain[last], radio.sample_delay[last], tones)[0]
        )
        data *= radio.over_array(data.shape[1])[:, :, None, None] * by_tone[None, None, None]
        if self.basis is None:
            h = by_antenna(data, self.link)
        else:
            h = jnp.einsum("bk,uktf->tubf", self.basis, data.reshape(-1, self.basis.shape[1], *data.shape[2:]))
        return jnp.where((self.response.antennas != 0)[None, None, :, None], h, 0)

    @stage
    def found(self) -> tuple[FoundPaths, Radio]:
        return self._paths(), self._radio()

    def _radio(self) -> Radio:
        """With any calibration that was given in its lasting part."""
        radio, band, aperture = self.fit.radio, self.link.band, self.sampling.aperture
        antennas, tones = (jnp.where(x == 0, 1, x) for x in self.response[1:])
        delay_s = radio.sample_delay / band.spacing_hz
        return Radio(
            antennas if self.basis is not None else antennas * aperture.scatter(radio.antenna_gain.T, 0),
            tones * radio.filter[band.place],
            radio.sample_gain * phasor(delay_s * band.centre_hz),
            delay_s,
            radio.outliers[:, band.place],
        )

    def _paths(self) -> FoundPaths:
        """At the user's scale."""
        found = dataclasses.replace(report(self.fit, self.paths, self.sampling, self.link), noise_power=self.noise)
        return rescaled_paths(found if self.basis is None else self._without_geometry(found), self.response.scale)

    def _without_geometry(self, found: FoundPaths) -> FoundPaths:
        assert self.basis is not None
        aperture, count = self.link.aperture, len(found.active)
        polarizations = 1 if aperture is None else len(aperture.antenna)

        def rms(x: Array) -> Array:
            level = jnp.sqrt(jnp.mean(abs2(lax.stop_gradient(x)).reshape(count, -1, self.basis.shape[1]), 2))  # type: ignore[union-attr]
            return jnp.repeat(level[..., None], polarizations, 2)

        names = [
            f.name
            for f in dataclasses.fields(found)
            if f.name.startswith(("direction", "curvature", "azimuth", "elevation", "distance", "velocity_error"))
        ]
        unknown: dict[str, Any] = {name: jnp.full_like(getattr(found, name), jnp.inf) for name in names}
        return dataclasses.replace(
            found,
            **unknown,
            gain=rms(found.gain).astype(found.gain.dtype),
            gain_error=rms(found.gain_error),
            ambiguity=AMBIGUITY[0],
            free_signatures=jnp.ones((), bool),
        )
