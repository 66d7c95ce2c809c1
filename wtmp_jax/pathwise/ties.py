"""The priors of rich paths, and the evidence that makes such a path plain again.

A moving source's turn comes from its velocity, and its Doppler rate from that turn. Both ties are priors
whose widths are learned: the speed along each axis of the array, and how hard the user brakes or steers.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import times, tiny
from ..model.motion import coasting_rate, idle_turn
from ..model.paths import MOST_RICH
from ..model.sampling import Sampling
from ..model.terms import Terms
from ..model.visibility import UNSHADED, shade
from .evidence import Said, widest_rate
from .settings import Recipe
from .state import PINNED, Beliefs, Fit, Table

_FAST = 4.0  # wavelengths a slot, before anything is known: 220 km/h at 39 GHz and 0.5 ms
_SPEEDS = _FAST * 2.0 ** -np.arange(-2, 10, 0.5)
_BRAKINGS = 2.0 ** -np.arange(0, 16, 0.5)  # shares of the widest rate
_CLEAR = 8.0  # nats of evidence that a source moves, when no other is known to
_LIKELY = 2.0  # nats in favour of motion, when others do
_MOVING_SHARE = 0.1  # of the power, from which a scene counts as one of moving sources
FEW = 24  # paths: with more, neighbours are to be expected, and do not wait for the simple causes
_SHADE_WIDTHS = {"lower": 0.2, "upper": 0.2, "log_fade": 1.5, "log_softness": 1.5}
_LEAST_SHADE = 10.0  # noise powers that an envelope must explain


def _replaced(terms: Terms, chosen: Array, **named: Array | float) -> Terms:
    return terms.like(jnp.where(chosen[:, None], terms.but(**named).values, terms.values))


def _loose_turn(terms: Terms, sampling: Sampling) -> Array:
    return _FAST * jnp.maximum(jnp.abs(terms.curvature), 1 / sampling.aperture.nearest)


def _shaded(table: Table, mean: Terms, width: Terms) -> tuple[Terms, Terms]:
    shaded, terms = table.paths.shade_axis >= 0, table.terms
    mean = _replaced(mean, shaded, **UNSHADED | {"lower": terms.lower, "upper": terms.upper})
    return mean, _replaced(width, shaded, **_SHADE_WIDTHS)


def loosened(table: Table, starts: Array, sampling: Sampling, recipe: Recipe) -> Table:
    """Wide priors for every shade, and for the sources whose motion `starts` to be fitted."""
    terms, width = table.terms, table.stiffness.like(table.stiffness.values**-0.5)
    rate = widest_rate(sampling) if recipe.doppler_rate and len(sampling.slots) > 2 else PINNED
    mean = _replaced(table.mean, starts, turn=0.0, rate=0.0)
    mean, width = _shaded(table, mean, _replaced(width, starts, turn=_loose_turn(terms, sampling)[:, None], rate=rate))
    return table._replace(mean=mean, stiffness=width.like(width.values**-2))


def _learned_width(said: Said, mean: Array, known: Array, options: Array, loose: Array, votes: Array) -> Array:
    """[path]: the widest of the `options` [path, option] that is about the best, joined with a `known` variance."""
    widths = jnp.sqrt(known[:, None] + options**2)
    evidence = said.evidence(said.likelihood(mean[:, None], widths), loose[:, None], votes)
    return widths[:, jnp.argmax(evidence > jnp.max(evidence) - 1)]


def _turn_prior(table: Table, sampling: Sampling) -> tuple[Array, Array, Array]:
    """The mean and width [path, axis], and the evidence [path] that the source moves and is not fixed."""
    terms, variance, loose = table.terms, table.variance, _loose_turn(table.terms, sampling)
    nearness2, mean = terms.curvature**2 + variance.curvature, idle_turn(terms)
    doubt = nearness2 * variance.drift + terms.drift**2 * variance.curvature
    options = jnp.sqrt(nearness2)[:, None] * _SPEEDS[None].astype(loose.dtype) + PINNED
    widths, odds = [], jnp.zeros_like(loose)
    for axis in range(terms.dims):
        said, centre = Said(table, "turn", axis), mean[:, axis]
        width = _learned_width(said, centre, terms.cosines[:, axis] ** 2 * doubt, options, loose, table.paths.moves)
        widths.append(jnp.where(said.contradicts(centre, width), loose, width))
        odds += (said.likelihood(centre[:, None], widths[-1][:, None]) - said.likelihood(0.0, 0.0))[:, 0]
    return mean, jnp.stack(widths, 1), odds


def coasting(table: Table) -> tuple[Array, Array, Array]:
    """Whether each source's distance is known, the rate that it has if it coasts, and the variance of that."""
    terms, variance = table.terms, table.variance
    ranged, mean = terms.curvature > 3 * jnp.sqrt(variance.curvature), coasting_rate(terms)
    curvature = jnp.where(ranged, terms.curvature, 1)
    slant = jnp.maximum(1 - jnp.sum(terms.cosines**2, 1), 0.02) if terms.dims < 3 else 1
    unsure = jnp.sum(variance.turn, 1) / slant / curvature
    return ranged, mean, 4 * unsure * jnp.abs(mean) + 3 * unsure**2 + mean**2 * variance.curvature / curvature**2


