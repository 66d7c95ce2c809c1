"""Runs methods over a suite, and keeps each score as it comes."""

import contextlib
import contextvars
import functools
import hashlib
import inspect
import numbers
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from .._cores import MOST_THREADS, room, room_taken
from .._notice import InputError
from .._numerics import require
from ..io.atomic import FilePath, check_output
from ..io.process import one_blas_thread, say
from ..io.progress import progress
from ..io.traces import source_hash
from ..model import Link, Pilots
from ..predictors import Method, resolved
from ..predictors.base import Predictor, Request
from ..predictors.own import MethodError, Own, users_files
from .recipes import Suite
from .record import Record, Scores
from .results import BOUND, Comparison
from .suites import suite_named

MOST_DROPS = 1000
Methods = Mapping[str, Method] | Sequence[Method]
_Runner = Predictor | Own | None  # None gives the bound


class _Task(NamedTuple):
    name: str
    case: int
    drop: int


_Outcome = tuple[_Task, np.ndarray | InputError, float]  # the scores or the failure, and the seconds


def _runners(*groups: Methods) -> dict[str, _Runner]:
    """A function without a name of the user's choice goes by its own."""
    runners: dict[str, _Runner] = {}
    for group in groups:
        listed = [group] if isinstance(group, str) or callable(group) else group
        pairs = listed.items() if isinstance(listed, Mapping) else [(_name_of(each), each) for each in listed]
        for name, method in pairs:
            runner = resolved(method)
            same = name in runners and runners[name] is runner
            require(same or name not in (*runners, BOUND), f"the name {name!r} is taken; give each method its own")
            runners[name] = runner if isinstance(runner, Predictor) else Own(name, runner)
    require(runners, "name at least one method")
    return runners


def _name_of(method: Method) -> str:
    return method if isinstance(method, str) else getattr(method, "__name__", type(method).__name__.lower())


def _source(runner: _Runner) -> str:
    """A function may call any of the user's modules."""
    parts = [type(runner).__name__, repr(vars(runner)) if isinstance(runner, Predictor) else ""]
    if isinstance(runner, Own):
        with contextlib.suppress(OSError, TypeError):  # as for a function that was typed at a prompt
            parts += inspect.findsource(inspect.unwrap(runner.function))[0]
        parts += sorted(hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in users_files())
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:12]


def _resumed(path: FilePath | None, suite: Suite, seed: int, fresh: bool) -> Record:
    settings = {"suite": suite.name, "suite_version": suite.version, "seed": seed, "code": source_hash().hex()[:12]}
    if path is not None:
        check_output(path)
    if path is None or not Path(path).exists():
        return Record(settings)
    saved = Record.read(path)
    words = {"suite": "suite", "suite_version": "version of the suite", "seed": "seed", "code": "release of wtmp-jax"}
    if other := [what for key, what in words.items() if saved.settings[key] != settings[key]]:
        require(fresh, f"{path} was made with another {other[0]}; choose another file, or start afresh (--fresh)")
    return Record(settings, {} if other else saved.scores)


class _Scorer:
    def __init__(self, suite: Suite, seed: int, runners: Mapping[str, _Runner]) -> None:
        self.suite, self.runners, self.failed = suite, runners, dict[str, str]()
        self.links = [case.scene.link() for case in suite.cases]
        self.channel = functools.lru_cache(2 * MOST_THREADS)(functools.partial(suite.channel, seed))

    def __call__(self, task: _Task) -> _Outcome:
        if task.name in self.failed:
            return task, MethodError(self.failed[task.name]), np.nan
        case, runner = self.suite.cases[task.case], self.runners[task.name]
        channel, start = self.channel(task.case, task.drop), time.perf_counter()
        if runner is None:
            bound = case.bound(channel, self.suite.bound_steps)
            return task, bound, time.perf_counter() - start
        try:
            with jax.enable_x64(False) if isinstance(runner, Predictor) else contextlib.nullcontext():
                result = runner.predicted(channel.history, self.links[task.case], Pilots(), None, Request(case.horizon))
                forecast, seconds = np.asarray(result.h), time.perf_counter() - start
            require(np.isfinite(forecast).all(), f"{task.name} returned NaN or infinity")
        except InputError as error:
            return task, error, np.nan
        scores, steps = self.suite.metric.score(forecast, channel.future), self.suite.steps
        return task, np.pad(scores.astype(float), (0, steps - len(scores)), constant_values=np.nan), seconds

    def repeats(self, name: str, saved: Scores) -> bool:
        """Whether a function still scores as it did on one channel of each case. Its weights may have changed."""
        for case, done in enumerate(np.isfinite(saved.seconds)):
            for drop in np.flatnonzero(done)[-1:].tolist():
                scores = self(_Task(name, case, drop))[1]
                if isinstance(scores, Exception) or not np.allclose(scores, saved.values[case, drop], 1e-4, 0, True):
                    return False
        return True


