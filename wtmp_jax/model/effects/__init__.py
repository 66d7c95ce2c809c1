"""Profiles that a path may have over the array or over time, one file each.

Each file here defines `EFFECT`, a `base.Effect`, unless its name starts with an underscore. That alone gives it to the
simulator, the fit, the bounds and the gradients.
"""

import pkgutil
from importlib import import_module

import jax.numpy as jnp
from jax import Array

from .base import Effect

_FILES = [name for _, name, _ in pkgutil.iter_modules(__path__) if name != "base" and not name.startswith("_")]
EFFECTS: tuple[Effect, ...] = tuple(import_module(f".{name}", __name__).EFFECT for name in _FILES)
OFF = {name: parameter.off for effect in EFFECTS for name, parameter in effect.parameters.items()}


def index_of(name: str) -> int:
    return [effect.name for effect in EFFECTS].index(name)


def summed(exponents: dict[str, Array]) -> Array | float:
    """Of effects of one kind, by name."""
    rest = dict(exponents)
    for effect in EFFECTS:
        if effect.crosses in rest and effect.name in rest:
            rest[effect.crosses] = -jnp.sqrt(rest[effect.crosses] ** 2 + rest.pop(effect.name) ** 2 + 1e-30)
    return sum(rest.values(), 0.0)
