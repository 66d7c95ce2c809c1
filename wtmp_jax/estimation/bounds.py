"""Cramér-Rao bounds for the parameters of known rays, and for the channel predicted from them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.typing import ArrayLike
from jaxtyping import Float

from .._numerics import cast, cholesky, compiled, eps, phasor, require
from ..channel import Rays
from ..model import Link, Pilots
from ..model.effects import EFFECTS, OFF, index_of
from ..model.effects.blockage import ABRUPT
from ..model.fisher import gauss_newton, pack
from ..model.link import aperture_of
from ..model.motion import velocity
from ..model.paths import PathSet, Physics
from ..model.sampling import Sampling
from ..model.terms import Slopes, Terms
from .history import History
from .recording import sampled


class ParameterBound(NamedTuple):
    """The least variance of an unbiased estimate, in squared units. Infinite where the data say nothing.

    `direction` is for the x, y and z direction cosines; delay and Doppler are those in the middle of the history.
    """

    direction: Float[Array, "ray 3"]
    curvature: Float[Array, " ray"]
    delay_s: Float[Array, " ray"]
    doppler_hz: Float[Array, " ray"]
    doppler_rate_hz_s: Float[Array, " ray"]


def _as_paths(rays: Rays, link: Link, sampling: Sampling) -> PathSet:
    """The rays in the model's own terms, in the middle of the history."""
    aperture, count, one = sampling.aperture, len(rays.delay_s), jnp.ones_like(sampling.slots[0])

    def state(slot: Array) -> tuple[Array, Array]:
        offset = rays.track((slot * sampling.tick_s)[None])
        return -rays.stretch(offset)[0] / link.wavelength_m, aperture.localise(rays.sources(offset[0])[0])

    ((travelled, source), (doppler, angular)), (_, (rate, _)) = jax.jvp(
        lambda slot: jax.jvp(state, (slot,), (one,)), (sampling.slots[-1],), (one,)
    )
    delay = rays.delay_s - travelled / link.carrier_hz
    terms = Terms.full(aperture.dims, (count,), one.dtype, **OFF).with_source(source)
    terms = terms.but(
        delay=delay * link.band.spacing_hz, doppler=doppler, drift=doppler, rate=rate, angular_rate=angular[:, :-1]
    )
    gains = rays.gain.reshape(count, -1) * phasor(travelled - delay * link.band.centre_hz)[:, None]
    paths = PathSet.stationary(terms, gains).only(rays.departure.active)
    if rays.mirror is not None:
        paths = paths._replace(moves=jnp.any(rays.mirror != 0, (1, 2)))
    for name, values in (rays.effects or {}).items():
        k, values = index_of(name), jnp.asarray(values, one.dtype)
        terms, on = terms.but(**dict(zip(EFFECTS[k].parameters, values.T, strict=True))), EFFECTS[k].is_on(values)
        own = int(bool(EFFECTS[k].crosses))
        axis = jnp.where(on & (own < aperture.dims), jnp.int32(own), -1)
        paths = paths._replace(terms=terms, effect_axis=paths.effect_axis.at[:, k].set(axis))
    for name, seen in ({} if rays.visibility is None else rays.visibility.by_effect()).items():
        k, along = index_of(name), seen.axis @ aperture.frame[: aperture.dims].T
        axis = jnp.argmax(jnp.abs(along), 1)
        forward = along[np.arange(count), axis] > 0
        lower, upper = jnp.where(forward, seen.lower, 1 - seen.upper), jnp.where(forward, seen.upper, 1 - seen.lower)
        shape = lower, upper, jnp.log(seen.fade), jnp.log(seen.softness)
        terms = terms.but(**dict(zip(EFFECTS[k].parameters, shape, strict=True)))
        axis = jnp.where((lower > 0) | (upper < 1), axis, -1).astype(jnp.int32)
        paths = paths._replace(terms=terms, effect_axis=paths.effect_axis.at[:, k].set(axis))
    return paths


