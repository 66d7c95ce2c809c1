"""A user's predictor in an experiment. It runs on the host, so it may be NumPy, and its failure costs no other."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from wtmp_jax import Link, Pilots
from wtmp_jax._notice import InputError
from wtmp_jax.predictors.base import Request
from wtmp_jax.predictors.own import Own


class Added:
    """A function that JAX can trace is compiled, and any other gets NumPy arrays. After a failure, all is NaN."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name, self.function, self.failure = name, function, ""
        self._compiled = jax.jit(function, static_argnums=2)

    def _forecast(self, h: Any, link: Link, horizon: int) -> np.ndarray:
        function = self.function
        with contextlib.suppress(Exception, SystemExit):
            self._compiled.eval_shape(h, link, horizon)
            function = functools.wraps(function, updated=())(lambda *x, **more: self._compiled(*x, **more))
        return np.asarray(Own(self.name, function).predicted(np.asarray(h), link, Pilots(), None, Request(horizon)).h)

    def __call__(self, h: Any, link: Link, horizon: int) -> np.ndarray:
        try:
            if not self.failure:
                return self._forecast(h, link, horizon)
        except InputError as error:
            self.failure = str(error)
        return np.full((horizon, *h.shape[1:]), np.nan, h.dtype)

    def fingerprint(self, files: Sequence[str], link: Link, shape: tuple[int, ...], horizon: int) -> str:
        """Changes with its forecast from a fixed history, and with the user's modules that it may call."""
        digest, h = hashlib.sha256(), np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]
        with contextlib.suppress(InputError):  # it may be written for other shapes
            digest.update(self._forecast(h.astype(np.complex64), link, horizon).tobytes())
        for file in files:
            digest.update(Path(file).read_bytes())
        return digest.hexdigest()[:12]
