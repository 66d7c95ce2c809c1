"""Keeps traced predictors on disk. JAX's own cache skips the compiler, but tracing alone takes seconds."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import export

from ..estimation.found import AMBIGUITY, FoundPaths
from ..io.atomic import replacing
from ..io.process import cache_folder
from ..model import Link, Pilots, Radio, Sources
from ..model.link import aperture_of
from ..predictors.base import Prediction, Predictor, Request, run

_DIGEST_BYTES = hashlib.sha256().digest_size


def _plain(result: Prediction) -> dict[str, Any]:
    """As nested dicts of arrays, which need no class to be stored."""
    fields = dataclasses.asdict(result)
    if result.paths is not None:
        del fields["paths"]["ambiguity"]
    return fields


def _rebuilt(fields: dict[str, Any], link: Link) -> Prediction:
    if found := fields["paths"]:
        ambiguity = AMBIGUITY[0 if found["free_signatures"] else aperture_of(link).dims]
        found = found | {"sources": Sources(**found["sources"]), "ambiguity": ambiguity}
        fields = fields | {"paths": FoundPaths(**found), "radio": Radio(**fields["radio"])}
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
    predictor: Predictor, link: Link, request: Request, calibration: Radio | None
) -> Callable[[np.ndarray, Pilots], Prediction]:
    """`predictor` for a history and its pilots. One that is all zeros gives zeros, with `ok` false."""
    programs: dict[str, Callable[..., dict[str, Any]]] = {}

    def forecast(h: np.ndarray, pilots: Pilots) -> Prediction:
        pilots = pilots.simplified(link.slot_s)
        leaves, structure = jax.tree.flatten(
            (h, link, pilots, calibration, request, predictor.planned(h, link, pilots, request))
        )
        outline = repr((structure, [jax.typeof(x) for x in leaves]))
        if outline not in programs:
            traced = jax.jit(lambda *leaves: _plain(run(predictor, *jax.tree.unflatten(structure, leaves))))
            path = (folder := cache_folder()) and folder / _name(
                dataclasses.asdict(predictor), type(predictor), outline
            )
            programs[outline] = jax.jit(_kept(path, lambda: export.export(traced)(*leaves)).call)
        return jax.device_get(_rebuilt(programs[outline](*leaves), link))

    return forecast
