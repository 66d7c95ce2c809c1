"""Compiled stages on disk. JAX's own cache needs the traced program for its key, and tracing alone takes seconds."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jax.stages import Compiled

from ..io.atomic import replacing
from ..io.process import cache_folder

_DIGEST_BYTES = hashlib.sha256().digest_size
_JAX_CACHE = "jax_enable_compilation_cache"


def _processor() -> str:
    """Its instruction sets, or failing that the host's name: several machines may share a home folder."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()


@functools.cache
def _setting() -> str:
    """All that a program depends on, but for its arguments."""
    device, packages = jax.devices()[0], [version(name) for name in ("jax", "jaxlib", "equinox", "numpy")]
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    machine = _processor(), device.device_kind, device.client.platform_version, platform.python_version()
    digest = hashlib.sha256(repr((packages, flags, machine)).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


@functools.cache
def _link_lapack() -> None:
    """JAX does this when it first lowers a factorisation. A loaded program takes it for granted."""
    jax.jit(jnp.linalg.cholesky).lower(np.ones((1, 1), np.float32))


class Store(NamedTuple):
    """The place of one program. A damaged file, or a full disk, costs only the time to compile it again."""

    path: Path | None

    @classmethod
    def of(cls, function: Callable[..., object], key: tuple) -> "Store":
        if (folder := cache_folder()) is None:
            return cls(None)
        outline = repr((_setting(), function.__module__, function.__qualname__, key))
        return cls(folder / f"stage-{function.__name__}-{hashlib.sha256(outline.encode()).hexdigest()[:32]}")

    def load(self, args: tuple) -> Compiled | None:
        try:
            saved = b"" if self.path is None else self.path.read_bytes()
        except OSError:
            return None
        if hashlib.sha256(saved[_DIGEST_BYTES:]).digest() != saved[:_DIGEST_BYTES]:
            return None
        _link_lapack()
        program, result = pickle.loads(saved[_DIGEST_BYTES:])
        trees = jax.tree.structure((args, {})), jax.tree.structure(result)
        return serialize_executable.deserialize_and_load(program, *trees, execution_devices=jax.devices()[:1])

    def saved(self, program: Compiled) -> Compiled:
        """Only within `alone`."""
        if self.path is not None and not jax.config.values[_JAX_CACHE]:
            with contextlib.suppress(ValueError, NotImplementedError):
                binary, _, result = serialize_executable.serialize(program)
                data = pickle.dumps((binary, jax.tree.unflatten(result, range(result.num_leaves))))
                with replacing(self.path) as file:
                    file.write(hashlib.sha256(data).digest() + data)
        return program


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Without JAX's own cache. A program that came from there would be saved without its code."""
    before = jax.config.values[_JAX_CACHE]

    def switch(on: bool) -> None:
        jax.config.update(_JAX_CACHE, on)
        compilation_cache.reset_cache()

    switch(before and cache_folder() is None)
    try:
        yield
    finally:
        switch(before)
