"""What a user can choose about the path-wise fit."""

import dataclasses

import numpy as np

from .._numerics import require, setting
from .._settings import Configured
from ..estimation import PolarGrid
from ..model.aperture import Aperture
from ..model.sampling import Sampling

_TINY = 4.0  # wavelengths: across a shorter array no source is seen to turn, and no amplitude to fall


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The ingredients that an ablation can leave out."""

    refinement: bool
    pencil: bool
    twins: bool
    annealing: bool
    gain_prior: bool
    delay_drift: bool
    doppler_rate: bool
    squint: bool
    motion: bool
    spreading: bool
    visibility: bool
    antenna_gains: bool
    filter: bool
    sample_offsets: bool
    outliers: bool
    signatures: bool

    @property
    def radio(self) -> bool:
        return self.antenna_gains or self.filter or self.sample_offsets


INGREDIENTS = tuple(field.name for field in dataclasses.fields(Recipe))


class Settings(Configured):
    """The fields of `wtmp_jax.Paths`, which describes them."""

    max_paths: int = setting(512)
    max_rounds: int = setting(20)
    grid: PolarGrid = setting(PolarGrid())
    without: tuple[str, ...] = setting(
        (), converter=lambda names: tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
    )
    calibrated: bool = setting(True)

    def __check_init__(self) -> None:
        require(self.max_paths >= 1 and self.max_rounds >= 1, "max_paths and max_rounds must be at least 1")
        for name in self.without:
            require(name in INGREDIENTS, f"unknown ingredient {name!r}; choose from {', '.join(INGREDIENTS)}")


def is_tiny(aperture: Aperture | None) -> bool:
    return aperture is not None and len(aperture.points) > 1 and max(aperture.extent) < _TINY


def can_be_rich(sampling: Sampling) -> bool:
    """One site shows neither motion nor shade."""
    return len(sampling.site_weight) > 1


def recipe_of(settings: Settings, sampling: Sampling) -> Recipe:
    """Without what the settings leave out, and what this array cannot show."""
    recipe = Recipe(*(name not in settings.without for name in INGREDIENTS))
    if len(sampling.site_weight) == 1:
        return dataclasses.replace(
            recipe,
            **dict.fromkeys(("refinement", "squint", "motion", "spreading", "visibility", "antenna_gains"), False),
        )
    if is_tiny(sampling.aperture):
        recipe = dataclasses.replace(recipe, motion=False, spreading=False, visibility=False)
    # Gains ahead of a combiner cannot be divided out of its chains.
    return dataclasses.replace(
        recipe, antenna_gains=recipe.antenna_gains and not settings.calibrated and sampling.pattern.combiner is None
    )
