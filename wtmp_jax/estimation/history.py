"""A history as every method takes it: checked, at unit power, and with zeros where nothing was measured."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex, Float

from .._notice import warn
from .._numerics import abs2, as_complex, cast, is_traced, require, times, tiny
from .._stages import stage
from ..model import Link, Pilots, Radio
from ..model.link import check_link
from .gaps import Gaps, gap_warning, inspected

DEAD = 0.03  # an element below this share of the usual power is left out of geometric fits
_SAME_TONE = 1e-3  # tone spacings


def check_shape(shape: tuple[int, ...], link: Link, pilots: Pilots | None = None) -> None:
    check_link(link)
    require(len(shape) == 4, f"h must have the axes [time, ue_antenna, bs_antenna, subcarrier], not shape {shape}")
    require(0 not in shape, f"h is empty: its shape is {shape}")
    tones, antennas, owner = len(link.subcarrier_hz), shape[2], "h"
    require(shape[3] == tones, f"h has {shape[3]} subcarriers but subcarrier_hz has {tones}")
    if pilots is not None:
        require(isinstance(pilots, Pilots), f"pilots must be a wtmp_jax.Pilots, not {type(pilots).__name__}")
        pilots.check(shape)
        if pilots.combiner is not None:
            require(link.bs_positions is not None, "a combiner needs bs_positions, to predict what it does not measure")
            antennas, owner = pilots.combiner.shape[-1], "combiner"
    for name in ("bs_positions", "bs_polarization"):
        if (given := getattr(link, name)) is not None:
            require(antennas == len(given), f"{owner} has {antennas} base-station antennas but {name} has {len(given)}")


def accepted(h: ArrayLike, link: Link, pilots: Pilots | None) -> tuple[Array, Pilots]:
    """The user's arguments as arrays. Where their values can be seen, bad ones raise and gaps draw a warning."""
    check_shape(np.shape(h), link, pilots)
    pilots = (pilots or Pilots()).simplified(link.slot_s)
    if not is_traced((h, pilots.observed)):
        values, observed = np.asarray(h), None if pilots.observed is None else np.asarray(pilots.observed)
        require(observed is None or observed.any(), "observed is false everywhere, so there is nothing to predict from")
        gaps = inspected(values, observed)
        require(gaps is None or (gaps.seen.any() and values.any(where=gaps.seen)), "h is all zeros, or NaN")
        if jax.dtypes.canonicalize_dtype(values.dtype) != values.dtype:
            h = values if gaps is None else np.where(gaps.seen | gaps.lost, values, 0)
            peak = float(np.abs(h).max(where=True if gaps is None else gaps.seen, initial=0))
            require(
                1e-30 < peak < 1e30, f"h peaks at {peak:.3g}, out of reach of single precision; rescale it or use x64"
            )
        if message := gap_warning(gaps):
            warn(message)
    return jnp.asarray(h), pilots


class Response(NamedTuple):
    """What takes a forecast back to the user's scale. It is zero for what is predicted as zero."""

    scale: Float[Array, ""]
    antennas: Complex[Array, " bs"]
    tones: Complex[Array, " subcarrier"]  # in the link's order

    @stage
    def applied(self, h: Array, link: Link, tones: Array | None = None) -> Array:
        """On the link's tones, or on others in tone spacings from the middle of its band."""
        by_tone = self.tones if tones is None else on_tones(self.tones[link.band.order], link.band.offset, tones)
        scale = jnp.where(link.valid, self.scale, jnp.nan)
        return h * times(self.antennas[:, None] * by_tone[None], scale)[None, None]


def on_tones(values: Array, own: Array, tones: Array) -> Array:
    """The value of each of the `tones` that is one of its `own`, which rise, and 1 for any other."""
    index = jnp.minimum(jnp.searchsorted(own, tones - _SAME_TONE, method="compare_all"), len(own) - 1)
    return jnp.where(jnp.abs(own[index] - tones) < _SAME_TONE, values[index], 1)