def _side_by_side(function: Callable[[_Task], _Outcome], tasks: Sequence[_Task]) -> Iterator[_Outcome]:
    """In the order in which they end, as some take a thousand times as long as others."""
    threads = min(room(), MOST_THREADS)
    pool = ThreadPoolExecutor(threads)
    try:
        with room_taken() if threads > 1 else contextlib.nullcontext():
            futures = [pool.submit(contextvars.copy_context().run, function, task) for task in tasks]
        yield from (future.result() for future in as_completed(futures))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _outcomes(scorer: _Scorer, tasks: Iterable[_Task]) -> Iterator[_Outcome]:
    """The user's functions run first and alone, in the caller's thread. The first drops compile ahead of the rest."""
    own, first, later = (list[_Task]() for _ in range(3))
    for task in tasks:
        (own if isinstance(scorer.runners[task.name], Own) else later if task.drop else first).append(task)
    with one_blas_thread():
        yield from map(scorer, own)
        yield from _side_by_side(scorer, first)
        yield from _side_by_side(scorer, later)


def _check(drops: int, seed: int, most_drops: int) -> None:
    for name, value, least, most in (("drops", drops, 1, most_drops), ("seed", seed, 0, 2**31 - 1)):
        whole = isinstance(value, numbers.Integral) and least <= value <= most
        require(whole, f"{name} must be a whole number from {least} to {most:,}, not {value!r}")


def suite_channels(suite: str, drops: int, seed: int) -> Iterator[tuple[np.ndarray, Link, np.ndarray]]:
    """The noisy history, the link and the future of so many drops of each case, one at a time.

    Seed 0 gives the channels that `benchmark` scores by default, so train on another.
    """
    recipe = suite_named(suite)
    _check(drops, seed, 2**31 - 1)
    links = [case.scene.link() for case in recipe.cases]
    drawn = ((recipe.channel(seed, case, drop), link) for drop in range(drops) for case, link in enumerate(links))
    return ((np.array(channel.history), link, np.array(channel.future)) for channel, link in drawn)


def benchmark(
    suite: str,
    methods: Methods | None = None,
    *,
    add: Methods = (),
    drops: int | None = None,
    seed: int = 0,
    path: FilePath | None = None,
    fresh: bool = False,
) -> Comparison:
    """Score methods on the same channels of a suite, as `wtmp benchmark` does.

    A method that raises, or returns a wrong shape or NaN, is named in the result's `failed`, and has no row.

    Args:
        suite: "paper", "streets", "urban", "csi-4cast", "wifo" or "3gpp".
        methods: names, configured predictors or functions of (h, link, horizon), in a list or in a dict by the name
            of each row. A function gets NumPy arrays. By default, the suite's own list.
        add: more of them.
        drops: of each case of the suite, up to 1,000. By default, the suite's own number.
        seed: 0 gives the channels of the published tables. Tune on others.
        path: a JSON file that keeps every score. A later call computes only what that lacks.
        fresh: score these methods anew. The file keeps those of others, unless it is of another suite, seed or release.
    """
    recipe = suite_named(suite)
    drops = recipe.drops if drops is None else drops
    _check(drops, seed, MOST_DROPS)
    runners = _runners(recipe.methods if methods is None else methods, add)
    runners |= {BOUND: None} if recipe.bound_steps else {}
    record, scorer = _resumed(path, recipe, int(seed), fresh), _Scorer(recipe, int(seed), runners)
    cases, scores = len(recipe.cases), dict[str, Scores]()
    for name, source in {name: _source(runner) for name, runner in runners.items()}.items():
        saved, runner = None if fresh and name != BOUND else record.scores.get(name), runners[name]
        if not saved or saved.source != source or (isinstance(runner, Own) and not scorer.repeats(name, saved)):
            steps = recipe.steps if runner else recipe.bound_steps
            saved = Scores(source, np.empty((cases, 0, steps)), np.empty((cases, 0)))
        saved.make_room(drops)
        scores[name] = saved
    every = (_Task(name, case, drop) for drop in range(drops) for case in range(cases) for name in reversed(runners))
    tasks, next_save = [task for task in every if np.isnan(scores[task.name].seconds[task[1:]])], 0.0
    if path is not None:
        reused = [name for name, x in scores.items() if np.isfinite(x.seconds[:, :drops]).any()]
        again = f" It has scores of {', '.join(reused)} already." * bool(reused)
        say(f"{path} keeps each score, and an interrupted run resumes from it.{again}")
    try:
        for task, values, seconds in progress(_outcomes(scorer, tasks), len(tasks), recipe.name):
            if isinstance(values, Exception):
                where = f"{recipe.cases[task.case].name}, drop {task.drop}"
                scorer.failed.setdefault(task.name, f"{values} ({where})")
                continue
            kept = record.scores[task.name] = scores[task.name]
            kept.values[task[1:]], kept.seconds[task[1:]] = values, seconds
            if path is not None and (start := time.monotonic()) > next_save:
                record.write(path)
                next_save = start + 30 * (time.monotonic() - start)  # saving may take a thirtieth of the time
        done = {name: x for name, x in scores.items() if name not in scorer.failed}
        result = Comparison(recipe, int(seed), int(drops), done, scorer.failed)
        record.summary = result.summary()
    finally:
        if path is not None:
            record.write(path)
    return result
