"""The multi-dimensional matrix pencil of Li, Yin, Qin, Cao and Debbah (2023), which the paper builds on.

We have read only its abstract. `docs/baselines.md` says what is inferred.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Complex

from .._numerics import (
    TWO_PI,
    abs2,
    cholesky,
    eps,
    gram,
    matmul,
    phasor,
    plus_diagonal,
    require,
    setting,
    times,
)
from .._stages import stage
from ..estimation.history import History
from ..estimation.joint_pencil import poles, window_for
from ..model import Link, Pilots
from ..model.link import aperture_of
from ..solver.layout import Geometry
from .base import Prediction, check_guards, without_weak
from .gapless import Gapless

_LARGEST_WINDOW = 4096
Box = Complex[Array, "example time cell tone"]  # the array and the band on their lattices


def on_grids(link: Link) -> bool:
    """Whether the elements and the tones are evenly spaced. Holes are allowed."""
    return link.aperture is not None and link.aperture.lattice.regular and link.band.lattice.regular


class Mdmp(Gapless):
    """Finds the direction, delay and Doppler of each plane wave by pencils, and its gains by least squares.

    Attributes:
        window: the most cells, over samples, columns, rows and tones, of the window that the pencils are made from.
        max_paths: the most waves.
    """

    window: int = setting(512)
    max_paths: int = setting(128)

    def __check_init__(self) -> None:
        check_guards(max_paths=self.max_paths)
        require(32 <= self.window <= _LARGEST_WINDOW, f"window must be from 32 to {_LARGEST_WINDOW}, not {self.window}")

    def _geometry(self, h: Array, link: Link, pilots: Pilots) -> Geometry:
        aperture_of(link)
        require(on_grids(link), "'mdmp' needs evenly spaced elements and tones; 'auto' and 'paths' do not")
        return Geometry()

    @stage
    def _extrapolated(self, history: History, noise: Array, *, horizon: int) -> Prediction:
        h, link = history.h, history.link
        aperture, band, samples = aperture_of(link), link.band, len(h)
        at_sites = aperture.gather(h, 2)[..., band.order]  # [time, ue, polarisation, site, tone]
        at_sites = jnp.moveaxis(at_sites.reshape(samples, -1, *at_sites.shape[-2:]), 0, 1)
        box = band.lattice.fill(aperture.lattice.fill(at_sites, -2))
        shape, noise = (samples, *aperture.lattice.shape, band.lattice.size), lax.stop_gradient(noise)
        waves = poles(lax.stop_gradient(box).reshape(-1, *shape), window_for(shape, self.window), noise, self.max_paths)
        future = _continued(box, *waves, noise, link, horizon)
        future = jnp.moveaxis(band.lattice.take(aperture.lattice.take(future, -2)), 0, 1)[..., band.place]
        future = future.reshape(horizon, h.shape[1], -1, *future.shape[-2:])
        return Prediction(without_weak(aperture.scatter(future, 2), history))


def _continued(box: Box, found: Array, active: Array, noise: Array, link: Link, horizon: int) -> Box:
    """The future of the waves of these poles, with the gains that fit the `box`."""
    (_, samples, _, tones), band, real = box.shape, link.band, noise.dtype
    turns, size = jnp.angle(found) / TWO_PI, jnp.abs(found[0])
    cells = np.indices(shape := aperture_of(link).lattice.shape, real).reshape(len(shape), -1).T
    space = jnp.where(active[None], phasor(cells @ turns[1:-1]), 0)
    # A delay drifts with its Doppler, which is therefore in proportion to the tone's frequency.
    offset = band.offset[0] + np.arange(tones, dtype=real)
    stretch = 1 + offset * band.spacing_hz / (link.carrier_hz + band.centre_hz)
    slots = jnp.arange(samples + horizon, dtype=real) - (samples - 1) / 2
    time = phasor((slots[:, None] * stretch[None])[..., None] * turns[None, :1] + (offset[:, None] * turns[-1:])[None])

    # Dead elements and guard tones hold zeros, which are no measurements.
    heard, live = jnp.any(box != 0, (0, 1, 3)), jnp.any(box != 0, (0, 1, 2))
    past = jnp.where(live[None, :, None], time[:samples], 0)
    normal = gram(jnp.where(heard[:, None], space, 0)) * gram(past.reshape(-1, len(active)))
    matched = jnp.einsum("etfw,tfw->we", jnp.einsum("etsf,sw->etfw", box, space.conj()), past.conj())

    def solved(ridge: Array | float) -> Array:
        added = jnp.full(len(active), (ridge + 100 * eps(box)) * box[0].size, real)
        return cho_solve((cholesky(plus_diagonal(normal, added)), True), matched)

    # The more the waves leave unexplained, the more their gains are held back. A pole off the unit circle is
    # uncertain, and its wave is left to fade.
    misfit = 1 - jnp.sum(solved(1e-4).conj() * matched).real / (jnp.sum(abs2(box)) + eps(box)) - noise
    gains, steps = solved(lax.stop_gradient(misfit.clip(0))), jnp.arange(1, horizon + 1, dtype=real)
    time = times(time[samples:], jnp.minimum(size, 1 / size)[None, None] ** steps[:, None, None])
    weighted = gains[:, :, None, None] * time.transpose(2, 0, 1)[:, None]
    return jnp.moveaxis(matmul(space, weighted.reshape(len(active), -1)).reshape(-1, *weighted.shape[1:]), 0, 2)
