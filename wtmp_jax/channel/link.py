"""Everything that a predictor may know besides the history."""

from typing import Any

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from .._numerics import LIGHT_SPEED, require
from .aperture import Aperture
from .lattice import Lattice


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


class Band(eqx.Module):
    """The tones in rising order, as offsets from their own centre in units of the usual spacing."""

    order: Any
    place: Any
    offset: Any
    spacing_hz: Any
    centre_hz: Any
    lattice: Lattice

    def __init__(self, subcarrier_hz: np.ndarray) -> None:
        self.order = np.argsort(subcarrier_hz).astype(np.int32)
        self.place = np.argsort(self.order).astype(np.int32)
        tones = subcarrier_hz[self.order]
        gaps = np.diff(tones)
        require(np.all(gaps > 0), "subcarrier_hz holds the same frequency twice")
        self.lattice = Lattice.fit(tones[:, None], 0.05 * gaps.min() if gaps.size else 1.0)
        spacing = self.lattice.step[0] if self.lattice.regular else np.median(gaps)
        self.spacing_hz, self.centre_hz = np.asarray(spacing or 1.0), np.asarray(tones.mean())
        self.offset = (tones - self.centre_hz) / self.spacing_hz


class Link(eqx.Module):
    """The array, the tones and the sampling of a channel. Build it outside `jit`; pass it in freely.

    Args:
        bs_positions: [bs_antenna, 3] in metres, in any order, place and orientation. Required
            by `pad`, `wtmp` and `paths`.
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
    _band: Band = eqx.field(repr=False)
    _aperture: Aperture | None = eqx.field(repr=False)
    _squint_rad: float = eqx.field(static=True, repr=False)  # the largest phase of beam squint, rounded up

    def __init__(
        self,
        *,
        bs_positions: ArrayLike | None = None,
        carrier_hz: ArrayLike,
        subcarrier_hz: ArrayLike,
        slot_s: ArrayLike,
        bs_polarization: ArrayLike | None = None,
    ) -> None:
        self.carrier_hz, self.slot_s = positive("carrier_hz", carrier_hz), positive("slot_s", slot_s)
        tones = np.atleast_1d(_real("subcarrier_hz", subcarrier_hz))
        require(tones.ndim == 1 and tones.size, f"subcarrier_hz must have shape [subcarrier], not {tones.shape}")
        absolute = np.all(np.abs(tones - self.carrier_hz) < self.carrier_hz / 2)
        tones = self.subcarrier_hz = tones - self.carrier_hz if absolute else tones
        require(
            np.abs(tones).max() < self.carrier_hz,
            f"subcarrier_hz reaches {np.abs(tones).max():g}, past carrier_hz = {self.carrier_hz:g}; both must be in Hz",
        )
        self._band = Band(tones)
        positions = self.bs_positions = None if bs_positions is None else _real("bs_positions", bs_positions)
        polarization = None if bs_polarization is None else _real("bs_polarization", bs_polarization)
        if polarization is not None:
            require(polarization.ndim == 1, f"bs_polarization must have shape [bs_antenna], not {polarization.shape}")
            require(np.isin(polarization, (0, 1)).all(), "bs_polarization must hold only 0 and 1")
            polarization = polarization.astype(np.int32)
        self.bs_polarization = polarization
        if positions is None:
            self._aperture, self._squint_rad = None, 0.0
            return
        require(
            positions.ndim == 2 and positions.shape[1] == 3 and len(positions),
            f"bs_positions must have shape [bs_antenna, 3], not {positions.shape}",
        )
        polarization = np.zeros(len(positions), np.int32) if polarization is None else polarization
        require(
            len(polarization) == len(positions),
            f"bs_polarization has {len(polarization)} entries but bs_positions has {len(positions)}",
        )
        self._aperture = Aperture(positions, polarization, LIGHT_SPEED / float(self.carrier_hz))
        squint = np.pi / 2 * np.linalg.norm(self._aperture.extent) * np.ptp(tones) / self.carrier_hz
        self._squint_rad = float(2 ** np.ceil(np.log2(max(squint, 2**-6))))

    @property
    def wavelength_m(self) -> Any:
        return LIGHT_SPEED / self.carrier_hz


def aperture_of(link: Link) -> Aperture:
    if link._aperture is None:
        raise ValueError("this method needs bs_positions; without them use 'auto', 'linear' or 'hold'")
    return link._aperture
