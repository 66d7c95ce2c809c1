"""The pilots as the model sees them: at which sites, times and tones the channel was measured."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import TWO_PI
from .aperture import Aperture
from .link import Link, aperture_of
from .terms import Terms


class Sampling(NamedTuple):
    """Where the data were taken. The weights are 1 where there is a sample and 0 where there is none."""

    aperture: Aperture
    slots: Array  # from the middle of the history
    tones: Array  # in tone spacings from the middle of the band
    relative_spacing: Array  # the tone spacing over the frequency there
    resolution: Terms  # the RMS phase over the history, in radians, of a unit change in each term
    site_weight: Array
    slot_weight: Array
    tone_weight: Array

    @classmethod
    def of(
        cls, link: Link, samples: int, site_weight: Array | None = None, tone_weight: Array | None = None
    ) -> "Sampling":
        aperture, band = aperture_of(link), link.band
        points, tones = aperture.points, band.offset
        slots = jnp.arange(samples, dtype=tones.dtype) - (samples - 1) / 2
        relative = band.spacing_hz / (link.carrier_hz + band.centre_hz)
        resolution = Terms.full(
            aperture.dims,
            (),
            tones.dtype,
            rest=1.0,
            cosines=_spread(points),
            curvature=_spread(jnp.sum(points**2, 1) / 2),
            delay=_spread(tones),
            doppler=_spread(slots),
            drift=_spread(tones) * _spread(slots) * relative,
            rate=_spread(slots**2 / 2),
            turn=_spread(points) * _spread(slots),
        )
        return cls(
            aperture,
            slots,
            tones,
            relative,
            resolution.like(TWO_PI * resolution.values),
            jnp.ones_like(points[:, 0]) if site_weight is None else site_weight,
            jnp.ones_like(slots),
            jnp.ones_like(tones) if tone_weight is None else tone_weight,
        )

    def at(self, slots: Array, tones: Array | None = None) -> "Sampling":
        """Every site at other times, and perhaps on other tones."""
        tones, ones = self.tones if tones is None else tones, jnp.ones_like
        return self._replace(
            slots=slots,
            tones=tones,
            site_weight=ones(self.site_weight),
            slot_weight=ones(slots),
            tone_weight=ones(tones),
        )

    def ahead(self, horizon: int) -> "Sampling":
        return self.at(self.slots[-1] + jnp.arange(1, horizon + 1, dtype=self.slots.dtype))

    @property
    def entries(self) -> Array:
        """The number of samples of one channel, which is also the energy of a plain path of unit gain."""
        return jnp.maximum(self.site_weight.sum() * self.slot_weight.sum() * self.tone_weight.sum(), 1)


def _spread(x: Array) -> Array:
    return lax.stop_gradient(x).std(0)
