"""What a file of this folder must define, as `EFFECT`."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from ..._numerics import require


class Parameter(NamedTuple):
    """One real unknown of an effect. Its prior is Gaussian."""

    off: float  # its value on a path without the effect, and the mean of its prior
    width: float  # of its prior: about the largest value that is usual
    low: float = -np.inf
    high: float = np.inf
    centred: bool = True  # false centres the prior on the last estimate, so that it only limits each step
    instant: bool = False  # it is a value of x over time, which a tracker keeps in place as its window slides


@dataclasses.dataclass(frozen=True, eq=False)
class Effect:
    """A profile that multiplies a path, along one axis of the array or over time.

    Attributes:
        name: as `Paths(without=...)` and `Rays.effects` take it.
        over: along the "array", x runs from 0 at one end to 1 at the other. Over "time", it counts samples from the
            first of the history.
        exponent: a function of x and of the parameters, in their order, elementwise and in JAX. The path is multiplied
            by exp(exponent), or by exp(j2π·exponent) if the effect is one of `phase`. JAX derives its slopes.
        parameters: by name. No other effect, and no field of `Terms`, may have the same name.
        trials: the values that the test tries. One must explain about nine tenths of the energy that the true profile
            would. The fit then refines it. Over time, this may be a function of the number of samples.
        mimicked: two close rays would look the same to the test on a small array, so there only the objective can
            choose it. One antenna, or two samples, cannot show it at all.
        crosses: the name of a loss over the array that this one continues along another axis. A path is tested for it
            only once it has that effect, and the two exponents add in quadrature.
    """

    name: str
    over: Literal["array", "time"]
    exponent: Callable[..., Array]
    parameters: dict[str, Parameter]
    trials: Float[np.ndarray, "trial parameter"] | Callable[[int], np.ndarray]
    phase: bool = False
    mimicked: bool = False
    crosses: str | None = None

    def __post_init__(self) -> None:
        require(self.over in ("array", "time"), f"effect {self.name!r} must be over 'array' or 'time'")
        shape = np.shape(self.trials_for(2))
        wanted = f"the shape [trial, {len(self.parameters)}], not {shape}"
        require(shape[1:] == (len(self.parameters),), f"the trials of {self.name!r} need {wanted}")

    def trials_for(self, samples: int) -> Float[np.ndarray, "trial parameter"]:
        return self.trials(samples) if callable(self.trials) else self.trials

    @property
    def has_events(self) -> bool:
        return any(each.instant for each in self.parameters.values())

    @property
    def off(self) -> Float[np.ndarray, " parameter"]:
        return np.array([each.off for each in self.parameters.values()])

    def is_on(self, values: Float[Array, "path parameter"]) -> Array:
        return (values != self.off.astype(values.dtype)[None]).any(1)
