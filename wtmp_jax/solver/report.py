"""The fitted paths in degrees, metres, seconds and hertz, with their standard errors."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import NEPERS_PER_DB, TWO_PI, abs2, phasor, times, tiny
from .._stages import when
from ..estimation.found import AMBIGUITY, FoundPaths
from ..model import Link, Sources
from ..model.effects import EFFECTS, index_of
from ..model.effects.blockage import NEVER
from ..model.motion import later_phase, source_at, velocity
from ..model.paths import MOST_NONSTATIONARY, PathSet, array_profile, effect_values, time_profile
from ..model.sampling import Sampling
from ..model.terms import Terms
from .aliases import SURE, Aliases, at_alias
from .references import delays_are_absolute
from .state import Fit, Table
from .statistics import angular_rate_information

_VAGUE_DEG = 30.0  # an angle less certain than this counts as unknown


def _direction_errors(sampling: Sampling, cosines: Array, error: Array) -> Array:
    """The errors of (x, y, z, azimuth, elevation), from the spread of each as the cosines move by theirs."""
    aperture, dims = sampling.aperture, cosines.shape[1]

    def describe(direction: Array) -> Array:
        seen = Sources(direction, 0 * direction[:, 0], direction[:, 0] > 0)
        return jnp.concatenate([direction, seen.azimuth_deg[:, None], seen.elevation_deg[:, None]], 1)

    def direction_of(cosines: Array) -> Array:
        return aperture.sources(jnp.pad(cosines, [(0, 0), (0, 1)]), cosines[:, 0] > 0).direction

    step = jnp.clip(error, 1e-3, 1)  # above the rounding error; the result is scaled back
    moves = jnp.eye(dims, dtype=step.dtype)[:, None] * step[None]
    gaps = jax.vmap(
        lambda move: _half_gap(describe(direction_of(cosines + move)), describe(direction_of(cosines - move)))
    )(moves)
    total = jnp.sqrt(jnp.sum((gaps * jnp.minimum(error / step, 1).T[:, :, None]) ** 2, 0))
    unknown = jnp.any((error.T[:, :, None] > 0.5) & (gaps > 0.2), 0) | (total > _VAGUE_DEG)
    if dims == 1:  # across the line nothing is known; a small step shows which values depend on that
        centre, aside = direction_of(cosines), 1e-2 * aperture.frame[1:2]
        unknown |= _half_gap(describe(centre + aside), describe(centre - aside)) > 1e-3
    return jnp.where(unknown, jnp.inf, total)


def _half_gap(a: Array, b: Array) -> Array:
    gap = jnp.abs(a - b)
    return jnp.minimum(gap, 360 - gap) / 2


def _visible(paths: PathSet, sampling: Sampling, wavelength_m: Array) -> tuple[Array, Array, Array]:
    """The share of the sites that get half of each path's power, the axis, and their span along it."""
    aperture, leading = sampling.aperture, paths.rows(slice(MOST_NONSTATIONARY))
    k = index_of("visibility")
    axis, amplitude = jnp.maximum(paths.effect_axis[:, k], 0), jnp.exp(array_profile(sampling, leading))
    lit, along = (
        2 * amplitude**2 >= jnp.max(amplitude, 0, keepdims=True) ** 2,
        aperture.points[:, axis[:MOST_NONSTATIONARY]],
    )
    span = jnp.stack([jnp.min(along, 0, where=lit, initial=jnp.inf), jnp.max(along, 0, where=lit, initial=-jnp.inf)], 1)
    whole = jnp.tile(jnp.stack([aperture.points[:, 0].min(), aperture.points[:, 0].max()]), (len(axis) - len(span), 1))
    share = jnp.concatenate([jnp.mean(lit, 0, along.dtype), jnp.ones_like(whole[:, 0])])
    return share, aperture.frame[axis], jnp.concatenate([span, whole]) * wavelength_m


