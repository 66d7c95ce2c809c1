import re

import jax
import numpy as np
import pytest
from helpers import gaussian
from scipy.linalg import hankel

from wtmp_jax.estimation import matrix_pencil, prony
from wtmp_jax.estimation.eigenvalues import by_iteration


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


def by_exact_svd(series, noise, fit, slots):
    samples = len(series)
    rows = samples // 2 + 1 if fit is matrix_pencil else samples - samples // 2
    matrix = hankel(series[:rows], series[rows - 1 :])
    u, singular, vh = np.linalg.svd(matrix[:, :-1], full_matrices=False)
    rank = np.sum(singular**2 > noise * (rows**0.5 + (samples - rows) ** 0.5) ** 2)
    inverse = vh[:rank].conj().T / singular[:rank] @ u[:, :rank].conj().T
    if fit is matrix_pencil:
        poles = np.linalg.eigvals(inverse @ matrix[:, 1:])
    else:
        poles = np.roots([1, *-(inverse @ matrix[:, -1])[::-1]])
    poles = poles[np.argsort(-np.abs(poles))[:rank]]
    past, future = (np.sign(poles) ** t[:, None] for t in (np.arange(samples), slots))
    ridge = noise / np.mean(np.abs(series) ** 2) * np.eye(rank)
    return future @ np.linalg.solve(past.conj().T @ past + ridge, past.conj().T @ series)


@pytest.mark.parametrize("fit", [matrix_pencil, prony])
@pytest.mark.parametrize(("samples", "count", "poles"), [(8, 20, 2), (20, 20, 5), (60, 5, 18), (400, 1, 50)])
def test_any_history_gives_the_error_of_an_exact_svd(fit, samples, count, poles):
    clean = np.concatenate([tones(seed, poles, samples + 32)[1] for seed in range(count)])
    x, slots = (
        clean[:, :samples] + 0.3 * gaussian(np.random.default_rng(0), len(clean), samples),
        samples + np.arange(32),
    )
    ours, exact = fit(x.astype(np.complex64), 0.09).at(slots), [by_exact_svd(each, 0.09, fit, slots) for each in x]
    errors = [np.sum(np.abs(np.asarray(y) - clean[:, samples:]) ** 2) for y in (ours, exact)]
    assert abs(10 * np.log10(errors[0] / errors[1])) < 0.5


@pytest.mark.parametrize("fit", [matrix_pencil, prony])
def test_a_long_pencil_lowers_for_accelerators_and_has_a_gradient(fit):
    x = np.concatenate([tones(0, 3, 40)[1][:2], np.zeros((1, 40))]).astype(np.complex64)
    total = jax.jit(jax.grad(lambda scale: fit(scale * x, 1e-3).at(41).real.sum()))
    assert total(1.0) == pytest.approx(tones(0, 3, 42)[1][:2, 41].real.sum(), abs=0.02)
    text = total.trace(1.0).lower(lowering_platforms=("tpu",)).as_text()
    assert not re.search(r"[<x]f64\b|lapack|callback", text)


def test_the_eigenvalues_for_accelerators_are_those_of_lapack():
    rng, ranks = np.random.default_rng(0), [0, 1, 7, 30, 48]
    active = np.arange(48) < np.array(ranks)[:, None]
    matrices = np.zeros((len(ranks), 48, 48), np.complex64)
    for matrix, rank in zip(matrices[1:], ranks[1:], strict=True):
        matrix[:rank, :rank] = np.linalg.qr(gaussian(rng, rank, rank))[0] + 0.02 * gaussian(rng, rank, rank)
    found = np.asarray(jax.jit(by_iteration)(matrices, active))
    assert np.isfinite(found).all()
    for values, matrix, rank in zip(found[1:], matrices[1:], ranks[1:], strict=True):
        assert np.abs(values[:rank, None] - np.linalg.eigvals(matrix[:rank, :rank])).min(0).max() < 1e-4