def _rate_prior(table: Table, sampling: Sampling) -> tuple[Array, Array]:
    """Around the rate of a source that coasts, if its distance is known."""
    (ranged, mean, known), said = coasting(table), Said(table, "rate")
    loose = jnp.full_like(mean, widest_rate(sampling))
    mean, known = jnp.where(ranged, mean, 0), jnp.where(ranged, known, loose**2)
    options = loose[:, None] * _BRAKINGS[None].astype(mean.dtype)
    width = _learned_width(said, mean, known, options, loose, table.paths.moves & ranged)
    misfit = said.contradicts(mean, width) | ~(width < loose)
    return jnp.where(misfit, 0, mean), jnp.where(misfit, loose, width)


def learn_motion(fit: Fit, sampling: Sampling, recipe: Recipe, mean: Terms, width: Terms) -> tuple[Fit, Terms, Terms]:
    """Decide which of the moving sources stay so, and give those their priors."""
    table, beliefs, radio = fit
    turn, turn_width, odds = _turn_prior(table, sampling)
    clear = table.paths.moves & (odds > _CLEAR)
    scene = jnp.sum(jnp.where(clear, table.power, 0)) > _MOVING_SHARE * jnp.sum(table.power)
    moves = clear | (table.paths.moves & scene & (odds > -_LIKELY))
    mean, width = _replaced(mean, moves, turn=turn), _replaced(width, moves, turn=turn_width)
    if recipe.doppler_rate and len(sampling.slots) > 2:
        rate, rate_width = _rate_prior(table, sampling)
        mean, width = _replaced(mean, moves, rate=rate), _replaced(width, moves, rate=rate_width)
    paths = table.paths._replace(moves=moves, terms=_replaced(table.terms, ~moves, turn=0.0))
    return Fit(table._replace(paths=paths), beliefs._replace(moves=scene), radio), mean, width


def shade_priors(
    table: Table, beliefs: Beliefs, sampling: Sampling, mean: Terms, width: Terms
) -> tuple[Table, Terms, Terms]:
    """Take away each shade that has become flat, and give the others their priors."""
    leading = table.paths.rows(slice(MOST_RICH))
    amplitude, weight = shade(sampling.aperture.points, leading.terms, leading.shade_axis), sampling.site_weight
    level = weight @ amplitude / (weight.sum() + tiny(weight))
    uneven = weight @ (amplitude - level[None]) ** 2 / (weight.sum() + tiny(weight))
    spare = (0, len(table.active) - len(level))
    kept = jnp.pad(uneven, spare) * table.power * sampling.entries > _LEAST_SHADE * beliefs.noise
    flattened = jnp.where((table.paths.shade_axis >= 0) & ~kept, jnp.pad(level, spare), 1)
    paths = table.paths._replace(
        terms=_replaced(table.terms, ~kept, **UNSHADED),
        gains=times(table.paths.gains, flattened[:, None]),
        shade_axis=jnp.where(kept, table.paths.shade_axis, -1),
    )
    table = table._replace(paths=paths)
    return table, *_shaded(table, mean, width)
