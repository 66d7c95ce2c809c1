"""How much of what a fit leaves is noise, and how much is channel that no path holds."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._numerics import TWO_PI, phasor, tiny
from .._stages import stage
from ..solver.clipping import Rails
from ..solver.noise_spectrum import BEAMS
from ..solver.result import Solution

_COLOURED = 1.25  # of the mean: a floor over delay that peaks so high is not white
_NULL = 0.02  # of that peak: a floor so low at some delay has been filtered
_SKEWED = 0.5
_CHANCE = 5.5  # over the root of the cells at a delay: four standard errors, as the tapers halve their number


@stage
def residual_parts(solution: Solution, white: Float[Array, ""], rails: Rails) -> tuple[Array, Array]:
    """The powers of the noise and of diffuse multipath. A blind estimate took it to be `white`, within the `rails`.

    What is white over the beams and over time, but not over delay, is noise that has passed a filter, or else diffuse
    multipath that fades fast. A filter has nulls, and is even about its centre. Multipath starts at once and decays.
    """
    level = solution.fit.hyper.spectrum.by_delay
    delay, peak = -np.fft.fftfreq(len(level)).astype(level.dtype), jnp.max(level)
    weight = jnp.where(level > 3 * jnp.min(level) + _NULL * peak, level, 0)
    weight /= weight.sum() + tiny(level)
    offset = (delay - jnp.angle(phasor(delay) @ weight.astype(phasor(delay).dtype)) / TWO_PI + 0.5) % 1 - 0.5
    offset -= weight @ offset
    decays = weight @ offset**3 > _SKEWED * (weight @ offset**2) ** 1.5
    filtered = (peak > _COLOURED) & (jnp.min(level) < _NULL * peak) & ~decays
    # The blind estimate counts part of any diffuse multipath, which stands out at its own delays even in strong noise.
    cells = min(len(solution.sampling.site_weight) * solution.fit.table.channels, BEAMS) * len(solution.sampling.slots)
    floor = lax.top_k(-level, 1 + len(level) // 3)[0][-1] * -(1 + 0.6 / cells**0.5)
    excess = jnp.mean(jnp.where(level > floor * (1 + _CHANCE / cells**0.5), level - floor, 0))
    diffuse = jnp.where(filtered | rails.reached | (cells < 2 * BEAMS), 0, solution.noise * excess)
    noise = jnp.where(
        filtered,
        jnp.maximum(white, solution.noise * jnp.minimum(jnp.mean(level), 1)),
        jnp.where(diffuse > 0, jnp.minimum(white, solution.noise - diffuse), white),
    )
    return jnp.where(rails.reached, solution.noise, noise), diffuse