class History(NamedTuple):
    h: Complex[Array, "time ue row subcarrier"]  # a row is an antenna, or a chain of the combiner
    seen: Bool[Array, "time ue row subcarrier"]
    link: Link
    age_s: Float[Array, " time"] | None  # each time less the last, if they are not the slots
    combiner: Complex[Array, "time row bs"] | None  # with rows of unit norm
    response: Response
    weak: Bool[Array, " bs"]  # a geometric model would predict these at full strength
    ok: Bool[Array, ""]

    @classmethod
    def of(
        cls,
        h: ArrayLike,
        link: Link,
        pilots: Pilots | None = None,
        calibration: Radio | None = None,
        strict: bool = True,
    ) -> "History":
        h, pilots = as_complex(h), pilots or Pilots()
        check_shape(h.shape, link, pilots)
        link, real = cast(link, h.dtype).resolved(), h.real.dtype
        gaps = Gaps.of(lax.stop_gradient(h), pilots.observed, strict)
        (silent, guards), seen, combiner = gaps.silent, gaps.seen, pilots.combiner
        count = h.shape[2] if combiner is None else combiner.shape[2]
        antennas, tones = _known_gains(calibration, count, h)
        rows = antennas[None]
        if combiner is not None:
            combiner, silent = jnp.asarray(combiner, h.dtype) * antennas[None, None], jnp.zeros(count, bool)
            norm2 = jnp.sum(abs2(combiner), 2)
            seen, rows = seen & (norm2 > 0)[:, None, :, None], jnp.sqrt(jnp.where(norm2 > 0, norm2, 1)).astype(h.dtype)
            combiner /= rows[..., None]
        h = jnp.where(seen, h, 0)
        if calibration is not None or combiner is not None:
            h /= rows[:, None, :, None] * tones[None, None, None]
        h, scale = normalised(h, jnp.mean(seen, dtype=real))
        age_s, ok = pilots.age_s(), jnp.isfinite(scale) & jnp.any(h != 0) & link.valid
        if age_s is not None:
            age_s, ok = age_s.astype(real), ok & jnp.all(jnp.diff(age_s) > 0)
        response = Response(scale, jnp.where(silent, 0, antennas), jnp.where(guards, 0, tones))
        return cls(h, seen, link, age_s, combiner, response, _weak(h, seen) if combiner is None else silent, ok)

    @property
    def wanted(self) -> Bool[Array, "bs subcarrier"]:
        """What is not predicted as zero."""
        return (self.response.antennas != 0)[:, None] & (self.response.tones != 0)[None]

    @property
    def known(self) -> Complex[Array, "1 1 row subcarrier"]:
        """The calibration that was divided out of `h`. That of the antennas behind a combiner is part of it."""
        antennas, tones = (jnp.where(x == 0, 1, lax.stop_gradient(x)) for x in self.response[1:])
        return (tones[None] if self.combiner is not None else antennas[:, None] * tones[None])[None, None]

    @property
    def gapped(self) -> Array:
        """Whether anything that is to be predicted is missing from a sample."""
        return jnp.asarray(self.combiner is not None or jnp.any(~self.seen & self.wanted[None, None]))

    @property
    def tick_s(self) -> Array:
        """The mean interval."""
        return self.link.slot_s if self.age_s is None else -self.age_s[0] / max(len(self.h) - 1, 1)


@stage
def history_of(h: ArrayLike, link: Link, pilots: Pilots, calibration: Radio | None, *, strict: bool = True) -> History:
    return History.of(h, link, pilots, calibration, strict)


def _known_gains(calibration: Radio | None, antennas: int, h: Array) -> list[Array]:
    require(calibration is None or isinstance(calibration, Radio), "calibration must be a wtmp_jax.Radio")
    gains = []
    for name, count in (("antenna_gain", antennas), ("filter", h.shape[3])):
        given = getattr(calibration, name, None)
        gains.append(jnp.ones(count, h.dtype) if given is None else jnp.asarray(given, h.dtype))
        require(
            gains[-1].shape == (count,), f"the calibration's {name} has the shape {gains[-1].shape}, not {(count,)}"
        )
    return [jnp.where(gain == 0, 1, gain) for gain in gains]


def _weak(h: Array, seen: Array) -> Array:
    count = jnp.sum(seen, (0, 1, 3), h.real.dtype)
    power = jnp.where(count > 0, jnp.sum(abs2(lax.stop_gradient(h)), (0, 1, 3)) / jnp.maximum(count, 1), jnp.inf)
    # The lower quartile, not the median, so that a weak polarisation is not taken for dead.
    return power <= DEAD * jnp.sort(power)[jnp.sum(count > 0) // 4]


def normalised(h: Array, share: Array | float = 1.0) -> tuple[Array, Array]:
    """`h` at unit mean power over the `share` of it that counts, and the scale that undoes it.

    No square of the raw values is taken.
    """
    peak = lax.stop_gradient(jnp.max(jnp.maximum(jnp.abs(h.real), jnp.abs(h.imag))))
    peak = jnp.where(peak > 0, peak, 1)
    h = times(h, 1 / peak)
    rms = jnp.sqrt(jnp.maximum(jnp.mean(abs2(h)) / jnp.maximum(share, 1e-9), tiny(h)))
    return times(h, 1 / rms), peak * rms
