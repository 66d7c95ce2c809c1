"""The data of a fit, and the objective that it lowers.

    J = N·ln σ² + Σ ln|radio|² + Σ over paths (T + 3·ln⁺(energy / (T·σ²)))

This is the negative log posterior of N entries with the noise power σ² fitted, in nats. A path costs the detection
threshold T. A stronger one costs more, as the data narrow each of its six or so real unknowns further.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from .._numerics import abs2, eps, join, reciprocal, split
from ..estimation import PolarGrid
from ..model.lattice import Lattice
from ..model.sampling import Sampling
from .clipping import Rails
from .config import CONFIG
from .state import Fit, RadioState

Data = Float[Array, "row channel slot split_tone"]  # a row is a site or a chain; real parts come before imaginary ones

_SINGLE_PRECISION = 1e-7  # of the strongest path: ray tracers compute in single precision, whatever they save
_FEW_TONES = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A channel is one user antenna with one polarisation, or with one dimension of the free signatures."""

    data: Data  # at unit power
    seen: Bool[Array, "row channel slot split_tone"]
    sampling: Sampling
    band: Lattice
    delay_basis: Complex[Array, "tone dimension"]  # see `subspace.py`
    rails: Rails  # of the data times `known`
    known: Complex[Array, "row channel 1 tone"]  # a calibration that was divided out of the data
    calibrated: Bool[Array, ""]  # the antennas' gains are known. These two are arrays, so that methods share programs.
    max_rounds: Int[Array, ""]
    grid: PolarGrid = dataclasses.field(metadata={"static": True})
    ingredients: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    by_sample: bool = dataclasses.field(metadata={"static": True})  # a block may need a space factor for each sample

    def uses(self, *names: str) -> bool:
        return any(name in self.ingredients for name in names)

    def without(self, dropped: Bool[Array, "slot tone"]) -> "Problem":
        return dataclasses.replace(self, sampling=self.sampling.without(dropped))

    def inliers(self, fit: Fit) -> Sampling:
        return self.sampling.without(fit.radio.outliers) if self.uses("outliers") else self.sampling

    @property
    def channels(self) -> int:
        return self.data.shape[1]

    @property
    def entries(self) -> Float[Array, ""]:
        return self.sampling.entries * self.channels

    @property
    def threshold(self) -> float:
        """T: a path has a gain for each channel, and is sought in two steps a cell of angle, delay and Doppler."""
        sites, slots, tones = (len(x) for x in (self.sampling.site_weight, self.sampling.slots, self.sampling.tones))
        trials = 2.0**3 * sites * slots * tones
        if sites == 1 and self.channels >= 8:  # free signatures keep the directions of most noise: a heavier tail
            trials = CONFIG.false_alarm * (trials / CONFIG.false_alarm) ** 2.5
        return CONFIG.threshold(self.channels, trials)

    def least_energy(self, fit: Fit) -> Float[Array, ""]:
        """What a path must explain: T·σ², or else what rounding leaves, since that would pay a path for splitting."""
        precision = eps(self.data)
        rounding = max(8 * precision, _SINGLE_PRECISION) * jnp.max(fit.table.power) + 0.1 * precision * self.channels
        return jnp.maximum(self.threshold * fit.hyper.noise, rounding * self.sampling.entries)

    def objective(self, fit: Fit) -> Float[Array, ""]:
        """J. A nonstationary path has a few more unknowns under tight priors, and costs a quarter of T more."""
        (table, hyper, radio), sampling = fit, self.sampling
        by_time = jnp.sum(sampling.counts * jnp.log(abs2(radio.sample_gain[:, None] * radio.filter[None])))
        level = jnp.log(hyper.noise) + jnp.mean(jnp.log(abs2(radio.antenna_gain)))
        strength = jnp.log(jnp.maximum(table.power * sampling.entries / self.least_energy(fit), 1))
        costs = self.threshold * (1 + table.paths.nonstationary.astype(level.dtype) / 4) + 3 * strength
        return self.entries * level + self.channels * by_time + jnp.sum(costs, where=table.active)

    def unclipped(self, model: Array | None = None, noise: Array | float = 1.0) -> "Problem":
        """With a guess at each clipped value, from a complex `model` of the data that has the radio in it."""
        excess = self.rails.excess(join(self.data), self.known, model, noise)
        return dataclasses.replace(self, data=self.data + split(excess))

    def equalised(self, radio: RadioState) -> Data:
        """The data with the radio divided out. Its gains are near enough to 1 for the noise to stay white."""
        data = join(self.data) * reciprocal(radio.over_time(self.sampling))[None, None]
        if self.sampling.pattern.combiner is None:
            data *= reciprocal(radio.over_array(self.channels))[:, :, None, None]
        return split(data)


def twice(weight: Float[Array, "*any tone"]) -> Float[Array, "*any split_tone"]:
    """For both halves of split data. XLA would redo a `tile` for each entry that it multiplies, but not a product."""
    tones = weight.shape[-1]
    return jnp.tile(weight, 2) if tones > _FEW_TONES else weight @ np.tile(np.eye(tones, dtype=weight.dtype), 2)


def masked(x: Data, sampling: Sampling) -> Data:
    """Without the cells that have no weight."""
    return x * twice(sampling.pattern.cells.max(0))[None, None]


def combined(x: Data, sampling: Sampling, adjoint: bool = False) -> Data:
    """From the sites to the chains of the combiner, if there is one, or back by its `adjoint`."""
    pattern = sampling.pattern
    if pattern.combiner is None:
        return x
    _, channels, slots, _ = x.shape
    flat = join(x).transpose(2, 0, 1, 3).reshape(slots, len(x), -1)
    flat = pattern.back(flat) if adjoint else pattern.through(flat)
    return split(flat.reshape(slots, flat.shape[1], channels, -1).transpose(1, 2, 0, 3))
