"""The unknowns of a path, by name.

With p in wavelengths from the centre of the array, t in slots from the middle of the history and x in tone
spacings from the middle of the band, the phase of a path from a fixed source is, in cycles,

    -excess(p) - delay·x + doppler·t + drift·t·x·(spacing / frequency) + rate·t²/2

The model reads the terms by name. The solver sees only the matrix that holds them, and knows of each column
that its derivative is the path times a slope over the array times a slope over time and tones.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float


@dataclasses.dataclass
class Term:
    """One named unknown. `space` and `time` name the terms whose slopes make up its derivative."""

    space: str | None = None
    time: str | None = None
    per_axis: bool = False  # one column for each axis that the array spans
    amplitude: bool = False  # it changes the amplitude, not the phase
    plain: bool = True  # a fixed source that the whole array sees has it too
    name: str = dataclasses.field(init=False)

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, terms: None, owner: type) -> "Term": ...
    @overload
    def __get__(self, terms: "Terms", owner: type) -> Array: ...
    def __get__(self, terms: "Terms | None", owner: type) -> "Term | Array":
        return self if terms is None else terms.values[..., _places(terms.dims)[self.name]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Terms:
    """A value for each unknown of each path: the unknown itself, or its variance, or its prior."""

    values: Float[Array, "*path column"]
    dims: int = dataclasses.field(metadata={"static": True})

    cosines = Term(space="cosines", per_axis=True)  # of the direction, along the array's axes
    curvature = Term(space="curvature")  # 1/distance
    delay = Term(time="delay")
    doppler = Term(time="doppler")  # known only up to whole cycles a slot
    drift = Term(time="drift")  # the Doppler that explains how the delay moves: not aliased, but far less exact
    rate = Term(time="rate")
    turn = Term(space="cosines", time="doppler", per_axis=True, plain=False)  # of the cosines, a slot; see `motion`
    lower = Term(space="lower", amplitude=True, plain=False)  # these four: see `visibility`
    upper = Term(space="upper", amplitude=True, plain=False)
    log_fade = Term(space="log_fade", amplitude=True, plain=False)
    log_softness = Term(space="log_softness", amplitude=True, plain=False)

    @classmethod
    def full(cls, dims: int, shape: tuple[int, ...], dtype: Any, rest: float = 0.0, **named: Any) -> "Terms":
        """The named terms as given, and the others at `rest`."""
        return cls(jnp.full((*shape, len(_columns(dims))), rest, dtype), dims).but(**named)

    def but(self, **named: Any) -> "Terms":
        """A copy with some terms replaced."""
        parts: list[Array | slice] = []
        places = _places(self.dims)
        for name in named:
            if name not in places:
                raise AttributeError(f"there is no term {name!r}")
        for name, place in places.items():
            span = place if isinstance(place, slice) else slice(place, place + 1)
            if name in named:
                new = jnp.asarray(named[name], self.values.dtype)
                new = new if isinstance(place, slice) else new[..., None]
                parts.append(jnp.broadcast_to(new, (*self.values.shape[:-1], span.stop - span.start)))
            elif parts and isinstance(parts[-1], slice):
                parts[-1] = slice(parts[-1].start, span.stop)
            else:
                parts.append(span)
        return self.like(jnp.concatenate([self.values[..., x] if isinstance(x, slice) else x for x in parts], -1))

    def like(self, values: Array) -> "Terms":
        return Terms(values, self.dims)

    def among(self, *names: str) -> np.ndarray:
        """[column]: true for the columns of these terms."""
        return np.array([term.name in names for term, _ in _columns(self.dims)])

    @property
    def source(self) -> Float[Array, "*path coordinate"]:
        """The cosines and the curvature, as an `Aperture` takes them."""
        return self.values[..., : self.dims + 1]

    def with_source(self, source: Array) -> "Terms":
        return self.but(cosines=source[..., :-1], curvature=source[..., -1])


_TERMS = [term for term in vars(Terms).values() if isinstance(term, Term)]


@functools.cache
def _columns(dims: int) -> list[tuple[Term, int]]:
    return [(term, axis) for term in _TERMS for axis in range(dims if term.per_axis else 1)]


@functools.cache
def _places(dims: int) -> dict[str, int | slice]:
    first = {term.name: index for index, (term, axis) in enumerate(_columns(dims)) if axis == 0}
    return {t.name: slice(first[t.name], first[t.name] + dims) if t.per_axis else first[t.name] for t in _TERMS}


class Slopes(NamedTuple):
    """For the path itself and then each column: which slopes, counted from 1, make up its derivative. 0 is none."""

    space: np.ndarray
    time: np.ndarray
    factor: np.ndarray  # the derivative is j·factor·slopes·path, with the slopes in cycles

    @classmethod
    def of(cls, dims: int, rich: bool, shades: bool = True) -> "Slopes":
        """For all columns, or only for the leading ones: those of plain paths, or of rich ones without `shades`."""
        columns = [(term, axis) for term, axis in _columns(dims) if rich or term.plain]
        columns = [(term, axis) for term, axis in columns if shades or not term.amplitude]
        space = [(term.name, axis) for term, axis in columns if term.space == term.name]
        time = [term.name for term, _ in columns if term.time == term.name]
        return cls(
            np.array([0, *(1 + space.index((term.space, axis)) if term.space else 0 for term, axis in columns)]),
            np.array([0, *(1 + time.index(term.time) if term.time else 0 for term, _ in columns)]),
            np.array([1, *(-1j if term.amplitude else 2 * np.pi for term, _ in columns)]),
        )

    @property
    def width(self) -> int:
        return len(self.space) - 1
