import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wtmp_jax._numerics import highest, length2, stored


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