def _velocities(table: Table, terms: Terms, closing_variance: Array, sampling: Sampling) -> tuple[Array, Array]:
    """[path, 3] in wavelengths a slot, and the standard errors. The drift of `terms` is the closing speed."""
    moves, frame = table.moves, sampling.aperture.frame
    unseen = 1 / (angular_rate_information(table, sampling) + tiny(frame))
    variance = table.variance.but(
        angular_rate=jnp.where(moves[:, None], table.variance.angular_rate, unseen),
        drift=jnp.where(moves, closing_variance, 0),
    )
    terms = terms.but(drift=jnp.where(moves, terms.drift, 0), curvature=jnp.maximum(terms.curvature, 1e-9))
    steps = jnp.eye(terms.values.shape[1], dtype=frame.dtype)[
        terms.among("cosines", "curvature", "drift", "angular_rate")
    ]
    _, slope = jax.linearize(lambda x: velocity(terms.like(x)) @ frame, lax.stop_gradient(terms.values))
    error = jnp.sqrt(jnp.sum(jax.vmap(slope)(steps[:, None] * jnp.sqrt(variance.values)[None]) ** 2, 0))
    if terms.dims == 1:  # on a cone, only the speed along the line is known
        error = jnp.where(jnp.abs(frame[:1]) > 1 - 1e-6, error, jnp.inf)
    return jnp.where(moves[:, None], velocity(terms) @ frame, 0), jnp.nan_to_num(error, nan=jnp.inf, posinf=jnp.inf)


