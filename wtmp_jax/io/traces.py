"""Keeps the stages as `jax.export` writes them. JAX's cache spares a command the compiling, but not the tracing."""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from .._notice import InputError
from .atomic import replacing

_MOST_FILES = 2000  # of some 30 kB; the oldest are dropped


@functools.cache
def source_hash() -> bytes:
    """Changes with any line of the package."""
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    ).digest()


def kept(folder: Path, function: Callable[..., Any], args: tuple, options: dict[str, Any]) -> Any:
    """`function(*args, **options)` on tracers, from the `folder` if an earlier process has traced the same."""
    leaves, inputs = jax.tree.flatten(args)
    call = function.__module__, function.__qualname__, inputs, [*map(jax.typeof, leaves)], options
    setting = jax.__version__, jax.default_backend(), jax.enable_x64.value
    path = folder / hashlib.sha256(source_hash() + repr((call, setting)).encode()).hexdigest()
    try:
        program, order = pickle.loads(path.read_bytes())
        exported = jax.export.deserialize(program)
    except Exception:  # missing or damaged
        order = None  # the result, with its place in place of each leaf

        def flat(*leaves: Any) -> list[Any]:
            nonlocal order
            results, outputs = jax.tree.flatten(function(*jax.tree.unflatten(inputs, leaves), **options))
            order = jax.tree.unflatten(outputs, range(len(results)))
            return results

        exported = jax.export.export(jax.jit(flat))(*map(jax.typeof, leaves))
        with contextlib.suppress(InputError), replacing(path) as file:
            pickle.dump((exported.serialize(), order), file)
    return jax.tree.map(exported.call(*leaves).__getitem__, order)


def prune(folder: Path) -> None:
    with contextlib.suppress(OSError):  # another process may be at it too
        folder.mkdir(exist_ok=True)
        for path in sorted(folder.iterdir(), key=lambda path: path.stat().st_mtime)[:-_MOST_FILES]:
            path.unlink()
