import os
import subprocess
import sys
import threading
from concurrent.futures import CancelledError

import jax
import jax.numpy as jnp
import pytest

from wtmp_jax._aside import Aside
from wtmp_jax._blocking import may_block
from wtmp_jax._stages import stage

doubled = stage(lambda x: 2 * x)

# If these stages did not take turns, both threads of the pool would wait in a batched factorisation, for good.
CRAMPED = """
import jax, jax.numpy as jnp
from wtmp_jax._aside import Aside
from wtmp_jax._stages import stage

@stage
def step(x):
    return jax.lax.fori_loop(0, 20, lambda _, x: x + 1e-3 * jnp.linalg.inv(x @ x.mT + jnp.eye(32)), x).sum()

def work():
    return [float(step(jnp.ones((64, 32, 32)) / k)) for k in range(1, 21)]

with Aside() as aside:
    aside.begin("a", work)
    print(work() == aside.result("a", None))
"""


def test_work_aside_has_the_precision_of_its_caller(x64):
    with Aside() as aside:
        with jax.default_matmul_precision("highest"):
            aside.begin("a", lambda: (doubled(jnp.ones(1)).dtype, jax.default_matmul_precision.value))
        assert aside.result("a", pytest.fail) == (jnp.float64, "highest")


def test_a_wrong_guess_is_not_used_and_stops():
    asked = threading.Event()
    with Aside() as aside:
        aside.begin("a", lambda: asked.wait(60) and doubled(1))
        assert aside.result("b", lambda: doubled(2)) == 4
        asked.set()
        with pytest.raises(CancelledError):
            aside.result("a", pytest.fail)


def test_a_pool_of_two_threads_does_not_hang():
    environment = os.environ | {"PJRT_NPROC": "2", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", CRAMPED], env=environment, capture_output=True, timeout=120)
    assert done.stdout.split() == [b"True"], done.stderr


@pytest.mark.parametrize(
    ("function", "shape", "dtype", "blocks"),
    [
        (jnp.linalg.inv, (64, 5, 5), "float32", False),
        (jnp.linalg.inv, (64, 32, 32), "float32", True),
        (jnp.linalg.cholesky, (1, 256, 256), "complex64", False),
        (jnp.linalg.cholesky, (2, 32, 32), "float32", False),
        (jnp.linalg.cholesky, (2, 32, 32), "complex64", True),
        (jnp.linalg.eigvalsh, (2, 4, 4), "float32", True),
        (jnp.linalg.qr, (2, 4, 4), "float32", True),
        (jnp.fft.fft, (8,), "complex64", True),
        (lambda x: x @ x, (64, 32, 32), "float32", False),
    ],
)
def test_blocking_kernels_are_found_within_loops_and_branches(function, shape, dtype, blocks):
    def program(x):
        def branch(flag):
            return jax.lax.cond(flag, lambda: jax.tree.leaves(function(x))[0].any(), lambda: flag)

        return jax.lax.while_loop(lambda flag: flag, branch, x.any())

    assert may_block(jax.make_jaxpr(program)(jax.ShapeDtypeStruct(shape, dtype)).jaxpr) == blocks
