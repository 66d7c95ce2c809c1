import numpy as np
import pytest
import scipy.stats

from wtmp_jax.evaluation.intervals import along_recording, estimate


def test_one_case_has_students_interval():
    x = np.random.default_rng(0).normal(size=7)
    np.testing.assert_allclose(estimate(x[None])[1:], scipy.stats.ttest_1samp(x, 0).confidence_interval())
    np.testing.assert_allclose(estimate(x[:, None]), estimate(x[None]))


def test_two_cases_have_welchs_interval():
    x = np.random.default_rng(0).normal([[0], [50]], [[1], [4]], (2, 5))
    welch = scipy.stats.ttest_ind(x[0], -x[1], equal_var=False).confidence_interval()
    np.testing.assert_allclose(estimate(x)[1:], np.divide(welch, 2))


def test_one_value_has_no_interval_and_equal_ones_have_no_width():
    np.testing.assert_array_equal(estimate(np.array([[3.0]])), [3, np.nan, np.nan])
    np.testing.assert_array_equal(estimate(np.zeros((2, 3))), [0, 0, 0])


@pytest.mark.parametrize("shape", [(1, 6), (16, 3)])
def test_the_interval_of_skewed_powers_covers_their_mean(shape):
    _, low, high = estimate(np.random.default_rng(0).exponential(size=(*shape, 4000))).positive()
    assert low.min() > 0 and 0.92 < np.mean((low < 1) & (high > 1)) < 0.97


def test_overlapping_windows_do_not_narrow_the_interval():
    noise = np.random.default_rng(0).normal(size=(109, 2000))
    windows = np.lib.stride_tricks.sliding_window_view(noise, 10, 0).mean(-1)[None]
    _, low, high = along_recording(windows, 10)
    assert 0.88 < np.mean((low < 0) & (high > 0)) < 0.97
