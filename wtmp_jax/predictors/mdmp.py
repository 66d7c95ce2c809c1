"""The multi-dimensional matrix pencil of Li, Yin, Qin, Cao and Debbah (2023), which the paper builds on.

We have read only its abstract. `docs/baselines.md` says what is inferred.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from .._numerics import TWO_PI, abs2, cholesky, eps, gram, matmul, phasor, plus_diagonal, require, setting, times
from .._stages import stage
from ..estimation.filling import filled
from ..estimation.history import History
from ..estimation.joint_pencil import poles, window_for
from ..estimation.noise import noise_of
from ..model import Link, Pilots
from ..model.link import aperture_of
from ..solver.layout import Geometry
from .base import Prediction, Predictor, Target, check_guards, without_weak

_LARGEST_WINDOW = 4096


def on_grids(link: Link) -> bool:
    """Whether the elements and the tones are evenly spaced. Holes are allowed."""
    return link.aperture is not None and link.aperture.lattice.regular and link.band.lattice.regular


class Mdmp(Predictor):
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

    def _forecast(self, history: History, target: Target, geometry: Geometry) -> Prediction:
        noise = noise_of(history)
        return self._extrapolated(history._replace(h=filled(history, noise)), noise, horizon=len(target.ahead_s))

    @stage
    def _extrapolated(self, history: History, noise: Array, *, horizon: int) -> Prediction:
        """The poles have no derivative."""
        h, link, real = history.h, history.link, noise.dtype
        aperture, band, samples = aperture_of(link), link.band, len(h)
        at_sites = aperture.gather(h, 2)[..., band.order]  # [time, ue, polarisation, site, tone]
        at_sites = jnp.moveaxis(at_sites.reshape(samples, -1, *at_sites.shape[-2:]), 0, 1)
        shape = samples, *aperture.lattice.shape, band.lattice.size
        box = band.lattice.fill(aperture.lattice.fill(at_sites, -2)).reshape(-1, *shape)
        window, noise = window_for(shape, self.window), lax.stop_gradient(noise)
        found, active = poles(lax.stop_gradient(box), window, noise, self.max_paths)
        turns, size = jnp.angle(found) / TWO_PI, jnp.abs(found[0])

        cells = jnp.stack(jnp.unravel_index(aperture.lattice.cell, aperture.lattice.shape), 1).astype(real)
        space = jnp.where(active[None], phasor(cells @ turns[1:-1]), 0)
        # A delay drifts with its Doppler, which is therefore in proportion to the tone's frequency.
        stretch = 1 + band.offset * band.spacing_hz / (link.carrier_hz + band.centre_hz)
        slots = jnp.arange(samples + horizon, dtype=real) - (samples - 1) / 2
        cycles = (slots[:, None] * stretch[None])[..., None] * turns[None, :1]
        time = phasor(cycles + (band.offset[:, None] * turns[-1:])[None])  # [time, tone, wave]

        normal = gram(space) * gram(time[:samples].reshape(-1, len(active)))
        matched = jnp.einsum("etfw,tfw->we", jnp.einsum("etsf,sw->etfw", at_sites, space.conj()), time[:samples].conj())

        def solved(ridge: Array | float) -> Array:
            added = jnp.full(len(active), (ridge + 100 * eps(h)) * at_sites[0].size, real)
            return cho_solve((cholesky(plus_diagonal(normal, added)), True), matched)

        # The more the waves leave unexplained, the more their gains are held back. A pole off the unit circle is
        # uncertain, and its wave is left to fade.
        misfit = 1 - jnp.sum(solved(1e-4).conj() * matched).real / (jnp.sum(abs2(at_sites)) + eps(h)) - noise
        gains, steps = solved(lax.stop_gradient(misfit.clip(0))), jnp.arange(1, horizon + 1, dtype=real)
        ahead = times(time[samples:], jnp.minimum(size, 1 / size)[None, None] ** steps[:, None, None])
        weighted = gains[:, None, :, None] * ahead.transpose(2, 0, 1)[:, :, None]
        future = matmul(space, weighted.reshape(len(active), -1)).reshape(
            len(space), horizon, h.shape[1], -1, h.shape[3]
        )
        return Prediction(without_weak(aperture.scatter(jnp.moveaxis(future, 0, 3)[..., band.place], 2), history))
