"""What a user can say about a file, beyond what the file says itself."""

import dataclasses
import math

from numpy.typing import ArrayLike

from .._notice import ChannelWarning as ChannelWarning
from .._numerics import require
from .atomic import FilePath

UNITS_M = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `load`, which describes them. Each is also a flag of the command line."""

    variable: str | None = None
    layout: str | None = None
    uplink: bool = False
    carrier_hz: float | None = None
    slot_s: float | None = None
    tone_spacing_hz: float | None = None
    bandwidth_hz: float | None = None
    tone_order: str | None = None
    array: tuple[int, ...] | None = None
    element_spacing: float | tuple[float, float] | None = None
    element_order: str | None = None
    positions: FilePath | ArrayLike | None = None
    position_unit: str | None = None

    def __post_init__(self) -> None:
        for name in ("carrier_hz", "slot_s", "tone_spacing_hz", "bandwidth_hz"):
            value = getattr(self, name)
            require(value is None or 0 < value < math.inf, f"{name} must be positive, not {value}")
        for first, second in (("tone_spacing_hz", "bandwidth_hz"), ("array", "positions")):
            both = getattr(self, first) is not None and getattr(self, second) is not None
            require(not both, f"give --{first} or --{second}, not both".replace("_", "-"))
        for name in ("element_spacing", "element_order"):
            require(self.array or getattr(self, name) is None, f"--{name} needs --array".replace("_", "-"))
        if self.array is not None:
            valid = 1 <= len(self.array) <= 3 and min(self.array) >= 1 and tuple(self.array[2:]) in ((), (1,), (2,))
            require(valid, f"--array takes columns, rows and 1 or 2 polarisations, not {self.array}")
        known = self.position_unit in (None, *UNITS_M, "wavelength")
        require(known, f"--position-unit takes m, cm, mm or wavelength, not {self.position_unit!r}")
