"""Chooses between the array's geometry and free signatures.

Where the history's values can be seen, the choice is made first, and only one engine is compiled. Under `jit`,
`vmap` or `grad` both are, and the program chooses.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._notice import warn
from .._numerics import is_traced, require, zeros_like_result
from ..estimation.found import FoundPaths
from ..estimation.order import CAUSES, can_check, misorder
from ..model import Link, Pilots
from .settings import Settings

_Out = TypeVar("_Out")


class Route(eqx.Module):
    free: tuple[bool, ...] = eqx.field(static=True)  # for each engine that may run: whether it has free signatures
    choice: Any = None  # an index into those, if there are two

    @classmethod
    def of(cls, h: Any, link: Link, pilots: Pilots, settings: Settings, must_search: bool) -> "Route":
        """An array that is too sparse for a grid gets signatures, or is refused if the fit `must_search`."""
        aperture, allowed = link.aperture, "signatures" not in settings.without
        if aperture is None:
            require(allowed, "without signatures, this method needs bs_positions")
            return cls((True,))
        if not aperture.searchable:
            return cls((allowed and not must_search and pilots.combiner is None,))
        if not (allowed and can_check(link, pilots)):
            return cls((False,))
        cause = misorder(h, link, Pilots(observed=pilots.observed), settings.grid)
        if is_traced(cause):
            return cls((False, True), jnp.minimum(cause, 1))
        if cause:
            warn(f"the channel does not fit bs_positions, so paths get free signatures: {CAUSES[int(cause)]}")
        return cls((bool(cause),))

    def each(self, function: Callable[..., _Out], *arguments: Sequence[Any]) -> tuple[_Out, ...]:
        """`function(free, ...)` for each engine, with its own of the `arguments`. One not chosen gives zeros."""
        calls = [partial(function, *own) for own in zip(self.free, *arguments, strict=True)]
        if self.choice is None:
            return (calls[0](),)
        jitted = [jax.jit(call) for call in calls]
        return tuple(
            lax.cond(self.choice == k, call, partial(zeros_like_result, call)) for k, call in enumerate(jitted)
        )

    def chosen(self, results: Sequence[_Out]) -> _Out:
        """One of results that are alike, but for the capacity of their tables of paths."""
        if self.choice is None:
            return results[0]
        return jax.tree.map(self._either, *results, is_leaf=lambda node: isinstance(node, FoundPaths))  # type: ignore[no-any-return]

    def _either(self, first: Any, second: Any) -> Any:
        if isinstance(first, FoundPaths):
            return jax.tree.map(self._either, first, dataclasses.replace(second, ambiguity=first.ambiguity))
        if first.shape != second.shape:
            second = jnp.pad(second, [(0, a - b) for a, b in zip(first.shape, second.shape, strict=True)])
        return jnp.where(self.choice == 0, first, second)
