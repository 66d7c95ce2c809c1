import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gaussian

from wtmp_jax._numerics import cholesky, gram, highest, leading, length2, lower_inverse, outranked, stored


@pytest.mark.parametrize("count", [1, 2, 7, 5000])
def test_the_highest_entry_is_the_first_of_the_largest(count):
    x = np.random.default_rng(count).integers(-9, 3, (3, 5, count)).astype("float32")
    x[0, 0] = -np.inf
    np.testing.assert_array_equal(highest(jnp.asarray(x)), x.argmax(-1))


def test_the_highest_entry_is_exact_where_floats_cannot_count():
    assert highest(jnp.zeros(2**24 + 8).at[3].set(1)) == 3


def test_a_nan_gives_an_index_that_exists():
    assert highest(jnp.array([1, np.nan, 2])) == 0


def test_stored_arrays_keep_their_values_and_derivatives():
    rng = np.random.default_rng(0)
    parts = tuple(rng.normal(size=(4, 3)).astype("float32") * np.float32(scale) for scale in (1e-20, 1, 1e20))
    values, slopes = jax.jvp(stored, parts, parts[::-1])
    np.testing.assert_array_equal(values, parts)
    np.testing.assert_array_equal(slopes, parts[::-1])


def test_the_squared_length_is_taken_along_the_last_axis():
    np.testing.assert_array_equal(length2(jnp.array([[3.0, 4, 12], [0, 0, -2]])), [169, 4])


def test_outranking_is_the_order_of_a_stable_sort():
    x = np.random.default_rng(0).integers(0, 9, 30).astype(np.float32)
    assert np.array_equal(np.argsort(np.sum(outranked(x), 1)), np.argsort(-x, kind="stable"))


@pytest.mark.parametrize("shape", [(20, 6), (300, 40), (3, 200, 30)])
def test_a_gram_matrix_is_the_adjoint_times_the_matrix(shape):
    rng = np.random.default_rng(0)
    size = 10.0 ** rng.uniform(-3, 3, shape[-1])
    a = gaussian(rng, *shape) * size
    error = np.asarray(gram(jnp.asarray(a, "complex64"))) - a.conj().mT @ a
    assert np.abs(error / np.outer(size, size)).max() < 2e-6 * shape[-2]


@pytest.mark.parametrize("size", [1, 8, 56])
def test_the_inverse_by_blocks_ignores_what_lies_above_the_diagonal(size):
    a = np.random.default_rng(0).normal(size=(80, 56))
    inverse = lower_inverse(cholesky(jnp.asarray(a.T @ a, "float32")), size)
    np.testing.assert_allclose(inverse, np.linalg.inv(np.linalg.cholesky(a.T @ a)), atol=2e-6)


@pytest.mark.parametrize(("count", "done"), [(0, 0), (1, 4), (4, 4), (5, 8), (12, 12)])
def test_only_the_leading_batches_are_worked_on(count, done):
    x = np.arange(1.0, 13, dtype=np.float32)
    found = leading(lambda some: jnp.stack([some, some**2]), x, jnp.asarray(count), 4)
    assert np.array_equal(found, np.where(x <= done, [x, x**2], 0))
