"""Tries the simple cause first: does a path's motion or amplitude explain what is left around it?

More paths could explain the same residual, fit the history as well, and ruin the forecast. What tells the two
apart is purity. A second ray changes amplitude and phase alike, at every order. A moving source changes only
the phase, in proportion to place times time, and a shade only the amplitude, alike at all times.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from .._numerics import abs2, join, split, times, tiny
from ..model.paths import MOST_RICH, PathSet, Physics, Wave, time_factor
from ..model.sampling import Sampling
from ..model.visibility import UNSHADED, places, shade
from .evidence import MARGIN
from .settings import Recipe
from .state import Fit
from .ties import FEW, loosened

_PROBED = 32  # the strongest paths
_DEGREE, _BINS = 4, 32  # of the polynomials along each axis, and the steps in which a shade is looked for
_PURE_SHADE, _PURE_TURN = 0.9, 0.7  # the share of what is left around a path that the cause must explain
_SUSPECT = 0.25  # the same for a turn among few paths, of what changes with time; rays that beat reach about 0.15
_CROWD, _TELLING = 96, 0.02  # among so many paths, the first causes must explain this share of the residual
_WIDE = 7.0  # wavelengths
_SHORTEST = 3.0  # wavelengths: along a shorter axis a shade cannot be told from a second ray


def _shades() -> tuple[np.ndarray, np.ndarray]:
    """The shades that are tried, as (lower, upper, fade), and their amplitudes [shade, bin]."""
    fine, coarse, low, high = np.arange(1, _BINS) / _BINS, np.arange(1, 12) / 12, UNSHADED["lower"], UNSHADED["upper"]
    spans = [*((low, edge) for edge in fine), *((edge, high) for edge in fine), *itertools.combinations(coarse, 2)]
    shades = np.array([(*span, fade) for span in spans for fade in (3, 8, 20, 100)])
    place, (lower, upper, fade) = (np.arange(_BINS) + 0.5) / _BINS, shades.T[:, :, None]
    return shades, np.exp(-fade * (np.maximum(lower - place, 0) + np.maximum(place - upper, 0)))


def polynomials(x: Float[Array, "point axis"], weight: Array, degree: int) -> Float[Array, "degree point axis"]:
    """Orthonormal under a weight of ones and zeros, from degree 0 on. Those that the points cannot hold are zero."""

    def unit(v: Array) -> Array:
        size = jnp.sum(v**2, 0, keepdims=True)
        return v * jnp.where(size > 1e-4, lax.rsqrt(size + tiny(x)), 0)

    x = 2 * places(x) - 1

    def following(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        v = x * pair[1]
        return (pair[1], unit(v - sum(q * jnp.sum(q * v, 0, keepdims=True) for q in pair))), pair[1]

    return lax.scan(following, (jnp.zeros_like(x), unit(weight[:, None] + 0 * x)), length=degree + 1)[1]


class Probe(NamedTuple):
    """Profiles over the array and over time, on which the residual around a path is measured."""

    along: Float[Array, "degree site axis"]
    over_time: Float[Array, "degree slot"]
    bins: Float[Array, "axis bin site"]

    @classmethod
    def of(cls, sampling: Sampling) -> "Probe":
        points, weight = sampling.aperture.points, sampling.site_weight
        index = jnp.minimum(places(points).T * _BINS, _BINS - 1).astype(int)
        return cls(
            polynomials(points, weight, _DEGREE),
            polynomials(sampling.slots[:, None], sampling.slot_weight, 2)[..., 0],
            jnp.where(index[:, None] == jnp.arange(_BINS)[None, :, None], weight[None, None], 0),
        )

    def around(self, residual: Array, sampling: Sampling, paths: PathSet) -> Complex[Array, "site degree path"]:
        """The residual with each path's own phase taken out. White noise keeps its power."""
        size = (
            jnp.sum(abs2(paths.gains), 1, keepdims=True)
            * sampling.per_site
            / jnp.maximum(sampling.slot_weight.sum(), 1)
        )
        gains = times(paths.gains, lax.rsqrt(size + tiny(size)))
        time = time_factor(sampling, paths, False)[:, None] * gains[:, :, None, None]
        profiles = split(jnp.stack([time, 1j * time]))[:, None] * self.over_time[None, :, None, None, :, None]
        flat = residual.reshape(len(residual), -1)

        def leading(count: int) -> Array:
            seen = join(flat @ profiles[:, :, :count].reshape(-1, flat.shape[1]).T).reshape(len(flat), -1, count)
            return jnp.pad(seen, [(0, 0), (0, 0), (0, len(gains) - count)])

        half = len(gains) // 2  # the strongest come first, and a sparse channel has no more
        seen = lax.cond(jnp.any(gains[half:] != 0), lambda: leading(len(gains)), lambda: leading(half))
        return seen * Wave.of(sampling, paths, Physics.plain(), False).factor()[0, :, None].conj()


