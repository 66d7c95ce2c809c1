"""The paper's wavefront-transformation matrix pencil (algorithm 3)."""

from typing import Literal

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import setting
from .._stages import stage
from ..estimation import PolarGrid, SphericalGrid, matrix_pencil, omp, somp
from ..estimation.history import History
from ..transforms import AngularBasis, TimeFrequencyBasis, WavefrontTransform, select_support, wavefront_transform
from ..transforms.support import noise_ceiling
from .base import Prediction, check_guards, without_weak
from .gapless import Gapless


class Wtmp(Gapless):
    """Flattens the wavefront, runs a pencil per beam and subcarrier, and keeps the strong support.

    Attributes:
        pursuit, grid, refined, max_paths: how angles and distances are found; see `estimation.somp`.
        wavefront: false leaves out the wavefront-transformation matrix.
        time_frequency: false selects the support after a plain DFT over the tones.
        gamma: the paper's γ₁, the share that the support keeps.
        support: a share of the "energy" above the noise over the history or, as printed, of the
            "magnitude" of the last sample.
        pencil_size, max_poles, unit_circle, differenced: see `estimation.matrix_pencil`.
        truncate: false lets the pencil keep its full rank, as printed.
    """

    pursuit: Literal["omp", "somp"] = setting("somp")
    grid: PolarGrid | SphericalGrid = setting(PolarGrid())
    refined: bool = setting(True)
    max_paths: int = setting(64)
    wavefront: bool = setting(True)
    time_frequency: bool = setting(True)
    gamma: float = setting(0.99)
    support: Literal["energy", "magnitude"] = setting("energy")
    pencil_size: int | None = setting(None)
    max_poles: int | None = setting(None)
    truncate: bool = setting(True)
    unit_circle: bool = setting(True)
    differenced: bool = setting(False)

    def __check_init__(self) -> None:
        check_guards(self.gamma, max_paths=self.max_paths, pencil_size=self.pencil_size, max_poles=self.max_poles)

    @stage
    def _extrapolated(self, history: History, noise: Array, *, horizon: int) -> Prediction:
        h, link = history.h, history.link
        flatten = WavefrontTransform(jnp.ones(h.shape[2], h.dtype))
        if self.wavefront:
            pursue = somp if self.pursuit == "somp" else omp
            sources = pursue(h, link, grid=self.grid, max_paths=self.max_paths, refined=self.refined)
            flatten = wavefront_transform(sources, link)
        angular = AngularBasis(link)
        beams = angular.project(flatten.apply(h)).reshape(len(h), -1, h.shape[3])

        fit = matrix_pencil(
            jnp.moveaxis(beams, 0, -1),
            noise if self.truncate else 0.0,
            pencil_size=self.pencil_size,
            max_poles=self.max_poles,
            unit_circle=self.unit_circle,
            differenced=self.differenced,
        )
        future = jnp.moveaxis(fit.at(len(h) + jnp.arange(horizon)), -1, 0)
        if self.gamma != 1:
            basis = TimeFrequencyBasis(link, len(h) if self.time_frequency else 1)
            future = basis.keep(future, self._support(basis, lax.stop_gradient(beams), noise))
        future = flatten.invert(angular.expand(future.reshape(horizon, h.shape[1], -1, h.shape[3])))
        return Prediction(without_weak(future, history))

    def _support(self, basis: TimeFrequencyBasis, beams: Array, noise: Array) -> Array:
        counts = basis.multiplicity[:, None]
        if self.support == "magnitude":
            return select_support(jnp.sqrt(jnp.maximum(basis.power(beams[-1:]), 0)), self.gamma, multiplicity=counts)
        return select_support(
            basis.power(beams), self.gamma, floor=noise_ceiling(noise, len(beams)), multiplicity=counts
        )
