import jax
import numpy as np
import pytest
from helpers import gaussian
from scipy.linalg import hankel

from wtmp_jax.estimation import matrix_pencil, prony


def tones(seed, count, samples):
    rng = np.random.default_rng(seed)
    frequency = (np.arange(count) + rng.uniform(0.2, 0.8, (20, count))) / count - 0.5
    amplitude = (1 + rng.random((20, count))) * np.exp(2j * np.pi * rng.random((20, count)))
    return frequency, np.sum(amplitude[..., None] * np.exp(2j * np.pi * frequency[..., None] * np.arange(samples)), 1)


def test_the_printed_form_gives_the_eigenvalues_that_lapack_does(x64):
    x = gaussian(np.random.default_rng(0), 20, 10)
    fit = matrix_pencil(x, pencil_size=6, unit_circle=False)
    for series, poles in zip(x, np.exp(np.asarray(fit.growth) + 2j * np.pi * np.asarray(fit.frequency)), strict=True):
        matrix = hankel(series[:6], series[5:])
        expected = np.linalg.eigvals(np.linalg.pinv(matrix[:, :-1]) @ matrix[:, 1:])
        np.testing.assert_allclose(np.sort_complex(poles), np.sort_complex(expected), atol=1e-9)


@pytest.mark.parametrize("fit", [matrix_pencil, prony])
def test_clean_tones_are_extrapolated_exactly(x64, fit):
    _, x = tones(0, 4, 48)
    np.testing.assert_allclose(fit(x[:, :16]).at(np.arange(48)), x, atol=1e-8)


def test_the_rank_comes_from_the_noise():
    frequency, x = tones(1, 3, 16)
    fit = matrix_pencil(x + 0.03 * gaussian(np.random.default_rng(0), 20, 16), 0.03**2)
    right = np.sum(fit.active, 1) == 3  # the cut is at the edge of the noise, which chance may cross
    found = np.sort(np.where(fit.active, fit.doppler_hz(1e-3), np.inf))[right, :3]
    assert right.mean() >= 0.9
    np.testing.assert_allclose(found, 1e3 * frequency[right], atol=3)


def test_the_differenced_form_ignores_an_offset(x64):
    _, x = tones(2, 2, 30)
    np.testing.assert_allclose(matrix_pencil(x[:, :12] + 5, differenced=True).at(np.arange(30)), x, atol=1e-8)


def test_zeros_give_zeros_and_a_finite_gradient():
    value, gradient = jax.value_and_grad(lambda x: matrix_pencil(x).at(9).real.sum())(np.zeros((2, 6), np.complex64))
    assert value == 0 and np.isfinite(gradient).all()
