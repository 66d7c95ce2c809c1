"""On an accelerator, the members of a batch go through the fit together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wtmp_jax import _stages


@pytest.fixture(autouse=True)
def lockstep(monkeypatch):
    monkeypatch.setattr(_stages, "_in_lockstep", lambda: True)


@pytest.mark.parametrize("indices", [[0, 0, 0], [2, 0, 2], [1, 2, 0], [-1, 7, 2]])
def test_only_the_branches_that_some_member_takes_are_run(indices):
    ran = set()

    def branch(k, x):
        jax.debug.callback(lambda: ran.add(k))
        return x + 10 * k

    def chosen(index, x):
        return _stages.choose(index, [lambda k=k: branch(k, x) for k in range(3)])

    found, taken = jax.jit(jax.vmap(chosen))(jnp.array(indices), jnp.arange(3)), np.clip(indices, 0, 2)
    np.testing.assert_array_equal(found, np.arange(3) + 10 * taken)
    jax.effects_barrier()
    assert ran == set(taken)


def test_a_branch_that_a_member_does_not_take_leaves_its_gradient_finite():
    slope = jax.vmap(jax.grad(lambda x: _stages.when(x > 0, lambda: jnp.sqrt(x), 3 * x)))
    np.testing.assert_allclose(slope(jnp.array([4.0, -1.0])), [0.25, 3])
