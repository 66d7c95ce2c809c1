"""What a user can choose about the path-wise fit."""

from typing import NamedTuple

import equinox as eqx

from .._numerics import require, setting
from ..estimation import PolarGrid


class Recipe(NamedTuple):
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


class Settings(eqx.Module):
    """The fields of `wtmp_jax.Paths`, which describes them."""

    max_paths: int = setting(512)
    max_rounds: int = setting(20)
    grid: PolarGrid = setting(PolarGrid())
    without: tuple[str, ...] = setting((), converter=lambda names: (names,) if isinstance(names, str) else tuple(names))

    def __check_init__(self) -> None:
        require(self.max_paths >= 1 and self.max_rounds >= 1, "max_paths and max_rounds must be at least 1")
        for name in self.without:
            require(name in Recipe._fields, f"unknown ingredient {name!r}; choose from {', '.join(Recipe._fields)}")


def recipe_of(settings: Settings) -> Recipe:
    return Recipe(*(name not in settings.without for name in Recipe._fields))