def report(fit: Fit, paths: PathSet, sampling: Sampling, link: Link) -> FoundPaths:
    """The `paths` are those of the fit, with their derivatives."""
    newest = jnp.exp(2 * time_profile(sampling._replace(slots=sampling.slots[-1:]), fit.table.paths)[0][0])
    order = jnp.argsort(jnp.where(fit.table.active, -fit.table.power * newest, 1))
    share, axis, span = (x[order] for x in _visible(fit.table.paths, sampling, link.wavelength_m))
    table, hyper, paths = fit.table.rows(order), fit.hyper, paths.rows(order)
    terms, moves, now, band, aperture = paths.terms, table.moves, sampling.slots[-1], link.band, sampling.aperture
    information = table.information.values
    alone = terms.like(jnp.where(information > tiny(now), lax.rsqrt(information + tiny(now)), jnp.inf))

    # The fit is centred on the band; whatever scales with frequency is referred to the carrier.
    shift = 1 + band.centre_hz / link.carrier_hz
    squeeze = jnp.where(hyper.physics.squints, shift, 1)
    source = jax.tree.map(lambda x: x[0], source_at(terms, moves, now[None]))
    local = jnp.concatenate([source.direction / squeeze, source.curvature[:, None] * squeeze], 1)
    sources = aperture.sources(local, table.active)
    cosine_error = jnp.hypot(alone.cosines, jnp.sqrt(table.variance.angular_rate) * now)
    errors = _direction_errors(sampling, lax.stop_gradient(local[:, :-1]), cosine_error)
    curvature_error = alone.curvature / link.wavelength_m
    ranged = table.estimate.curvature > 2 * alone.curvature
    distance = jnp.where(ranged, sources.distance_m, jnp.inf)

    (*_, doppler, sure), period = Aliases.of(fit._replace(table=table), sampling), sampling.pattern.doppler_period
    in_step = ~fit.radio.out_of_step  # or all Dopplers share an unknown offset
    matters = hyper.drifts & in_step & jnp.any((sure | moves) & table.active)
    absolute = when(matters, lambda: delays_are_absolute(fit, sampling), jnp.zeros_like(hyper.noise))
    sure &= table.active & (absolute > SURE)
    doppler = jnp.where(sure, doppler, terms.doppler - period * jnp.round(terms.doppler / period))
    paths = at_alias(paths, doppler, sampling)
    terms, doppler = paths.terms, paths.terms.doppler
    closing = jnp.where(hyper.drifts & ~sure, terms.drift, doppler) / shift
    at_carrier = terms.but(
        cosines=terms.cosines / squeeze,
        curvature=terms.curvature * squeeze,
        angular_rate=terms.angular_rate / squeeze,
        drift=closing,
    )
    closing_variance = jnp.where(sure, table.variance.doppler, table.variance.drift)
    speed, speed_error = _velocities(table, at_carrier, closing_variance, sampling)
    known = (ranged & ((absolute > 0.5) | ~moves))[:, None]

    def beyond_the_rate(slot: Array) -> tuple[Array, Array]:
        """The phase and the amplitude that motion and the effects over time give each path."""
        level, phase = time_profile(sampling._replace(slots=slot[None]), paths)
        spreading = jnp.where(hyper.physics.spreads, 1 / source.ratio, 1)[None]
        return (later_phase(terms, moves, slot[None]) + phase)[0], (spreading * jnp.exp(level))[0]

    later, faster, amplitude = jax.jvp(beyond_the_rate, (now,), (jnp.ones_like(now),), has_aux=True)
    delay = terms.delay - terms.drift * now * sampling.relative_spacing
    phase = (terms.doppler + terms.rate * now / 2) * now + later + delay * band.centre_hz / band.spacing_hz
    gains = paths.gains * times(phasor(phase), amplitude)[:, None]
    gain_variance = lax.stop_gradient(abs2(gains)) * phase_variance(table.variance, 0.0, now)[:, None]
    ended, depth_db = terms.named("end") < NEVER / 2, terms.named("depth") / NEPERS_PER_DB
    step_age = now - sampling.first - jnp.where(ended, terms.named("end"), terms.named("start"))
    by_antenna = (len(gains), -1, len(aperture.antenna))
    return FoundPaths(
        sources=sources,
        direction_error=errors[:, :3],
        curvature_error=curvature_error,
        azimuth_error_deg=errors[:, 3],
        elevation_error_deg=errors[:, 4],
        distance_m=distance,
        distance_error_m=jnp.where(ranged, lax.stop_gradient(distance) ** 2 * curvature_error, jnp.inf),
        delay_s=delay / band.spacing_hz,
        delay_error_s=alone.delay / band.spacing_hz,
        doppler_hz=(doppler + terms.rate * now + faster) / sampling.tick_s / jnp.where(sure, shift, 1),
        doppler_error_hz=jnp.sqrt(alone.doppler**2 + table.variance.rate * now**2) / sampling.tick_s,
        dealiased=sure,
        doppler_rate_hz_s=terms.rate / sampling.tick_s**2,
        doppler_rate_error_hz_s=alone.rate / sampling.tick_s**2,
        gain=gains.reshape(by_antenna),
        gain_error=jnp.sqrt(jnp.maximum(table.gain_variance, 0) + gain_variance).reshape(by_antenna),
        noise_power=hyper.noise,
        delay_drift=hyper.drifts,
        doppler_drift=hyper.has_rates | jnp.any(moves & (terms.rate != 0)),
        squint=hyper.physics.squints,
        ambiguity=AMBIGUITY[aperture.dims],
        spreading=hyper.physics.spreads,
        moving=moves,
        velocity_m_s=jnp.where(ranged[:, None], speed, 0) * link.wavelength_m / sampling.tick_s,
        velocity_error_m_s=jnp.where(
            known, speed_error * lax.stop_gradient(link.wavelength_m / sampling.tick_s), jnp.inf
        ),
        visible_share=share,
        visible_axis=axis,
        visible_span_m=span,
        free_signatures=jnp.zeros((), bool),
        step_db=jnp.where(ended, depth_db, -depth_db),
        step_age_s=jnp.where(depth_db > 0, step_age * sampling.tick_s, 0),
        fade_db_s=terms.named("fade_rate") / NEPERS_PER_DB / sampling.tick_s,
        effects={effect.name: effect_values(effect, terms).T for effect in EFFECTS},
    )


def phase_variance(variance: Terms, start: Array | float, end: Array) -> Array:
    """How uncertain, in rad², the phase is that each path gains from one time to another."""
    return TWO_PI**2 * (variance.doppler * (end - start) ** 2 + variance.rate * ((end**2 - start**2) / 2) ** 2)
