"""Keeps traced predictors on disk. JAX's own cache skips the compiler, but tracing alone takes seconds."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array, export

from ..estimation.found import AMBIGUITY, FoundPaths
from ..io.atomic import replacing
from ..io.process import cache_folder
from ..model import Link, Sources
from ..model.link import aperture_of
from ..predictors.base import Prediction, Predictor

_DIGEST_BYTES = hashlib.sha256().digest_size


def _plain(result: Prediction) -> dict[str, Any]:
    """As nested dicts of arrays, which need no class to be stored."""
    fields = dataclasses.asdict(result)
    if result.paths is not None:
        del fields["paths"]["ambiguity"]
    return fields


def _rebuilt(fields: dict[str, Any], link: Link) -> Prediction:
    if found := fields["paths"]:
        found = found | {"sources": Sources(**found["sources"]), "ambiguity": AMBIGUITY[aperture_of(link).dims]}
        fields = fields | {"paths": FoundPaths(**found)}
    return Prediction(**fields)


def _name(*what: Any) -> str:
    digest = hashlib.sha256(repr((what, jax.__version__, jax.default_backend())).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return f"traced-{digest.hexdigest()[:32]}"


def _kept(path: Path | None, trace: Callable[[], export.Exported]) -> export.Exported:
    """A damaged file, or a full disk, costs only the time to trace again."""
    if path is None:
        return trace()
    with contextlib.suppress(OSError):
        saved = path.read_bytes()
        if hashlib.sha256(saved[_DIGEST_BYTES:]).digest() == saved[:_DIGEST_BYTES]:
            return export.deserialize(bytearray(saved[_DIGEST_BYTES:]))
    program = trace()
    data = program.serialize()
    with contextlib.suppress(ValueError), replacing(path) as file:
        file.write(hashlib.sha256(data).digest() + data)
    return program


def forecaster(
    predictor: Predictor, example: np.ndarray, link: Link, horizon: int
) -> Callable[[np.ndarray], Prediction]:
    """`predictor` for histories like `example`. One that is all zeros gives zeros, with `ok` false."""
    leaves, structure = jax.tree.flatten(link)
    shapes = [jax.typeof(x) for x in (example, *leaves)]

    @jax.jit
    def forecast(h: Array, *leaves: Array) -> dict[str, Any]:
        return _plain(predictor(h, jax.tree.unflatten(structure, leaves), horizon))

    folder = cache_folder()
    path = (
        folder / _name(dataclasses.asdict(predictor), type(predictor), horizon, structure, shapes) if folder else None
    )
    program = jax.jit(_kept(path, lambda: export.export(forecast)(example, *leaves)).call)
    return lambda h: _rebuilt(jax.device_get(program(h, *leaves)), link)
