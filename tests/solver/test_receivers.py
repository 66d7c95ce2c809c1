"""Noise that is not white, diffuse multipath, and values at a rail."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import HISTORY, HORIZON, World, error_db, gaussian, make_link, noisy
from scipy import special, stats

from wtmp_jax import Paths, Pilots, Radio, predict
from wtmp_jax._numerics import split
from wtmp_jax.estimation.history import history_of
from wtmp_jax.solver.clipping import Rails
from wtmp_jax.solver.layout import Geometry, Layout
from wtmp_jax.solver.noise_spectrum import NoiseSpectrum

LINK = make_link()
TONES = LINK.subcarrier_hz


def scored(history, future, **keywords):
    result = predict(history.astype(np.complex64), LINK, HORIZON, **keywords)
    return result, error_db(result.h, future)[0], 10 * np.log10(result.expected_nmse[0])


def spectrum(x):
    return NoiseSpectrum.of(split(jnp.asarray(x.transpose(2, 1, 0, 3), "complex64")), LINK.band.lattice, 20.0)


def test_white_noise_and_rays_raise_no_level_and_filtered_noise_raises_that_of_its_delays():
    noises = [gaussian(np.random.default_rng(seed), HISTORY, 1, 128, 16) for seed in range(10)]
    assert all(np.all(spectrum(x).ratio == 1) for x in noises)
    assert np.all(spectrum(World.clustered(0).episode(LINK, 10)[0]).ratio == 1)
    kept = np.arange(16) < 4  # a quarter of the delays, and so four times the mean level
    ratio = np.asarray(spectrum(np.fft.ifft(np.fft.fft(noises[0]) * kept)).ratio)
    assert ratio[:, 1:3].mean() == pytest.approx(4, rel=0.15) and np.all(ratio[:, 5:15] == 1)


@pytest.mark.parametrize("seed", [0, 1])
def test_denoised_estimates_predict_as_well_as_raw_ones(seed):
    world = World.separated(seed)
    world.delay_s /= 5
    h, future = world.episode(LINK, 5)
    basis = np.linalg.svd(np.exp(-2j * np.pi * np.outer(TONES, np.linspace(0, 130e-9, 50))))[0][:, :6]
    result, real, expected = scored(h @ basis.conj() @ basis.T, future)
    assert result.paths.active.sum() == 4 and real < scored(h, future)[1] + 2 and abs(real - expected) < 5


@pytest.mark.parametrize("step", [2, 3])
def test_tones_on_straight_lines_between_pilots_are_not_taken_for_measurements(step):
    world = World.separated(0)
    world.delay_s /= 4
    h, future = world.episode(LINK, 20)
    pilots = np.union1d(np.arange(0, 16, step), 15)
    result, real, expected = scored(
        np.apply_along_axis(lambda x: np.interp(np.arange(16), pilots, x[pilots]), 3, h), future
    )
    assert result.paths.active.sum() == 4 and real < -42 and abs(real - expected) < 5


@pytest.mark.parametrize("doppler", [0.04, 0.12, 3.0])
def test_diffuse_multipath_makes_no_paths_and_is_forecast_as_well_as_by_the_true_wiener_filter(doppler):
    rng, slots = np.random.default_rng(0), np.arange(HISTORY + HORIZON)
    covariance = special.j0(2 * np.pi * doppler * np.subtract.outer(slots, slots))
    power = 0.05 * np.exp(-np.arange(16) / 2) / np.exp(-np.arange(16) / 2).sum()
    taps = np.tensordot(
        np.linalg.cholesky(covariance + 1e-9 * np.eye(len(slots))), gaussian(rng, len(slots), 1, 128, 16), 1
    )
    h = World.separated(0).channel(LINK, slots) + np.fft.fft(taps * power**0.5)
    past, cross = covariance[:HISTORY, :HISTORY], covariance[HISTORY, :HISTORY]
    least = sum(p - p**2 * cross @ np.linalg.solve(p * past + 1.05e-3 / 16 * np.eye(HISTORY), cross) for p in power)
    result, real, expected = scored(noisy(h[:HISTORY], 30), h[HISTORY:])
    assert result.paths.active.sum() <= 6 and real < 10 * np.log10(least) + 3 and abs(real - expected) < 5


@pytest.mark.parametrize("snr_db", [8, 11, 15])
def test_diffuse_multipath_below_the_noise_is_in_the_expected_error(snr_db):
    power = 0.01 * np.exp(-np.arange(16)) / np.exp(-np.arange(16)).sum()
    h = World.separated(0).channel(LINK, np.arange(HISTORY + HORIZON))
    h += np.fft.ifft(gaussian(np.random.default_rng(1), *h.shape) * power**0.5, norm="forward")[..., ::-1]
    _, real, expected = scored(noisy(h[:HISTORY], snr_db), h[HISTORY:])
    assert abs(real + 20) < 1 and abs(real - expected) < 4


def clipped(h, sigmas):
    rail = sigmas * h.real.std()
    return np.clip(h.real, -rail, rail) + 1j * np.clip(h.imag, -rail, rail)


@pytest.mark.parametrize("sigmas", [1.0, 1.5, 2.2])
def test_clipped_values_count_as_bounds(sigmas):
    h, future = World.separated(1).episode(LINK, 20)
    result, real, expected = scored(clipped(h, sigmas), future)
    assert result.paths.active.sum() == 4 and real < -40 and abs(real - expected) < 8


def test_the_rails_are_found_through_a_calibration():
    (h, future), gains = World.separated(1).episode(LINK, 20), np.exp(0.3 * gaussian(np.random.default_rng(0), 128, 1))
    assert scored(clipped(h * gains, 1.5), future * gains, calibration=Radio(gains[:, 0]))[1] < -40


def test_without_clipping_no_value_is_taken_for_a_bound():
    h = clipped(World.separated(1).episode(LINK, 20)[0], 1.0)
    history = history_of(jnp.asarray(h, "complex64"), LINK, Pilots(), None)
    layouts = [Layout.of(history, Paths(without=names), Geometry()) for names in ((), "clipping")]
    assert [bool(each.problem.rails.reached) for each in layouts] == [True, False]


def test_the_guess_past_a_rail_is_the_mean_of_a_truncated_gaussian():
    model, rails = np.linspace(-1, 3, 41), Rails(jnp.float32(-np.inf), jnp.float32(0.999))
    excess = rails.excess(jnp.ones(41, "complex64"), jnp.complex64(1), jnp.asarray(model, "complex64"), 2 * 0.3**2)
    mean = stats.truncnorm.mean((1 - model) / 0.3, np.inf, model, 0.3)
    np.testing.assert_allclose(1 + np.asarray(excess), mean, atol=0.05 * 0.3)


@pytest.mark.parametrize("values", [np.ones(999), 1j ** np.arange(999), gaussian(np.random.default_rng(0), 99_999)])
def test_values_that_do_not_pile_up_have_no_rail(values):
    assert not Rails.of(jnp.asarray(values, "complex64")).reached
