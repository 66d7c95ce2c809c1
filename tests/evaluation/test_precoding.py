import json
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import gaussian, slope

from wtmp_jax.evaluation import beamforming_gain, ezf_precoder, rzf_precoder, sgcs, sgcs_by_layer, spectral_efficiency

H, OTHER = (gaussian(np.random.default_rng(seed), 3, 2, 8, 2).astype(np.complex64) for seed in range(2))
SNR_DB, NOISE = 5.0, 10**-0.5
SAVED = Path(__file__).parents[1] / "data/sionna_precoder.json"


def rows_of(h, layers):
    """[tone, stream, bs], by NumPy's singular values."""
    _, values, right = np.linalg.svd(np.moveaxis(h, -1, 0), full_matrices=False)
    return (values[..., None] * right)[:, :, :layers].reshape(h.shape[-1], -1, h.shape[2])


def by_sionna():
    """For two layers a user: the size of each weight [tone, bs, stream], and the sum spectral efficiency."""
    import torch
    from sionna.phy.mimo import lmmse_equalizer, rzf_precoding_matrix

    beams, rate = rzf_precoding_matrix(torch.tensor(rows_of(H, 2)), 6 * NOISE) / 6**0.5, 0
    for user, h in enumerate(H):
        heard, own = torch.tensor(np.moveaxis(h, -1, 0)) @ beams, np.arange(6) // 2 == user
        rest = heard[..., ~own] @ heard[..., ~own].mH + NOISE * torch.eye(2)
        rate += torch.log2(1 + 1 / lmmse_equalizer(heard[..., 0], heard[..., own], rest)[1]).sum(1).mean().item()
    return {"weights": beams.abs().double().numpy().round(5).tolist(), "efficiency": round(rate, 4)}


@pytest.mark.parametrize("source", ["saved from Sionna 2.2.0", "installed"])
def test_the_precoder_and_its_efficiency_are_sionnas(source):
    if source == "installed":
        pytest.importorskip("sionna")
    theirs = by_sionna() if source == "installed" else json.loads(SAVED.read_text())
    ours = rzf_precoder(H, SNR_DB, layers=2)
    np.testing.assert_allclose(np.abs(ours).reshape(6, 8, 2).T, theirs["weights"], atol=2e-5)
    assert float(spectral_efficiency(H, ours, SNR_DB)) == pytest.approx(theirs["efficiency"], abs=1e-3)


def overlap(ours, theirs):
    """1 for beams [user, layer, bs, tone] of the right power along the columns of theirs[tone, bs, stream]."""
    ours = np.asarray(ours).reshape(-1, 8, 2).T
    return np.abs(np.sum(ours.conj() * theirs, 1)) / np.linalg.norm(theirs, axis=1) * ours.shape[2] ** 0.5


@pytest.mark.parametrize("draws", [1, 40])
def test_the_robust_precoder_is_that_of_the_dense_formula(draws):
    h, errors = H[:, :1], 0.3 * gaussian(np.random.default_rng(2), draws, 3, 1, 8, 2).astype(np.complex64)
    rows = h[:, 0].transpose(2, 1, 0).conj()
    second = np.einsum("fak,fbk->fab", rows, rows.conj()) + np.einsum("dkuaf,dkubf->fab", errors.conj(), errors) / draws
    dense = np.linalg.solve(second + 3 * NOISE * np.eye(8), rows)
    np.testing.assert_allclose(overlap(rzf_precoder(h, SNR_DB, errors=errors), dense), 1, atol=1e-5)


def test_an_expected_error_adds_to_its_own_users_noise():
    shares, rows = np.array([0.5, 0.01, 0.9], np.float32), rows_of(H, 2)
    noise = np.repeat(NOISE + shares * np.mean(np.abs(H) ** 2, (1, 2, 3)), 2)
    dense = rows.conj().mT @ np.linalg.inv(rows @ rows.conj().mT + 6 * np.diag(noise))
    np.testing.assert_allclose(overlap(rzf_precoder(H, SNR_DB, 2, expected_nmse=shares), dense), 1, atol=1e-5)


def test_without_noise_it_is_zero_forcing():
    np.testing.assert_allclose(np.abs(rzf_precoder(H, 100.0)[:, 0]), np.abs(ezf_precoder(H)), atol=1e-4)


def test_one_user_gets_the_rate_of_its_singular_values():
    gains = np.sum(np.abs(rows_of(H[:1], 2)) ** 2, 2)
    found = spectral_efficiency(H[:1], rzf_precoder(H[:1], SNR_DB, 2), np.array([SNR_DB]))
    np.testing.assert_allclose(found, [np.log2(1 + gains / 2 / NOISE).sum(1).mean()], rtol=1e-5)


def test_the_figures_by_layer_are_those_of_the_singular_vectors():
    (_, _, ours), (_, values, right) = (np.linalg.svd(np.moveaxis(x, -1, 1), full_matrices=False) for x in (OTHER, H))
    cosines = np.abs(np.einsum("kflb,kfmb->kflm", ours, right.conj())) ** 2
    np.testing.assert_allclose(sgcs_by_layer(OTHER, H, 2), np.einsum("kfll->kl", cosines) / 2, atol=1e-5)
    delivered = np.sum(cosines[:, :, 0] * values**2, 2) / values[..., 0] ** 2
    np.testing.assert_allclose(beamforming_gain(OTHER, H), delivered.mean(1), atol=1e-5)
    np.testing.assert_allclose(beamforming_gain(OTHER[:, :1], H[:, :1]), sgcs(OTHER[:, :1], H[:, :1]), atol=1e-5)


def test_the_gradient_through_two_layers_is_right(x64):
    truth, known, step = H.astype(complex), (H + 0.3 * OTHER).astype(complex), OTHER[::-1].astype(complex)

    def rate(h):
        return spectral_efficiency(truth, rzf_precoder(h, SNR_DB, 2), SNR_DB)

    np.testing.assert_allclose(jax.jvp(rate, (known,), (step,))[1], slope(rate, known, step), rtol=1e-5)


def test_more_layers_or_streams_than_antennas_are_refused():
    with pytest.raises(ValueError, match="from 1 to 2"):
        rzf_precoder(H, SNR_DB, 3)
    with pytest.raises(ValueError, match="6 streams from 4"):
        rzf_precoder(H[:, :, :4], SNR_DB, 2)
