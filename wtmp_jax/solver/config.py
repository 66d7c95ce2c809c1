"""What can be chosen about the path fit: the user's `Settings`, and the solver's constants."""

import dataclasses
import math

import numpy as np

from .._numerics import require, require_distinct, setting
from .._settings import Configured
from ..estimation import PolarGrid
from ..model.aperture import Aperture
from ..model.effects import EFFECTS


@dataclasses.dataclass(frozen=True)
class Config:
    """The solver's constants. A distance in radians is the RMS phase between two paths over all measurements."""

    # The test, and the learned priors
    false_alarm: float = 2.5e-3  # the chance that one test passes on noise alone, over all that it tries
    reference_cells: int = 9  # independent complex values that the local level around an effect counts as, at most
    evidence_margin: float = 3.0  # nats by which a learned prior must beat the simpler one
    misfit_share: float = 0.1  # of the paths, which may disobey a learned prior, as unresolved ones do
    tested_paths: int = 32  # the strongest are tested for motion and for each effect...
    tested_for_radio: int = 8  # ...and so many of them for an impairment
    outlier_ratio: float = 5.0  # a cell of time and frequency with so many times the usual residual is interference
    least_aperture: float = 4.0  # wavelengths: a shorter array cannot tell motion or an effect from a second path

    # The scene, before anything is known
    speed_m_s: float = 60.0  # the width of the prior of a source's speed
    passing_m: float = 8.0  # no Doppler rate is taken to be higher than that of passing so near at that speed
    few_paths: int = 24  # among fewer, a candidate beside a stronger one waits, as it may be that one's motion
    moving_share: float = 0.1  # of the power: if so much comes from moving sources, a new path starts as one

    # Detection
    delays: int = 16  # searched in each iteration
    cells: int = 48  # of delay and Doppler, whose directions are searched
    new_paths: int = 64  # added in one iteration, at most
    weakest_candidate: float = 0.02  # of the strongest one's energy: a weaker candidate waits, as it may be a side lobe
    high_lobe: float = 0.65  # of the energy of its peak: such a side lobe of the pilots is tried beside it
    resolution_rad: float = 3.0  # paths nearer than this are in one resolution cell...
    side_lobe_rad: float = 14.0  # ...and those nearer than this are in each other's side lobes
    crowd: int = 16  # the energy that so many candidates reach is the clutter

    # Refinement
    tempering: float = 3.0  # the noise is taken to be so much stronger for each threshold of clutter past the first
    clutter_share: float = 0.6  # of the clutter: what a path must explain, if that is more than the threshold
    reheating: float = 30.0  # the clutter that is feigned once, if two blocks cannot hold the coupled paths...
    cooling: float = 0.75  # ...and the share of it that is left after each sweep
    blocks: tuple[int, int, int] = (8, 32, 64)  # paths refined together: a few, a cluster, and several clusters...
    nonstationary_block: int = 16  # ...or so many, if one of them is nonstationary
    tight_rad: float = 1.9  # a block grows past a cluster's size only if a path so near would else be left out
    steps: int = 5  # of Levenberg-Marquardt in a block; twice as many if nonstationary, and four times if annealed
    split_rad: float = 0.8  # between the halves of a path that is split
    unresolved: float = 0.02  # a path with less than this share of a lone path's information may be in a local minimum
    annealing: float = 2000.0  # its block then restarts with a prior on the gains that is so much tighter

    def threshold(self, unknowns: float, trials: float = 1.0) -> float:
        """The log-likelihood ratio that noise exceeds in any of the `trials` with at most the chance `false_alarm`.

        With so many complex `unknowns` fitted, that ratio has a gamma law. This bounds its tail.
        """
        more, surprise = max(unknowns - 1, 0), math.log(trials / self.false_alarm)
        return more + math.sqrt(2 * more * surprise) + surprise

    def is_small(self, aperture: Aperture) -> bool:
        return len(aperture.points) > 1 and max(aperture.extent) < self.least_aperture


CONFIG = Config()
_STEPS = ("refinement", "twins", "annealing", "gain_prior")
OF_PATHS = ("motion", *(effect.name for effect in EFFECTS))  # what makes a path nonstationary
OVER_TIME = tuple(effect.name for effect in EFFECTS if effect.over == "time")
OF_RADIO = ("antenna_gains", "filter", "sample_offsets")
_SHARED = ("delay_drift", "doppler_rate", "squint", "spreading")
INGREDIENTS = (*_STEPS, *_SHARED, *OF_PATHS, *OF_RADIO, "outliers", "clipping", "coloured_noise", "signatures")
require_distinct(INGREDIENTS, "ingredients")


class Settings(Configured):
    """The fields of `wtmp_jax.Paths`, which describes them."""

    max_paths: int = setting(512)
    max_rounds: int = setting(40)
    grid: PolarGrid = setting(PolarGrid())
    without: tuple[str, ...] = setting(
        (), converter=lambda names: tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
    )
    calibrated: bool = setting(True)

    def __check_init__(self) -> None:
        require(self.max_paths >= 1 and self.max_rounds >= 1, "max_paths and max_rounds must be at least 1")
        for name in self.without:
            require(name in INGREDIENTS, f"unknown ingredient {name!r}; choose from {', '.join(INGREDIENTS)}")


def left_out(without: tuple[str, ...]) -> set[str]:
    """Without motion a path is the same at all times: nothing passes to block it, and it does not fade."""
    crossing = (effect.name for effect in EFFECTS if effect.crosses in without)
    return {*without, *crossing, *(OVER_TIME if "motion" in without else ())}


def ingredients(without: tuple[str, ...], aperture: Aperture, samples: int, combined: bool) -> tuple[str, ...]:
    """Those that are wanted, and that these measurements can show."""
    unseen = {"signatures", *left_out(without)}
    over_array = {"motion", "spreading", *(each.name for each in EFFECTS if each.over == "array")}
    mimicked = {each.name for each in EFFECTS if each.mimicked}
    if len(aperture.points) == 1:
        unseen |= {"refinement", "squint", "antenna_gains", *over_array, *mimicked}
    if CONFIG.is_small(aperture):
        unseen |= over_array
    if combined:  # gains ahead of a combiner cannot be divided out of its chains, and a ray fills those as noise does
        unseen |= {"antenna_gains", "coloured_noise"}
    if aperture.dims == 1:
        unseen |= {each.name for each in EFFECTS if each.crosses}
    if samples < 3:
        unseen |= {"doppler_rate", *mimicked}
    return tuple(name for name in INGREDIENTS if name not in unseen)
