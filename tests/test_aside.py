import threading
from concurrent.futures import CancelledError

import jax
import jax.numpy as jnp
import pytest

from wtmp_jax._aside import Aside
from wtmp_jax._stages import stage

doubled = stage(lambda x: 2 * x)


def test_work_aside_has_the_precision_of_its_caller(x64):
    aside = Aside()
    with jax.default_matmul_precision("highest"):
        aside.begin("a", lambda: (doubled(jnp.ones(1)).dtype, jax.default_matmul_precision.value))
    assert aside.result("a", pytest.fail) == (jnp.float64, "highest")


def test_a_wrong_guess_is_not_used_and_stops():
    aside, asked = Aside(), threading.Event()
    aside.begin("a", lambda: asked.wait(60) and doubled(1))
    assert aside.result("b", lambda: 3) == 3
    asked.set()
    with pytest.raises(CancelledError):
        aside.result("a", pytest.fail)
