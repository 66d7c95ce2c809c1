"""The simulator: arrays, wavefronts, rays, and the scenarios that draw them."""

from ..model.link import Link
from ..model.wavefront import Sources, near_field_region, phase_error, steering
from .arrays import planar_array, polarization_gain
from .changes import with_changes, with_common_gain, with_diffuse
from .clusters import circular_spread_deg
from .hardware import draw_pilots, draw_radio, lasting, measure
from .rays import Rays, Visibility, add_noise, synthesize
from .receiver import estimated
from .scenarios import scenario
from .scene import Scenario
from .street import Street
from .system_level import SystemLevel

__all__ = [
    "Link",
    "Rays",
    "Scenario",
    "Sources",
    "Street",
    "SystemLevel",
    "Visibility",
    "add_noise",
    "circular_spread_deg",
    "draw_pilots",
    "draw_radio",
    "estimated",
    "lasting",
    "measure",
    "near_field_region",
    "phase_error",
    "planar_array",
    "polarization_gain",
    "scenario",
    "steering",
    "synthesize",
    "with_changes",
    "with_common_gain",
    "with_diffuse",
]
