import os
import subprocess
import sys

import pytest

from wtmp_jax import _cores
from wtmp_jax.cli.threads import on_all_cores

# Without room, this hangs on two cores: both threads of the pool wait in a batched factorisation.
SIDE_BY_SIDE = """
import sys
import wtmp_jax.cli as cli
import jax, jax.numpy as jnp
from wtmp_jax.cli.threads import on_all_cores

@jax.jit
def work(x):
    def step(_, x):
        return x + 1e-3 * jnp.linalg.inv((x @ x.mT).reshape(64, 32, 32) + jnp.eye(32)).reshape(x.shape)
    return jax.lax.fori_loop(0, 20, step, x).sum()

cli.main = lambda: print(len(list(on_all_cores(lambda k: float(work(jnp.ones((64, 32, 32)) / k)), range(1, 41))))) or 0
from wtmp_jax.__main__ import script
script()
"""


@pytest.fixture
def environment(monkeypatch):
    monkeypatch.setattr(os, "environ", {name: x for name, x in os.environ.items() if "NPROC" not in name})
    return os.environ


@pytest.mark.parametrize(
    ("cores", "chosen", "before", "after"),
    [(1, {}, 1, 1), (2, {}, 1, 2), (4, {}, 2, 4), (16, {}, 8, 8), (8, {"NPROC": "2"}, 1, 1), (2, {"NPROC": "9"}, 2, 2)],
)
def test_each_program_has_a_thread_to_spare(monkeypatch, environment, cores, chosen, before, after):
    monkeypatch.setattr(_cores, "cores", lambda: cores)
    environment.update(chosen)
    assert _cores.room() == before
    _cores.make_room(min(cores, 4))
    assert _cores.room() == after
    assert list(on_all_cores(lambda _: _cores.room(), [0])) == [after]
    assert list(on_all_cores(lambda _: _cores.room(), [0, 1])) == [1, 1]


def test_the_command_runs_batched_factorisations_side_by_side(environment):
    environment["OPENBLAS_NUM_THREADS"] = "1"
    done = subprocess.run([sys.executable, "-c", SIDE_BY_SIDE], env=environment, capture_output=True, timeout=300)
    assert done.stdout.split() == [b"40"], done.stderr
