"""Whether the channel looks like waves that cross the array as its positions describe it.

A wavefront matches a delay tap best when the elements are in their true order. So the given order is held against
the other usual ones, and against random phases.
"""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._numerics import abs2, as_complex, cast, phasor, tiny
from .._stages import driver, stage
from ..model import Link, Pilots
from ..model.aperture import Aperture
from ..model.link import aperture_of
from .history import normalised
from .polar import PolarGrid, PolarSearch

CAUSES = (
    "",
    "another order of the elements fits it much better, so rows, columns or polarisations are probably swapped "
    "(see --array and --element-order)",
    "it fits them no better than chance, so the elements are probably in another order, or their phases are "
    "not calibrated",
)
_LEAST_SITES = 16
_SNAPSHOTS = _TAPS = 8
_CHANCE = 1.5  # times the match under random phases
_BETTER, _MUCH_BETTER = 1.42, 1.6  # times the given order's match; the first will do for an order that is `_GOOD`
_GOOD, _VOTES = 0.45, 6  # the share of a snapshot in one wavefront, and the snapshots that must prefer that order
_MEASURED = 0.8
_WEAKEST = 0.05  # of the strongest tap
_ABOVE_NOISE = 3.0  # the power of a tap over that of a quiet one


def can_check(link: Link, pilots: Pilots) -> bool:
    return pilots.combiner is None and len(aperture_of(link).points) >= _LEAST_SITES


def _usual_orders(aperture: Aperture) -> list[np.ndarray]:
    """The antenna at each [polarization, site], for every order in which a full panel can be counted."""
    shape = [size for size in (len(aperture.antenna), *aperture.lattice.shape) if size > 1]
    if not aperture.lattice.regular or math.prod(shape) != len(aperture.place) or len(shape) < 2:
        return []
    count = np.arange(math.prod(shape))
    orders = [
        count.reshape([shape[axis] for axis in axes]).transpose(np.argsort(axes)).ravel()
        for axes in itertools.permutations(range(len(shape)))
    ]
    orders += [np.argsort(order) for order in orders]  # the counts of rows and columns may be swapped too
    return list(np.unique(orders, axis=0).reshape(-1, *aperture.antenna.shape))


def _snapshots(h: Array, link: Link) -> tuple[Array, Array]:
    """[snapshot, bs]: the strongest delay taps, each from another sample, and whether they stand above the noise."""
    rows = h.reshape(-1, *h.shape[2:])
    live = jnp.any(rows != 0, (1, 2))
    spread = np.arange(_SNAPSHOTS) * jnp.sum(live) // _SNAPSHOTS
    rows = rows[jnp.argsort(~live, stable=True)[spread]][..., link.band.order]
    count = min(2 * link.band.lattice.size, 256)
    wide = 2 * link.band.lattice.size > count  # then a part of the band will do
    tones = link.band.offset[: count // 2 if wide else None]
    taps = rows[..., : len(tones)] @ phasor(tones[:, None] * jnp.arange(count, dtype=tones.dtype)[None] / count)
    power = jnp.mean(abs2(taps), (0, 1))
    peaks = jnp.where((power >= jnp.roll(power, 1)) & (power >= jnp.roll(power, -1)), power, 0)
    strongest, index = lax.top_k(peaks, min(_TAPS, count))
    index = index[np.arange(len(index)) % jnp.maximum(jnp.sum(strongest > _WEAKEST * strongest[0]), 1)]
    chosen = taps[np.arange(_SNAPSHOTS), :, index[np.arange(_SNAPSHOTS) % len(index)]]
    # Taps can all be filled, and then the samples may still show that few signatures hold the power.
    unit = chosen * lax.rsqrt(jnp.sum(abs2(chosen), 1, keepdims=True) + tiny(h)).astype(h.dtype)
    related = jnp.sum(abs2(unit @ unit.conj().T)) - _SNAPSHOTS > _SNAPSHOTS**2 * (0.2 + 3 / h.shape[2])
    return unit, (strongest[0] > _ABOVE_NOISE * jnp.min(power)) | related


@driver
@stage
def misorder(h: ArrayLike, link: Link, pilots: Pilots, grid: PolarGrid) -> Array:
    """An index into `CAUSES`: 0 if nothing speaks against the positions."""
    h, link = lax.stop_gradient((as_complex(h), link))
    h = h if pilots.observed is None else jnp.where(jnp.broadcast_to(pilots.observed, h.shape), h, 0)
    h, link = jnp.where(jnp.isnan(h), 0, h), cast(link, h.dtype)
    h = jnp.where(jnp.all(h[:1] == h[-1:], (0, 1, 2), keepdims=True) & jnp.any(h[0] != h[-1]), 0, h)  # stuck tones
    aperture, (snapshots, clear) = aperture_of(link), _snapshots(normalised(h)[0], link)
    search, sites = PolarSearch(grid, aperture), len(aperture.points)
    given = jnp.where(aperture.antenna < 0, len(aperture.place), aperture.antenna)
    orders = jnp.stack([given, given, *(x.astype(given.dtype) for x in _usual_orders(aperture))])
    views = jnp.take(snapshots, orders, 1, fill_value=0)
    scrambled = np.exp(2j * np.pi * np.random.default_rng(0).random((1, 1, sites))).astype(views.dtype)
    views = views.at[:, 1].multiply(scrambled).reshape(-1, *given.shape)
    power = lax.map(lambda x: jnp.max(search.power(x)), views, batch_size=max(1, 2**18 // search.size // len(given)))
    shares = power.reshape(_SNAPSHOTS, -1) / sites
    means = shares.mean(0)
    own, chance, rival = means[0], means[1], jnp.argmax(means.at[1].set(0))
    good = (means[rival] > _GOOD) & (sites > _LEAST_SITES)  # on so few, a cluster can look like one wave in any order
    better = means[rival] > own * jnp.where(good, _BETTER, _MUCH_BETTER).astype(own.dtype)
    swapped = better & (jnp.sum(shares[:, rival] > shares[:, 0]) >= _VOTES) & (means[rival] > 2 * _CHANCE * chance)
    cause = jnp.where(swapped, 1, jnp.where(clear & (own < _CHANCE * chance), 2, 0))
    # A pattern that leaves out much of the array has a look of its own.
    return jnp.where(jnp.mean(snapshots != 0, dtype=own.dtype) > _MEASURED, cause, 0)
