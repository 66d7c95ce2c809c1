import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from wtmp_jax import _mappings
from wtmp_jax._stages import driver, stage

SWEEP = """
import jax.numpy as jnp, numpy as np
from wtmp_jax import _mappings
from wtmp_jax._stages import driver, stage

total = stage(lambda x: jnp.sin(x).sum())
run = driver(lambda x: total(x))
run(np.zeros(1))
before = _mappings.share_in_use()
for size in range(2, 30):
    run(np.zeros(size))
grown = _mappings.share_in_use() - before
_mappings.release_above(0.0)
assert _mappings.share_in_use() - before < grown / 4, grown
assert np.isclose(run(np.ones(5)), 5 * np.sin(1))
"""


@pytest.mark.skipif(sys.platform != "linux" or jax.default_backend() != "cpu", reason="a limit of Linux's")
def test_a_release_frees_the_mappings_of_stages_and_they_still_run():
    subprocess.run([sys.executable, "-c", SWEEP], check=True)


@pytest.mark.parametrize(("share", "releases"), [(0.5, 0), (0.9, 1)])
def test_programs_are_released_only_near_the_limit_and_after_a_compilation(monkeypatch, share, releases):
    calls, doubled = [], stage(lambda x: 2 * x)
    run = driver(lambda x: doubled(x))
    run(jnp.ones(3))
    monkeypatch.setattr(_mappings, "share_in_use", lambda: share)
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(1))
    for _ in range(3):
        run(jnp.ones(3))
    assert len(calls) == releases
