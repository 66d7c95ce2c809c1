"""Fit once, then ask for the channel at any time and on any tone."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex, Int

from .._numerics import compiled, is_traced, require
from .._stages import driver, stage
from ..estimation.found import FoundPaths
from ..estimation.history import accepted, history_of
from ..model import Link, Pilots, Radio
from ..solver.config import Settings
from ..solver.layout import Geometry, Layout
from ..solver.result import Solution
from ..solver.status import warn_of
from ..uncertainty.draws import drawn


class ChannelModel(eqx.Module):
    """A channel as paths and a radio, from `fit`. It is a pytree, so it passes through `jit`, `vmap` and `grad`.

    Attributes:
        paths: what was found, with standard errors.
        radio: the antennas' gains, the filter, each sample's offsets, and the outliers.
        ok: false if the history was all zeros or not finite, or the link was not `valid`.
        status: a `Status`: whether the fit converged, or why not. Outside `jit`, any other draws a warning.
    """

    paths: FoundPaths
    radio: Radio
    ok: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]
    _solution: Solution = eqx.field(repr=False)

    @property
    def noise_power(self) -> Array:
        """The power per entry that the model leaves unexplained."""
        return self.paths.noise_power

    def at(self, ahead_s: ArrayLike, subcarrier_hz: ArrayLike | None = None) -> Complex[Array, "time ue bs subcarrier"]:
        """The channel without noise, through the lasting part of the radio and the offsets of the last sample.

        Times between the samples are right for the paths that are `dealiased`.

        Args:
            ahead_s: one time or several. 0 is the last row of the history, and earlier times give the history.
            subcarrier_hz: offsets from the carrier, or absolute frequencies; by default the link's own.
        """
        require(self.ok.ndim == 0, "this model is a batch of several; map over it with vmap")
        ahead_s, link = _vector("ahead_s", ahead_s), self._solution.link
        tones = _vector("subcarrier_hz", link.subcarrier_hz if subcarrier_hz is None else subcarrier_hz)
        return _at(self._solution, ahead_s, _offsets(tones, link.carrier_hz))

    def sample(self, key: Array, ahead_s: ArrayLike) -> Complex[Array, "time ue bs subcarrier"]:
        """One draw of the channel from the fit's posterior, shaped as `at`. Map over keys with `vmap` for many.

        The draws hold the joint uncertainty of the paths that were found, and the next gains and phases of the samples.
        They lack what the fit lacks: other paths, diffuse multipath, and changes still to come.
        """
        require(self.ok.ndim == 0, "this model is a batch of several; map over it with vmap")
        return _sample(self._solution, key, _vector("ahead_s", ahead_s))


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


@stage
def _in_spacings(link: Link, tones_hz: Array) -> Array:
    return (jnp.asarray(tones_hz, link.band.offset.dtype) - link.band.centre_hz) / link.band.spacing_hz  # type: ignore[no-any-return]


@driver
def _at(solution: Solution, ahead_s: Any, tones_hz: Any) -> Array:
    tones = _in_spacings(solution.link, tones_hz)
    return solution.response.applied(solution.channel(ahead_s, tones, scattered=True), solution.link, tones)


@compiled
def _sample(solution: Solution, key: Array, ahead_s: Any) -> Array:
    return solution.response.applied(drawn(solution, key, jnp.asarray(ahead_s)), solution.link)


def fit(
    h: ArrayLike,
    link: Link,
    *,
    pilots: Pilots | None = None,
    calibration: Radio | None = None,
    method: Settings | None = None,
) -> ChannelModel:
    """Find the paths and the radio in h[time, ue_antenna, bs_antenna, subcarrier], oldest sample first.

    Pure, compiled on first use, and fit for `jit`, `vmap` and `grad`.

    Args:
        pilots, calibration: as for `predict`.
        method: a `Paths` with other settings. The default is `Paths(calibrated=False)`.
    """
    require(method is None or isinstance(method, Settings), f"method must be a Paths, not {method!r}")
    (h, pilots), settings = accepted(h, link, pilots), method or Settings(calibrated=False)
    require(len(h) >= 2, f"the history is too short: a fit needs at least 2 samples, not {len(h)}")
    model = _fitted(h, link, pilots, calibration, settings, Geometry.of(h, link, pilots, settings, must_search=False))
    warn_of(model.status)
    return model


@driver
def _fitted(
    h: Array, link: Link, pilots: Pilots, calibration: Radio | None, settings: Settings, geometry: Geometry
) -> ChannelModel:
    layout = Layout.of(history_of(h, link, pilots, calibration), settings, geometry)
    found, status = layout.fit()
    solution = Solution.of(layout, found)
    return ChannelModel(
        *solution.found(), layout.history.ok, geometry.status(status), solution._replace(stationary=None)
    )
