"""A long batch in several processes."""

import os
import signal
import subprocess
import warnings
from functools import partial

import numpy as np
import pytest
from helpers import gaussian, make_link

from wtmp_jax.cli import forecasts, workers
from wtmp_jax.io import ChannelWarning, load, save
from wtmp_jax.predictors import METHODS, base
from wtmp_jax.predictors.base import run


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    for module in (forecasts, workers):
        monkeypatch.setattr(module, "room", lambda: 2)


def troubled(parent, item):
    print("not an answer", flush=True)
    if item == "kill" and os.getpid() != parent:
        os.kill(os.getpid(), signal.SIGKILL)
    if item == "warn":
        warnings.warn("a doubt", ChannelWarning, stacklevel=1)
    if item == "refuse":
        raise ValueError("a cause")
    return item, os.getpid()


def test_warnings_and_errors_arrive_and_a_killed_worker_loses_nothing():
    items = ["first", "warn", "plain", "kill", *"abcd"]
    results = workers.in_processes(partial(troubled, os.getpid()), [*items, "refuse"])
    with pytest.warns(ChannelWarning, match="a doubt"):
        done = dict(next(results) for _ in items)
    with pytest.raises(ValueError, match="a cause"):
        next(results)
    assert list(done) == items
    assert done["first"] == done["kill"] == os.getpid() not in (done["warn"], done["plain"])
    for pid in set(done.values()) - {os.getpid()}:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


def test_without_more_processes_the_work_is_done_here(monkeypatch):
    def refused(*_, **__):
        raise BlockingIOError

    monkeypatch.setattr(subprocess, "Popen", refused)
    assert list(workers.in_processes(abs, [-1, -2, -3])) == [1, 2, 3]


def test_the_command_hands_a_long_batch_over_and_keeps_its_order_and_precision(wtmp, monkeypatch, tmp_path):
    here = []
    monkeypatch.setattr(type(METHODS["hold"]), "costly_to_compile", True)
    monkeypatch.setattr(forecasts, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(base, "run", lambda *args: here.append(0) or run(*args))
    users = gaussian(np.random.default_rng(0), 200, 1, 1, 2, 3).repeat(2, 1).astype(np.complex128)
    save("a.npz", users, make_link(2, 1, 3))
    wtmp("predict a.npz --horizon 1 --method hold -o b.npz")
    np.testing.assert_allclose(load("b.npz").h, users[:, 1:], rtol=1e-12)
    assert len(here) == 1
