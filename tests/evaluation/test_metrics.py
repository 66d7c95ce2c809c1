import jax
import numpy as np
import pytest
from helpers import gaussian, slope

from wtmp_jax.evaluation import decibels, ezf_precoder, nmse, sgcs, spectral_efficiency

H = gaussian(np.random.default_rng(0), 3, 2, 8, 5)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e20])
def test_nmse_of_a_shrunken_copy(scale):
    np.testing.assert_allclose(decibels(nmse(0.9 * scale * H, scale * H)), [-20] * 3, atol=1e-3)


def test_sgcs_is_the_squared_cosine_whatever_the_phase():
    truth, estimate = np.array([1, 0j]), 3j * np.array([np.cos(0.4), np.sin(0.4)])
    assert sgcs(estimate.reshape(1, 2, 1), truth.reshape(1, 2, 1)) == pytest.approx(np.cos(0.4) ** 2, rel=1e-5)


def test_ezf_and_its_efficiency_match_the_closed_form(x64):
    _, singular, right = np.linalg.svd(H.transpose(3, 0, 1, 2))
    inverse = np.linalg.pinv(right[:, :, 0])
    loss = np.sum(np.abs(inverse) ** 2, 1)
    precoder = np.asarray(ezf_precoder(H))
    np.testing.assert_allclose(
        np.abs(precoder.transpose(2, 1, 0)), np.abs(inverse) / np.sqrt(3 * loss[:, None]), atol=1e-9
    )
    expected = [np.log2(1 + snr / 3 * singular[..., 0] ** 2 / loss).sum(1).mean() for snr in (1, 100)]
    np.testing.assert_allclose(spectral_efficiency(H, precoder, np.array([0, 20])), expected, rtol=1e-9)


def test_interference_limits_a_wrong_precoder():
    truth, precoder = np.eye(2).reshape(2, 1, 2, 1), np.full((2, 2, 1), 0.5)
    assert spectral_efficiency(truth, precoder, 60.0) == pytest.approx(2, abs=1e-3)  # SINR 1 for each


@pytest.mark.parametrize("deficient", [False, True])
def test_gradients_match_finite_differences(x64, deficient):
    start = np.concatenate([H[:, :1], 0 * H], 1) if deficient else H  # two eigenvalues coincide at zero
    truth, step = (gaussian(np.random.default_rng(seed), *start.shape) for seed in (1, 2))

    def total(h):
        return spectral_efficiency(truth, ezf_precoder(h), 10.0) + sgcs(h, truth).sum() + nmse(h, truth).sum()

    assert np.sum(np.asarray(jax.grad(total)(start)) * step).real == pytest.approx(slope(total, start, step), rel=1e-6)
