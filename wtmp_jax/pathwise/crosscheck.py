"""A forecast with its expected error. It is fitted twice from nothing, once without the last sample."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import abs2, compiled
from ..estimation.found import FoundPaths
from ..estimation.recording import live_parts
from ..model import Link
from .observed import Observed
from .outlook import Outlook
from .report import report
from .settings import Settings
from .state import Fit


@compiled
def crosschecked(
    h: Array, link: Link, settings: Settings, horizon: int, noise: Array
) -> tuple[Array, FoundPaths, Outlook]:
    """For a history of unit power, and an estimate of its `noise` that owes nothing to the paths."""
    observed = Observed.of(h, link)
    sampling = observed.sampling

    def fit_with(weight: Array) -> Fit:
        return observed._replace(sampling=sampling._replace(slot_weight=weight)).fit(settings)

    fits = lax.map(fit_with, jnp.ones((2, len(h)), noise.dtype).at[0, -1].set(0))
    early, fit = (jax.tree.map(lambda leaf, i=i: leaf[i], fits) for i in range(2))
    fit, slots = observed.attached(fit), sampling.slots[-1] + jnp.arange(horizon + 1, dtype=noise.dtype)
    future, rival = observed.at(fit, slots[1:]), lax.stop_gradient(observed).at(early, slots)

    antennas, tones = live_parts(h)
    apart = jnp.mean(abs2(rival[1:] - lax.stop_gradient(future)), (1, 2, 3))
    missed = jnp.mean(abs2(rival[0] - lax.stop_gradient(h[-1])), where=(antennas[:, None] & tones[None])[None])
    outlook = Outlook.of(fit, early, sampling, link.wavelength_m, apart, missed, noise)
    return jnp.where(antennas[None, None, :, None], future, 0), report(fit, sampling, link), outlook