class _Left(NamedTuple):
    """Energies [path] of what is left around each path, less the noise, and without what its polish would take."""

    turn: Array  # phase, by place times time
    steady: Array  # all that is alike at all times
    changing: Array  # all else, the turn included
    tilt: Array  # [axis, path]: not an energy, but the amplitude's linear slope

    @classmethod
    def of(cls, seen: Array, probe: Probe, noise: Array) -> "_Left":
        parts = join(jnp.einsum("dna,nmk->damk", probe.along, split(seen)))
        held = jnp.sum(probe.along[1:] ** 2)  # the count of polynomials
        steady = jnp.sum(abs2(parts[3:, :, 0]), (0, 1)) + jnp.sum(parts[1:3, :, 0].real ** 2, (0, 1))
        changing = jnp.sum(abs2(parts[1:, :, 1:]), (0, 1, 2)) + jnp.sum(parts[0, 0, 1:].real ** 2, 0)
        return cls(
            jnp.sum(parts[1, :, 1].imag ** 2, 0),
            jnp.maximum(steady - held * noise, 0),
            jnp.maximum(changing - 2 * held * noise, 0),
            parts[1, :, 0].real,
        )


def _amplitude(paths: PathSet, sampling: Sampling) -> Array:
    """[path]: at one site, in the units of `Probe.around`."""
    return jnp.sqrt(jnp.sum(abs2(paths.gains), 1) * sampling.per_site)


def _best_shade(
    seen: Array, probe: Probe, sampling: Sampling, paths: PathSet, noise: Array
) -> tuple[PathSet, Array, Array]:
    """The paths with the shades that fit best, the energy that those explain, and the energy that there is."""
    shades, profiles = (jnp.asarray(x, noise.dtype) for x in _shades())
    count, size = jnp.sum(probe.bins, 2), _amplitude(paths, sampling)
    now = probe.bins @ shade(sampling.aperture.points, paths.terms, paths.shade_axis)
    left = join(probe.bins @ split(seen[:, 0]))
    whole, per_site = left.real + now * size[None, None], 1 / jnp.maximum(count, 1)[..., None]
    before = jnp.sum(now * per_site * whole, 1) ** 2 / (jnp.sum(now**2 * per_site, 1) + tiny(size))
    match, norm = profiles[None] @ whole, (count @ profiles.T**2)[..., None] + tiny(size)
    long = np.array(sampling.aperture.extent)[:, None, None] >= _SHORTEST
    gained = jnp.where(long, match**2 / norm - before[:, None], 0).reshape(-1, len(size))
    best, own = jnp.argmax(gained, 0), jnp.arange(len(size))
    axis, index = jnp.divmod(best, len(shades))
    there = jnp.sum(abs2(left) * per_site - jnp.minimum(count, 1)[..., None] * noise, 1)[axis, own]
    lower, upper, fade = shades[index].T
    shaded = paths._replace(
        terms=paths.terms.but(**UNSHADED | {"lower": lower, "upper": upper, "log_fade": jnp.log(fade)}),
        gains=times(paths.gains, ((match / norm)[axis, index, own] / (size + tiny(size)))[:, None]),
        shade_axis=axis.astype(jnp.int32),
    )
    return shaded, gained[best, own], there


