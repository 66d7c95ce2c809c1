"""A forecast with its expected error. It is fitted twice from nothing, once without the last measured sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import abs2
from ..estimation.found import FoundPaths
from ..model import Radio
from ..model.radio import aligned
from .blindness import unheard
from .observed import Observed
from .outlook import Outlook
from .settings import Settings
from .state import Fit


class Checked(NamedTuple):
    h: Array  # at unit power
    paths: FoundPaths
    radio: Radio
    outlook: Outlook


def _both_fits(observed: Observed, settings: Settings) -> tuple[Fit, Fit, Array]:
    """The fit, its rival, and the sample that the rival did not see: the last that is not mostly outliers."""
    sampling = observed.sampling

    def fit_without(withheld: Array, _: None) -> tuple[Array, tuple[Fit, Array]]:
        dropped = jnp.broadcast_to((jnp.arange(len(sampling.slots)) == withheld)[:, None], sampling.counts.shape)
        fit = observed._replace(sampling=sampling.without(dropped)).fit(settings)
        return sampling.without(fit.radio.outliers).last, (fit, withheld)

    fits, withheld = lax.scan(fit_without, -1 + 0 * sampling.last, length=2)[1]
    return jax.tree.map(lambda leaf: leaf[0], fits), jax.tree.map(lambda leaf: leaf[1], fits), withheld[1]


def crosschecked(observed: Observed, settings: Settings, ahead_s: Array, tones: Array | None, noise: Array) -> Checked:
    """`noise` is an estimate that owes nothing to the paths. See `Solution.channel` for the `tones`."""
    fit, early, last = _both_fits(observed, settings)
    solution, slots = observed.solved(fit), observed.sampling.after(ahead_s)
    future, radio = solution.channel(slots, tones), solution.radio()

    observed, frozen, slots, ours, tones = lax.stop_gradient((observed, solution, slots, future, tones))
    history, sampling, rival = observed.history, observed.sampling, observed.solved(early, derivatives=False)
    own_tones, unsynchronised = (
        sampling.tones[history.link.band.place],
        fit.radio.unsynchronised | early.radio.unsynchronised,
    )

    def gap(estimate: Array, truth: Array, seen: Array) -> Array:
        estimate = lax.cond(unsynchronised, lambda: aligned(estimate, truth, own_tones, seen), lambda: estimate)
        return jnp.sum(abs2(estimate - truth), (1, 2, 3), where=seen) / jnp.maximum(seen.sum((1, 2, 3), noise.dtype), 1)

    if tones is None:
        then, theirs = jnp.split(rival.channel(jnp.append(sampling.slots[last][None], slots)), [1])
    else:
        then, theirs = rival.channel(sampling.slots[last][None]), rival.channel(slots, tones)
    seen = history.seen[last] & ~radio.outliers[last][None, None]  # type: ignore[index]
    if history.combiner is None:
        seen &= history.wanted[None]
    else:
        then = history.combiner[last][None, None] @ then
    apart = gap(theirs, ours, jnp.broadcast_to(history.wanted, ours.shape))
    outlook = Outlook.of(frozen, early, slots, tones, apart, gap(then, history.h[last][None], seen[None])[0], noise)
    outlook = outlook._replace(unexplained=outlook.unexplained + unheard(frozen, history, settings.grid))
    live = (history.response.antennas != 0)[None, None, :, None]
    return Checked(jnp.where(live, future, 0), solution.paths(), radio, outlook)
