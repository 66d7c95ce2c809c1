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


@stage
def noise_within(solution: Solution, white: Float[Array, ""], rails: Rails) -> Float[Array, ""]:
    """The power of the noise, from a blind estimate that takes it to be `white` and within the `rails`.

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
    # The blind estimate counts part of any diffuse multipath. Its quietest delays are freer of it.
    cells = min(len(solution.sampling.site_weight) * solution.fit.table.channels, BEAMS) * len(solution.sampling.slots)
    quiet = -jnp.mean(lax.top_k(-level, 1 + len(level) // 4)[0]) * (1 + 3 / cells**0.5)
    white = jnp.where(
        (peak > _COLOURED + 4 / cells**0.5) & (cells > 4 * BEAMS), jnp.minimum(white, solution.noise * quiet), white
    )
    noise = jnp.where(filtered, jnp.maximum(white, solution.noise * jnp.minimum(jnp.mean(level), 1)), white)
    return jnp.where(rails.reached, solution.noise, noise)
