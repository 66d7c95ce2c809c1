"""Keeps traced stages on disk. JAX's own cache skips the compiler, but tracing alone takes seconds."""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax import export

from .._stages import Stage, directly, stages_run_by
from ..io.atomic import replacing
from ..io.process import cache_folder

_DIGEST_BYTES = hashlib.sha256().digest_size


@functools.cache
def _version() -> str:
    digest = hashlib.sha256(repr((jax.__version__, jax.default_backend())).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _kept(path: Path, make: Callable[[], bytes]) -> bytes:
    """A damaged file, or a full disk, costs only the time to make it again."""
    with contextlib.suppress(OSError):
        saved = path.read_bytes()
        if hashlib.sha256(saved[_DIGEST_BYTES:]).digest() == saved[:_DIGEST_BYTES]:
            return saved[_DIGEST_BYTES:]
    data = make()
    with contextlib.suppress(ValueError), replacing(path) as file:
        file.write(hashlib.sha256(data).digest() + data)
    return data


@functools.cache
def _stored(stage: Stage, folder: Path) -> Callable[..., Any]:
    @functools.wraps(stage.function)
    def function(*args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=jax.typeof(x).weak_type) for x in leaves]

        def traced() -> bytes:
            results = []

            def flat(*leaves: Any) -> list[Any]:
                values, result = jax.tree.flatten(stage.function(*jax.tree.unflatten(structure, leaves), **options))
                results.append(jax.tree.unflatten(result, range(len(values))))
                return values

            return pickle.dumps((export.export(jax.jit(flat))(*shapes).serialize(), results[0]))

        name = stage.function.__module__, stage.function.__qualname__
        outline = repr((_version(), name, structure, shapes, options, jax.config.values["jax_enable_x64"]))
        path = folder / f"traced-{hashlib.sha256(outline.encode()).hexdigest()[:32]}"
        program, places = pickle.loads(_kept(path, traced))
        return jax.tree.map(export.deserialize(program).call(*leaves).__getitem__, places)

    return jax.jit(function, static_argnames=stage.static, compiler_options=stage.compiler_options)


def stages_kept() -> contextlib.AbstractContextManager[None]:
    """Within this, a stage that an earlier command has traced is not traced again."""
    if (folder := cache_folder()) is None:
        return stages_run_by(directly)
    return stages_run_by(lambda stage, args, options: _stored(stage, folder)(*args, **options))
