"""Everything that a predictor may know besides the history."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from .._notice import InputError
from .._numerics import LIGHT_SPEED, Derived, is_traced, require
from .aperture import Aperture
from .band import Band

_SQUINT_CLASSES_RAD = (0.25, 2.0, 16.0)  # few and wide, so that links of about one size share a program


def _real(name: str, value: ArrayLike) -> np.ndarray:
    array = np.asarray(value)
    require(array.dtype.kind in "biuf", f"{name} must be real numbers, not {array.dtype}")
    require(np.isfinite(array).all(), f"{name} holds a value that is not finite")
    return array.astype(np.float64)


def positive(name: str, value: ArrayLike) -> np.ndarray:
    array = _real(name, value)
    require(array.size == 1, f"{name} must be one number, not an array of shape {array.shape}")
    require(array.item() > 0, f"{name} must be positive, not {array.item():g}")
    return array.reshape(())


class _Values(NamedTuple):
    """The fields of a link that its order and its grids depend on."""

    bs_positions: Any
    carrier_hz: Any
    subcarrier_hz: Any
    bs_polarization: Any

    def checked(self) -> "_Values":
        carrier = positive("carrier_hz", self.carrier_hz)
        tones = np.atleast_1d(_real("subcarrier_hz", self.subcarrier_hz))
        require(tones.ndim == 1 and tones.size, f"subcarrier_hz must have shape [subcarrier], not {tones.shape}")
        tones = tones - carrier if np.all(np.abs(tones - carrier) < carrier / 2) else tones
        require(
            np.abs(tones).max() < carrier,
            f"subcarrier_hz reaches {np.abs(tones).max():g}, past carrier_hz = {carrier:g}; both must be in Hz",
        )
        positions = None if self.bs_positions is None else _real("bs_positions", self.bs_positions)
        labels = None if self.bs_polarization is None else _real("bs_polarization", self.bs_polarization)
        if labels is not None:
            require(labels.ndim == 1, f"bs_polarization must have shape [bs_antenna], not {labels.shape}")
            require(np.isin(labels, (0, 1)).all(), "bs_polarization must hold only 0 and 1")
            labels = labels.astype(np.int32)
        if positions is not None:
            require(
                positions.ndim == 2 and positions.shape[1] == 3 and len(positions),
                f"bs_positions must have shape [bs_antenna, 3], not {positions.shape}",
            )
            count = len(positions if labels is None else labels)
            require(
                count == len(positions), f"bs_polarization has {count} entries but bs_positions has {len(positions)}"
            )
        return _Values(positions, carrier, tones, labels)


class _Survey(eqx.Module):
    """The order and the grids that were found for some values, on the host and in double precision.

    It is never the source of a value: a link adds to it whatever its fields differ by from `values`.
    """

    values: _Values
    band: Band
    aperture: Aperture | None
    squint_rad: float = eqx.field(static=True)
    valid: Any = None  # given once the differences have been added for good: see `Link.resolved`

    @classmethod
    def of(cls, values: _Values) -> "_Survey":
        positions, carrier, tones, labels = values
        band = Band.of(tones)
        own = jax.tree.map(np.copy, values)
        if positions is None:
            return cls(own, band, None, 0.0)
        labels = np.zeros(len(positions), np.int32) if labels is None else labels
        aperture = Aperture.of(positions, labels, LIGHT_SPEED / float(carrier))
        squint = np.pi / 2 * np.linalg.norm(aperture.extent) * np.ptp(tones) / carrier
        return cls(own, band, aperture, next((rad for rad in _SQUINT_CLASSES_RAD if squint <= rad), np.inf))


class Link(Derived):
    """The array, the tones and the sampling of a channel. Build it outside `jit`; pass it in freely.

    Change one with `dataclasses.replace` or `eqx.tree_at`. Outside `jit` any change works. Under `jit`,
    `vmap` or `grad` the order of the elements and the tones is fixed, so changes must be small: see `valid`.

    Args:
        bs_positions: [bs_antenna, 3] in metres, in any order, place and orientation. Required
            by `pad`, `mdmp` and `wtmp`.
        carrier_hz: the carrier frequency.
        subcarrier_hz: [subcarrier] offsets from the carrier, or absolute frequencies, in any order.
        slot_s: the time between samples.
        bs_polarization: [bs_antenna] 0 or 1; needed where positions repeat.
    """

    bs_positions: Any
    carrier_hz: Any
    subcarrier_hz: Any
    slot_s: Any
    bs_polarization: Any
    _survey: _Survey = eqx.field(repr=False)

    def __init__(
        self,
        *,
        bs_positions: ArrayLike | None = None,
        carrier_hz: ArrayLike,
        subcarrier_hz: ArrayLike,
        slot_s: ArrayLike,
        bs_polarization: ArrayLike | None = None,
        _survey: _Survey | None = None,
    ) -> None:
        values = _Values(bs_positions, carrier_hz, subcarrier_hz, bs_polarization)
        if not is_traced(values):
            values = values.checked()
            _survey = _Survey.of(values)
        elif _survey is None:
            raise InputError(
                "a Link cannot be built from traced values; build it outside jit, vmap and grad, "
                "and change it inside with dataclasses.replace"
            )
        else:
            values = _Values(*(x if x is None else jnp.asarray(x) for x in values))
            _check_shapes(values, _survey.values)
        self.bs_positions, self.carrier_hz, self.subcarrier_hz, self.bs_polarization = values
        self.slot_s = slot_s if is_traced(slot_s) else positive("slot_s", slot_s)
        self._survey = _survey

    @staticmethod
    def stack(links: Sequence["Link"]) -> "Link":
        """One link with a leading axis, for `vmap`. The links need one shape, and about one size in wavelengths."""
        require(links, "there are no links to stack")
        links = [link.up_to_date() for link in links]
        sizes = [max(link.aperture.extent) if link.aperture else 0 for link in links]
        widest = max(zip(sizes, links, strict=True), key=lambda pair: (pair[0], pair[1].squint_rad))[1]
        outlines = [([np.shape(leaf) for leaf in jax.tree.leaves(link)], link._grids) for link in links]
        require(all(each == outlines[0] for each in outlines), "the links differ in the shape of the array or the band")
        require(max(sizes) <= 1.5 * min(sizes), f"the arrays are {min(sizes):g} to {max(sizes):g} wavelengths long")
        leaves = [np.stack(same) for same in zip(*map(jax.tree.leaves, links), strict=True)]
        return jax.tree.unflatten(jax.tree.structure(widest), leaves)

    @property
    def wavelength_m(self) -> Any:
        """At the carrier."""
        return LIGHT_SPEED / self.carrier_hz

    @property
    def valid(self) -> Any:
        """False where a traced change is too large. Nothing can raise there, so predictions are NaN and not `ok`.

        The array may move anywhere, and grow or shrink by a tenth in wavelengths. The band may shift and stretch.
        Beyond that, an element may move by a tenth of a wavelength, and a tone by a tenth of the spacing.
        """
        return self._current()[2] & (self.slot_s > 0)

    @property
    def band(self) -> Band:
        """@private"""
        return self._current()[0]

    @property
    def aperture(self) -> Aperture | None:
        """@private"""
        return self._current()[1]

    @property
    def outline(self) -> Aperture | None:
        """@private The aperture of an up-to-date link, for its shapes and its size class alone. No value is read."""
        return self._survey.aperture

    @property
    def squint_rad(self) -> float:
        """@private The largest phase of beam squint, rounded far up."""
        return self._survey.squint_rad

    @property
    def _values(self) -> _Values:
        return _Values(self.bs_positions, self.carrier_hz, self.subcarrier_hz, self.bs_polarization)

    @property
    def _grids(self) -> list[tuple]:
        return [(part.lattice.shape, part.lattice.regular) for part in (self.band, self.aperture) if part]

    def up_to_date(self) -> "Link":
        """@private This link, surveyed and checked anew if it was changed and its values can be seen."""
        if is_traced(self):
            _check_shapes(self._values, self._survey.values)
            return self
        require(
            np.ndim(self._survey.values.carrier_hz) == 0,
            "this Link is a stack of several; map over it with vmap or sharded_map",
        )
        if all(map(np.array_equal, self._values, self._survey.values)):
            positive("slot_s", self.slot_s)
            return self
        return Link(**self._values._asdict(), slot_s=self.slot_s)

    def resolved(self) -> "Link":
        """@private For a link that is not changed again. A program then works out its traced changes only once."""
        band, aperture, valid = self._current()
        return eqx.tree_at(
            lambda link: link._survey, self, _Survey(self._values, band, aperture, self.squint_rad, valid)
        )

    def _current(self) -> tuple[Band, Aperture | None, Any]:
        if self._survey.valid is not None:
            return self._survey.band, self._survey.aperture, self._survey.valid
        link = self.up_to_date()
        if not is_traced(link):
            return link._survey.band, link._survey.aperture, np.True_
        return _edited(link._values, link._survey)


@jax.jit
def _edited(now: _Values, survey: _Survey) -> tuple[Band, Aperture | None, Array]:
    survey = lax.stop_gradient(survey)
    then, aperture, real = survey.values, survey.aperture, survey.band.offset.dtype
    tones, carrier = now.subcarrier_hz.astype(real), now.carrier_hz.astype(real)
    band, valid = survey.band.edited(tones - then.subcarrier_hz)
    valid &= (jnp.max(jnp.abs(tones)) < carrier) & jnp.any(jnp.abs(tones - carrier) >= carrier / 2)
    if now.bs_polarization is not None:
        valid &= jnp.all(now.bs_polarization == then.bs_polarization)
    if aperture is not None:
        growth = (carrier - then.carrier_hz) / then.carrier_hz
        aperture, small = aperture.edited(now.bs_positions.astype(real) - then.bs_positions, growth)
        valid &= small
        aperture = eqx.tree_at(
            lambda a: a.points, aperture, aperture.points + jnp.where(valid, 0, jnp.nan).astype(real)
        )
    return (
        eqx.tree_at(lambda b: b.offset, band, band.offset + jnp.where(valid, 0, jnp.nan).astype(real)),
        aperture,
        valid,
    )


def _check_shapes(now: _Values, then: _Values) -> None:
    for name, new, old in zip(now._fields, now, then, strict=True):
        shapes = [None if x is None else np.shape(x) for x in (new, old)]
        require(
            shapes[0] == shapes[1],
            f"under jit, vmap or grad, {name} cannot go from the shape {shapes[1]} to {shapes[0]}; build a new Link",
        )


def check_link(link: Link) -> Link:
    require(isinstance(link, Link), f"link must be a wtmp_jax.Link, not a {type(link).__name__}")
    return link


def aperture_of(link: Link) -> Aperture:
    if (aperture := check_link(link).aperture) is None:
        raise InputError(
            "this method needs bs_positions; without them use 'auto', 'paths', 'kalman', 'linear' or 'hold'"
        )
    return aperture
