"""Spreads independent items over every device of every host."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._numerics import require
from .._stages import quick_options

_SPLIT, _WHOLE = PartitionSpec("item"), PartitionSpec()


def _mapped(function: Callable[..., Any], mesh: Mesh, items: Any, shared: tuple) -> Any:
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def one_device(items: Any, arrays: tuple) -> Any:
        def one(item: Any) -> Any:
            return function(item, *eqx.combine(arrays, rest))

        return lax.map(one, items) if len(jax.tree.leaves(items)[0]) == 1 else jax.vmap(one)(items)

    return jax.shard_map(one_device, mesh=mesh, in_specs=(_SPLIT, _WHOLE), out_specs=_SPLIT, check_vma=False)(
        items, arrays
    )


@cache
def _program() -> Callable[..., Any]:
    """Made at first use, as the options depend on the backend."""
    return eqx.filter_jit(_mapped, compiler_options=quick_options())  # type: ignore[call-overload,no-any-return]


def sharded_map(function: Callable[..., Any], items: Any, *shared: Any, per_device: int = 1) -> Any:
    """`function(item, *shared)` for each item along the first axis of a pytree, as NumPy arrays.

    It is compiled once for a function and shapes, whatever the count. Arrays in `shared` are traced and
    the rest is static. After `jax.distributed.initialize`, every process calls this alike and gets all.

    `per_device` items run together under `vmap`. That fills an accelerator, where a search then takes each
    branch that any item needs and waits for its slowest item. On a CPU the fits run in turn, so 1 is as fast.
    """
    counts = {len(leaf) for leaf in jax.tree.leaves(items)}
    require(
        len(counts) == 1 and min(counts), f"the items must share a first axis that is not empty, not {sorted(counts)}"
    )
    require(per_device >= 1, f"per_device must be at least 1, not {per_device}")
    (count,), mesh = counts, Mesh(np.array(jax.devices()), ("item",))
    size = mesh.size * per_device

    def place(x: Any, rows: np.ndarray | None = None) -> jax.Array:
        if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(place(jax.random.key_data(x), rows), impl=jax.random.key_impl(x))
        values, spec = (np.asarray(x), _WHOLE) if rows is None else (np.asarray(x)[rows], _SPLIT)
        return jax.make_array_from_callback(values.shape, NamedSharding(mesh, spec), values.__getitem__)

    shared = jax.tree.map(lambda x: place(x) if eqx.is_array(x) else x, shared)
    batches = np.arange(count + -count % size).reshape(-1, size) % count
    # All batches are queued before any is awaited, so that no device waits for another.
    results = [_program()(function, mesh, jax.tree.map(partial(place, rows=rows), items), shared) for rows in batches]
    if jax.process_count() > 1:
        results = multihost_utils.process_allgather(results, tiled=True)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
