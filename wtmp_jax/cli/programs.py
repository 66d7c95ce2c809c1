"""How the command line compiles stages: ahead of their turn, in the background, and once for all later commands."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

from .._stages import Stage, rehearsal, signature, stages_run_by
from .store import Store, alone

_COMPILERS = ThreadPoolExecutor(2)
_LOCK = threading.Lock()
_KNOWN: dict[tuple, tuple[Future[Compiled], Any]] = {}


def _program(stage: Stage, args: tuple, options: dict[str, Any], hasty: bool) -> tuple[Future[Compiled], Any]:
    """Also the shapes of its result, which are known before it is compiled."""
    flags = stage.hasty_options if hasty else stage.compiler_options
    key = *signature(args, options), *flags.items()
    with _LOCK:
        if (known := _KNOWN.get((stage, key))) is None:
            store = Store.of(stage.function, key)
            if (kept := store.load(args)) is not None:
                known = _COMPILERS.submit(lambda: kept), kept.out_info
            else:
                lowered = stage.nested.lower(*args, **options)
                known = _COMPILERS.submit(lambda: store.saved(lowered.compile(flags))), lowered.out_info
            _KNOWN[stage, key] = known
    return known


def _run(stage: Stage, args: tuple, options: dict[str, Any], hasty: bool) -> Any:
    return _program(stage, args, options, hasty)[0].result()(*args)


def prepare_ahead(work: Callable[[], object], hasty: bool) -> None:
    """Starts to compile the stages that `work` usually reaches, so that one compiles while the next is traced."""

    def zeros(stage: Stage, args: tuple, options: dict[str, Any]) -> Any:
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), _program(stage, args, options, hasty)[1])

    with rehearsal(zeros):
        work()


@contextlib.contextmanager
def stages_kept(hasty: bool = False) -> Iterator[None]:
    """`hasty` programs compile in under half of the time, and run for up to three times as long."""
    with alone(), stages_run_by(functools.partial(_run, hasty=hasty)):
        yield