class _Fisher(NamedTuple):
    """The inverse of the Fisher matrix, and what it is of."""

    covariance: Float[Array, "unknown ray unknown ray"]
    known: Array  # [unknown, ray]: the data say something about it
    sampling: Sampling
    paths: PathSet
    nonstationary: bool

    @classmethod
    def of(
        cls, rays: Rays, link: Link, samples: int, noise_power: ArrayLike, doppler_rate: bool, pilots: Pilots | None
    ) -> "_Fisher":
        require(samples >= 1, f"samples must be at least 1, not {samples}")
        combiner = None if pilots is None else pilots.combiner
        shape = (samples, rays.gain.shape[1], len(aperture_of(link).place) if combiner is None else combiner.shape[1])
        sampling = sampled(
            History.of(jnp.ones((*shape, len(link.subcarrier_hz)), rays.gain.dtype).cumsum(0), link, pilots)
        )[2]
        nonstationary = any(x is not None for x in (rays.mirror, rays.visibility, rays.effects, pilots))
        paths = _as_paths(rays, link, sampling)
        terms, width = paths.terms, Slopes.of(paths.terms.dims, nonstationary).width
        unknown = terms.like(jnp.ones_like(terms.values)).but(
            drift=0,
            rate=paths.moves | doppler_rate,
            angular_rate=paths.moves[:, None],
            **{name: terms.named(name) > 0 for name in ("lower", "lower_across")},
            **{name: terms.named(name) < 1 for name in ("upper", "upper_across")},
            **dict.fromkeys(
                ("start", "end", "log_transition"), terms.named("log_transition") > math.log(1.01 * ABRUPT)
            ),
        )
        free = pack(paths._replace(terms=unknown, gains=jnp.full_like(paths.gains, 1 + 1j)), width)
        # The drift is the Doppler itself, so the two are one unknown.
        tie = np.eye(len(free), dtype=free.dtype)
        tie[terms.among("drift").argmax(), terms.among("doppler").argmax()] = 1

        def tied(matrix: Array, tie: np.ndarray) -> Array:
            return jnp.einsum("ab,bpcq,dc->apdq", tie, matrix.reshape(2 * free.shape), tie).reshape(matrix.shape)

        used = (free * rays.departure.active[None].astype(free.dtype)).ravel()
        fisher = tied(_products(sampling, paths, nonstationary), tie.T) * used[:, None] * used[None]
        known = jnp.diag(fisher) > 0
        scale = jnp.where(known, lax.rsqrt(jnp.where(known, jnp.diag(fisher), 1)), 0)
        floor = jnp.where(known, 10 * eps(scale), 1).astype(scale.dtype)
        factor = cholesky(fisher * scale[:, None] * scale[None] + jnp.diag(floor))
        inverse = (
            scale[:, None] * cho_solve((factor, True), jnp.diag(scale)) * jnp.asarray(noise_power, scale.dtype) / 2
        )
        return cls(
            tied(inverse, tie).reshape(2 * free.shape),
            known.reshape(free.shape),
            sampling,
            paths,
            nonstationary,
        )

    def own(self) -> Float[Array, "ray column column"]:
        """The covariance of each ray's terms among themselves."""
        (count, columns), width = (
            self.paths.terms.values.shape,
            Slopes.of(self.paths.terms.dims, self.nonstationary).width,
        )
        block = self.covariance[:width, np.arange(count), :width, np.arange(count)]
        return jnp.pad(block, [(0, 0), (0, columns - width), (0, columns - width)])

    def variance(self) -> Terms:
        own, width = (
            jnp.diagonal(self.own(), axis1=1, axis2=2),
            Slopes.of(self.paths.terms.dims, self.nonstationary).width,
        )
        return self.paths.terms.like(own.at[:, :width].set(jnp.where(self.known[:width].T, own[:, :width], jnp.inf)))


