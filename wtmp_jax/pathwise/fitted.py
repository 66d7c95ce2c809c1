"""Fit once, then ask for the channel at any time and on any tone."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex, Float

from .._numerics import cast, compiled, is_traced, phasor, require, times
from ..estimation.found import FoundPaths, rescaled_paths
from ..estimation.recording import as_history, by_antenna, checked, live_parts, normalised
from ..model import Link
from ..model.sampling import Sampling
from .implicit import extrapolate
from .observed import Observed
from .priors import dealiased
from .report import report
from .settings import Settings
from .state import Fit

_SAME_TONE = 1e-3  # tone spacings


class ChannelModel(eqx.Module):
    """A channel as a sum of paths, from `fit`. It is a pytree, so it passes through `jit`, `vmap` and `grad`.

    Attributes:
        paths: what was found, with standard errors.
        ok: false if the history was all zeros or not finite, or the link was not `valid`.
    """

    paths: FoundPaths
    ok: Bool[Array, "*batch"]
    _fit: Fit = eqx.field(repr=False)
    _sampling: Sampling = eqx.field(repr=False)
    _link: Link = eqx.field(repr=False)
    _scale: Float[Array, "*batch bs"] = eqx.field(repr=False)  # zero for a dead element

    @property
    def noise_power(self) -> Array:
        """The power per entry that the paths leave unexplained."""
        return self.paths.noise_power

    def at(self, ahead_s: ArrayLike, subcarrier_hz: ArrayLike | None = None) -> Complex[Array, "time ue bs subcarrier"]:
        """The channel without noise. Times between slots are right for the paths that are `dealiased`.

        Args:
            ahead_s: one time or several. 0 is the last sample, and earlier times give the history.
            subcarrier_hz: offsets from the carrier, or absolute frequencies; by default the link's own.
        """
        require(self.ok.ndim == 0, "this model is a batch of several; map over it with vmap")
        ahead_s = _vector("ahead_s", ahead_s)
        tones = _vector("subcarrier_hz", self._link.subcarrier_hz if subcarrier_hz is None else subcarrier_hz)
        return _at(self, ahead_s, _offsets(tones, self._link.carrier_hz))


def _vector(name: str, values: ArrayLike) -> Array | np.ndarray:
    vector = jnp.atleast_1d(jnp.asarray(values)) if is_traced(values) else np.atleast_1d(values)
    require(vector.ndim == 1 and vector.size, f"{name} must be a number or a vector, not of shape {vector.shape}")
    require(vector.dtype.kind in "iuf", f"{name} must be real numbers, not {vector.dtype}")
    require(is_traced(vector) or np.isfinite(vector).all(), f"{name} holds a value that is not finite")
    return vector.astype(float) if vector.dtype.kind != "f" else vector


def _offsets(tones: Array | np.ndarray, carrier_hz: Array) -> Array | np.ndarray:
    """Absolute frequencies less the carrier, in double precision where that is possible."""
    if is_traced((tones, carrier_hz)):
        tones = jnp.asarray(tones, carrier_hz.dtype)
        return tones - jnp.where(jnp.all(jnp.abs(tones - carrier_hz) < carrier_hz / 2), carrier_hz, 0)
    tones, carrier = np.asarray(tones, float), float(carrier_hz)
    return tones - carrier if np.all(np.abs(tones - carrier) < carrier / 2) else tones


def _unaliased(fit: Fit, sampling: Sampling) -> Fit:
    """The same channel at the slots, with each Doppler at its likeliest true value."""
    table, beliefs = fit
    doppler = table.terms.doppler
    true = jnp.where(beliefs.drifts, dealiased(table, beliefs.width.drift)[0], doppler - jnp.round(doppler))
    turns = jnp.round(true - doppler)
    gains = table.paths.gains * phasor(-turns * sampling.slots[-1])[:, None]
    paths = table.paths._replace(terms=table.terms.but(doppler=doppler + turns), gains=gains)
    return Fit(table._replace(paths=paths), beliefs)


@compiled
def _at(model: ChannelModel, ahead_s: Array | np.ndarray, subcarrier_hz: Array | np.ndarray) -> Array:
    sampling, link, band = model._sampling, model._link, model._link.band
    real, fit = sampling.slots.dtype, _unaliased(model._fit, sampling)
    slots = sampling.slots[-1] + ahead_s.astype(real) / link.slot_s
    tones = (subcarrier_hz.astype(real) - band.centre_hz) / band.spacing_hz
    # One tone at a time, for which the first term of the series for squint is exact.
    data = lax.map(lambda tone: extrapolate(fit, sampling.at(slots, tone[None]), 1)[..., 0], tones)
    guard = jnp.any(
        (jnp.abs(tones[:, None] - sampling.tones[None]) < _SAME_TONE) & (sampling.tone_weight[None] == 0), 1
    )
    scale = jnp.where(guard[None], 0, model._scale[:, None])
    return times(by_antenna(jnp.moveaxis(data, 0, -1), link), scale[None, None])


def fit(h: ArrayLike, link: Link, *, method: Settings | None = None) -> ChannelModel:
    """Find the paths in h[time, ue_antenna, bs_antenna, subcarrier], oldest sample first.

    Pure, compiled on first use, and fit for `jit`, `vmap` and `grad`.

    Args:
        method: a `Paths` with other settings than the default.
    """
    require(method is None or isinstance(method, Settings), f"method must be a Paths, not {method!r}")
    return _fitted(as_history(h), link, method or Settings())


@compiled
def _fitted(h: Array, link: Link, settings: Settings) -> ChannelModel:
    h, scale = normalised(checked(h, link))
    require(len(h) >= 2, f"the history is too short: a fit needs at least 2 samples, not {len(h)}")
    link, (antennas, tones) = cast(link, h.dtype), live_parts(h)
    observed = Observed.of(h, link)
    found, ok = observed.attached(observed.fit(settings)), jnp.isfinite(scale) & tones.any() & link.valid
    paths = rescaled_paths(report(found, observed.sampling, link), scale)
    scale = jnp.where(link.valid, jnp.where(antennas, scale, 0), jnp.nan)
    return ChannelModel(paths, ok, found, observed.sampling, link, scale)