def _spreading_odds(left: _Left, probe: Probe, sampling: Sampling, paths: PathSet, fit: Fit) -> Array:
    """[path]: nats for an amplitude that falls with distance. The tails are heavy, as a second ray tilts it too."""
    lever = jnp.sum(probe.along[1] * sampling.aperture.points, 0)[:, None]
    slope = lever * (paths.terms.cosines.T * (paths.terms.curvature * _amplitude(paths, sampling))[None])
    tilt = left.tilt + jnp.where(fit.beliefs.physics.spreads, slope, 0)
    doubt = 4 * fit.beliefs.noise + jnp.maximum(left.steady - jnp.sum(left.tilt**2, 0), 0) + left.changing
    return 4 * (jnp.log(doubt + jnp.sum(tilt**2, 0)) - jnp.log(doubt + jnp.sum((tilt - slope) ** 2, 0)))


def shows_motion(sampling: Sampling) -> bool:
    """Whether the array is wide enough for a mere suspicion of motion to be worth a try."""
    return max(sampling.aperture.extent) >= _WIDE


def weigh(
    fit: Fit, residual: Array, sampling: Sampling, probe: Probe, price: Array, recipe: Recipe
) -> tuple[Fit, Array]:
    """The fit with the causes that the residual shows, and whether there was any. Its paths then need a polish."""
    table, beliefs, radio = fit
    index = lax.top_k(table.power, _PROBED)[1]
    rows = table.rows(index)
    paths, seen = rows.paths, probe.around(residual, sampling, rows.paths)
    left, free = _Left.of(seen, probe, beliefs.noise), rows.active & (rows.power > 0)
    room = jnp.cumsum(~paths.rich) <= jnp.where(paths.rich, _PROBED, MOST_RICH - jnp.sum(table.paths.rich))

    shaded, explained, there = _best_shade(seen, probe, sampling, paths, beliefs.noise)
    shadowy = free & (explained > 2 * price) & (explained > _PURE_SHADE * there) & recipe.visibility
    darkens = shadowy & room & (explained > 4 * (left.changing - left.turn))

    turn, few = jnp.where(free & (left.turn > price) & recipe.motion, left.turn, 0), table.size < 2 * FEW
    # Where some of a few sources move, the others probably do. The polish will tell.
    scene = (
        few
        & shows_motion(sampling)
        & ~beliefs.moves
        & (jnp.sum(turn) > _SUSPECT * jnp.sum(jnp.where(free, left.changing, 0)))
    )
    pure = turn > _PURE_TURN * (left.changing + jnp.where(shadowy, 0, left.steady))
    starts = free & room & ~paths.moves & (scene | pure | (beliefs.moves & (turn > _SUSPECT * left.changing)))

    # Among many plain paths, some pair of rays will look like a cause by chance. A real one explains far more.
    claimed = jnp.sum(jnp.where(darkens, explained, 0) + jnp.where(starts, turn, 0))
    credible = (table.size < _CROWD) | table.paths.rich.any() | (claimed > _TELLING * jnp.sum(residual**2))
    starts, darkens = starts & credible, darkens & credible
    paths = jax.tree.map(
        lambda new, old: jnp.where(jnp.expand_dims(darkens, range(1, new.ndim)), new, old), shaded, paths
    )

    odds = jnp.sum(jnp.where(free & (paths.shade_axis < 0), _spreading_odds(left, probe, sampling, paths, fit), 0))
    spreads = (scene | (odds > jnp.where(beliefs.physics.spreads, -MARGIN, MARGIN))) & recipe.spreading
    toggled = spreads != beliefs.physics.spreads

    rows = rows._replace(paths=paths._replace(moves=paths.moves | starts), restless=rows.restless | starts | darkens)
    table = table.put(index, loosened(rows, starts, sampling, recipe))
    table = table.stirred(toggled)
    beliefs = beliefs._replace(physics=beliefs.physics._replace(spreads=spreads), moves=beliefs.moves | scene)
    return Fit(table, beliefs, radio), jnp.any(starts | darkens) | toggled