def _products(sampling: Sampling, paths: PathSet, nonstationary: bool) -> Array:
    return gauss_newton(sampling, paths, Physics.ideal(), nonstationary)


@compiled
def parameter_bound(
    rays: Rays,
    link: Link,
    samples: int,
    noise_power: ArrayLike,
    *,
    doppler_rate: bool = False,
    pilots: Pilots | None = None,
) -> ParameterBound:
    """The bound for `samples` slots from time zero, in white noise of `noise_power` per entry.

    The gains are unknown, and the Doppler rates too if `doppler_rate` is set. A source that moves always has an
    unknown velocity and rate, and a ray that is partly hidden an unknown envelope. The radio is ideal, and
    `pilots` say what is measured; time zero is their first. Rays that are barely
    resolved need complex128 gains, because the Fisher matrix is then ill-conditioned.
    """
    rays, link = cast((rays, link), rays.gain.dtype)
    fisher = _Fisher.of(rays, link, samples, noise_power, doppler_rate, pilots)
    variance, sampling, aperture = fisher.variance(), fisher.sampling, fisher.sampling.aperture
    axes = aperture.frame[: aperture.dims]
    direction = jnp.einsum("ix,pij,jx->px", axes, fisher.own()[:, : len(axes), : len(axes)], axes)
    spanned = (jnp.sum(axes**2, 0) > 1 - 1e-4)[None] & jnp.isfinite(variance.cosines[:, :1])
    return ParameterBound(
        jnp.where(spanned, direction, jnp.inf),
        variance.curvature / link.wavelength_m**2,
        variance.delay / link.band.spacing_hz**2,
        variance.doppler / sampling.tick_s**2,
        variance.rate / sampling.tick_s**4,
    )


@compiled
def velocity_bound(
    rays: Rays, link: Link, samples: int, noise_power: ArrayLike, *, pilots: Pilots | None = None
) -> Float[Array, "ray 3"]:
    """The least variance of each source's velocity along x, y and z, in (m/s)². See `parameter_bound`.

    It is zero for a source that is known to be fixed, and infinite across a line of antennas.
    """
    rays, link = cast((rays, link), rays.gain.dtype)
    fisher = _Fisher.of(rays, link, samples, noise_power, True, pilots)
    terms, sampling, frame = fisher.paths.terms, fisher.sampling, fisher.sampling.aperture.frame
    slope = jax.vmap(jax.jacfwd(lambda row: velocity(terms.like(row)) @ frame))(terms.values)
    variance = jnp.einsum("pxi,pij,pxj->px", slope, fisher.own(), slope) * (link.wavelength_m / sampling.tick_s) ** 2
    variance = jnp.where((terms.dims > 1) | (jnp.abs(frame[:1]) > 1 - 1e-6), variance, jnp.inf)
    return jnp.where(fisher.paths.moves[:, None], variance, 0)


@compiled
def prediction_bound(
    rays: Rays,
    link: Link,
    samples: int,
    noise_power: ArrayLike,
    horizon: int,
    *,
    doppler_rate: bool = False,
    pilots: Pilots | None = None,
) -> Float[Array, " horizon"]:
    """The least NMSE, as a power ratio, of an unbiased prediction 1 to `horizon` slots ahead. See `parameter_bound`."""
    rays, link = cast((rays, link), rays.gain.dtype)
    fisher = _Fisher.of(rays, link, samples, noise_power, doppler_rate, pilots)
    gains = pack(fisher.paths, 0).ravel()

    def at(slot: Array) -> Array:
        products = _products(fisher.sampling.at(slot[None]), fisher.paths, fisher.nonstationary)
        power = gains @ products[-len(gains) :, -len(gains) :] @ gains
        return jnp.sum(fisher.covariance.reshape(products.shape) * products) / power

    return lax.map(at, fisher.sampling.after(link.slot_s * jnp.arange(1, horizon + 1, dtype=gains.dtype)))
