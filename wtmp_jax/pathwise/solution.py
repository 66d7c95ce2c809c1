"""A fit with all that it takes to give the channel, the paths and the radio in the user's terms."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from .._numerics import TWO_PI, abs2, highest, phasor, times
from .._stages import light_stage, possible, stage
from ..estimation.found import AMBIGUITY, FoundPaths, rescaled_paths
from ..estimation.history import Response, on_tones
from ..estimation.recording import by_antenna
from ..model import Link, Radio
from ..model.radio import passing
from ..model.render import squint_terms
from ..model.sampling import Sampling
from .aliases import alias_chances, last_slots, unaliased
from .implicit import extrapolate
from .report import report
from .settings import can_be_rich
from .state import Fit

_ON_GRID = 0.01  # turns of an alias
_UNLIKELY = 1e-3


def unmeasured_distance(sampling: Sampling, tones: Array) -> Float[Array, " tone"]:
    """How far each tone is past the ends of the measured band."""
    live = sampling.tone_weight > 0
    low, high = (
        jnp.min(sampling.tones, where=live, initial=jnp.inf),
        jnp.max(sampling.tones, where=live, initial=-jnp.inf),
    )
    return jnp.where(live.any(), jnp.maximum(jnp.maximum(low - tones, tones - high), 0), 0)


def _off_the_grid(slots: Array, sampling: Sampling) -> Array:
    turns = sampling.pattern.doppler_period * (slots[:, None] - last_slots(sampling)[None])
    return jnp.any(jnp.abs(turns - jnp.round(turns)) > _ON_GRID)


class Solution(NamedTuple):
    fit: Fit
    sampling: Sampling
    link: Link
    basis: Complex[Array, "bs part"] | None  # of the signatures, if the paths have no geometry
    response: Response
    noise: Float[Array, ""]  # per entry of the history, at its unit power

    def _paths_at(self, slots: Array, tones: Array, terms: int, rich: bool, between: bool) -> Array:
        """A path fades from a far band as fast as the error of its delay makes its phase a guess."""
        table, far = self.fit.table, lax.stop_gradient(jnp.min(unmeasured_distance(self.sampling, tones)))
        trust = jnp.exp(-((TWO_PI * far) ** 2) * lax.stop_gradient(table.variance.delay) / 2)
        table = table._replace(paths=table.paths._replace(gains=times(table.paths.gains, trust[:, None])))
        sampling, fit = self.sampling, self.fit._replace(table=table)
        dopplers, chances = lax.stop_gradient(alias_chances(fit, sampling))
        likeliest = highest(chances)[:, None]
        next_best = highest(jnp.where(jnp.arange(chances.shape[1])[None] == likeliest, -1, chances))[:, None]
        index = jnp.concatenate([likeliest, next_best], 1)
        chances = jnp.take_along_axis(chances, index, 1)
        # Off the grid of the pilots' times, the two likeliest aliases share the path.
        shared = _off_the_grid(slots, sampling) & (chances[:, 1] > _UNLIKELY)
        second = jnp.where(shared, chances[:, 1] / chances.sum(1), 0)

        def alias(option: tuple[Array, Array]) -> Array:
            own = unaliased(table, option[0], sampling)
            own = own._replace(paths=own.paths._replace(gains=times(own.paths.gains, option[1][:, None])))
            return extrapolate(fit._replace(table=own), sampling.at(slots, tones), terms, rich)

        options = jnp.take_along_axis(dopplers, index, 1).T, jnp.stack([1 - second, second])
        return jnp.sum(lax.map(alias, options), 0) if between else alias((options[0][0], options[1][0]))

    def channel(self, ahead_s: Array, tones: Array | None = None, scattered: bool = False) -> Array:
        """[time, ue, bs, tone] at unit power, on the link's tones or on others in the model's units.

        `scattered` tones are done one at a time, for which the first term of the series for squint is exact.
        """
        rich, between = map(possible, self._needs(ahead_s))
        rich &= can_be_rich(self.sampling)
        return self._channel(ahead_s, tones, scattered=scattered, rich=rich, between=between)

    @light_stage
    def _needs(self, ahead_s: Array) -> tuple[Array, Array]:
        return self.fit.table.paths.rich.any(), _off_the_grid(self.sampling.after(ahead_s), self.sampling)

    @stage
    def _channel(self, ahead_s: Array, tones: Array | None, *, scattered: bool, rich: bool, between: bool) -> Array:
        slots, tones = self.sampling.after(ahead_s), self.link.band.tones if tones is None else tones
        if scattered:
            data = lax.map(lambda tone: self._paths_at(slots, tone[None], 1, rich, between)[..., 0], tones)
            data = jnp.moveaxis(data, 0, -1)
        else:
            data = self._paths_at(slots, tones, squint_terms(self.link.squint_rad), rich, between)
        return self.through_radio(data, tones)

    def through_radio(self, data: Complex[Array, "site channel slot tone"], tones: Array) -> Array:
        """[time, ue, bs, tone], with the passing part of the last measured sample."""
        sampling, radio = self.sampling, self.fit.radio
        last = sampling.without(radio.outliers).last[None]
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
        found = dataclasses.replace(report(self.fit, self.sampling, self.link), noise_power=self.noise)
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
