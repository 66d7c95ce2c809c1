"""Arrays, wavefronts, rays and scenarios: the channel model of section II of the paper."""

from .arrays import planar_array, polarization_gain
from .clusters import circular_spread_deg
from .link import Link
from .rays import Rays, add_noise, synthesize
from .scenarios import Scenario, scenario
from .wavefront import Sources, near_field_region, phase_error, steering

__all__ = [
    "Link",
    "Rays",
    "Scenario",
    "Sources",
    "add_noise",
    "circular_spread_deg",
    "near_field_region",
    "phase_error",
    "planar_array",
    "polarization_gain",
    "scenario",
    "steering",
    "synthesize",
]
