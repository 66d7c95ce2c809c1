"""`auto` through real radios. Each impairment is made here in NumPy, and all share their compiled programs."""

import jax
import numpy as np
import pytest
from helpers import HISTORY, HORIZON, World, aligned_db, error_db, gaussian, make_link, noisy
from roads import Road

from wtmp_jax import predict
from wtmp_jax.io import ChannelWarning

pytestmark = pytest.mark.slow

LINK = make_link()


def run(h, link=LINK):
    return jax.device_get(predict(h.astype(np.complex64), link, HORIZON))


def gains(seed, count, phase_deg, gain_db):
    level, phase = np.random.default_rng(seed).normal(size=(2, count))
    return 10 ** (gain_db * level / 20) * np.exp(1j * np.deg2rad(phase_deg) * phase)


def differs(found, true, degree):
    """The RMS of the logarithm of their ratio, less a polynomial in its phase."""
    ratio, x = found / true, np.linspace(-1, 1, len(true))
    phase = np.unwrap(np.angle(ratio))
    return np.hypot(np.std(np.log(np.abs(ratio))), np.std(phase - np.polyval(np.polyfit(x, phase, degree), x)))


def candid(result, errors_db):
    return np.all(errors_db < 10 * np.log10(result.expected_nmse) + 10)


def test_an_ideal_radio_shows_no_effect():
    worlds = [World.separated(seed, 2 + seed % 7, user_distance_m=(1e7, 25)[seed % 2]) for seed in range(24)]
    worlds += [*map(World.clustered, range(8)), *map(Road.drawn, range(8))]
    shown = [run(world.episode(LINK, (5, 20, 30)[k % 3], seed=k)[0]).radio.effects for k, world in enumerate(worlds)]
    assert np.mean([not effects for effects in shown]) >= 0.95


@pytest.mark.parametrize(("seed", "phase_deg", "paths"), [(0, 5, 6), (1, 30, 6), (2, 10, 1)])
def test_antenna_gains_are_found_and_predicted(seed, phase_deg, paths):
    (h, future), true = World.separated(seed, paths).episode(LINK), gains(seed, 128, phase_deg, 0.5)
    result = run(h * true[:, None])
    errors = error_db(result.h, future * true[:, None])
    assert result.radio.effects == ("uncalibrated",) and result.paths.active.sum() == paths
    assert errors[7] < -38 and candid(result, errors) and differs(result.radio.antenna_gain[::2], true[::2], 2) < 0.015


@pytest.mark.parametrize("seed", range(2))
def test_a_filter_is_found_and_predicted(seed):
    (h, future), x = World.separated(seed, 6).episode(LINK), np.linspace(-1, 1, 16)
    true = np.exp(0.1 * np.cos(6 * x + seed) - 0.3 * x**4 + 0.4j * x**3)
    result = run(h * true)
    assert result.radio.effects == ("filtered",) and differs(result.radio.filter, true, 1) < 0.01
    assert error_db(result.h, future * true)[7] < -40


@pytest.mark.parametrize(("tones", "factor"), [(slice(4, None), -1), (slice(8, None), 1j), (slice(4, 12), np.exp(2j))])
def test_a_turned_subband_is_a_filter_and_adds_no_path(tones, factor):
    (h, future), true = World.separated(0).episode(LINK), np.ones(16, complex)
    true[tones] = factor
    result = run(h * true)
    assert result.radio.effects == ("filtered",) and result.paths.active.sum() == 4
    assert error_db(result.h, future * true)[7] < -40


@pytest.mark.parametrize("samples", [[3, 7, 8, 12, 15], [2, 5, 11, 13, 14], [0, 1, 2, 3, 4]])
def test_samples_with_swapped_chains_are_left_out(samples):
    h, future = World.separated(0).episode(LINK)
    h[samples] = h[samples][:, :, np.r_[8:16, :8, 16:128]]
    result = run(h)
    assert np.flatnonzero(result.radio.outliers.any(1)).tolist() == samples and error_db(result.h, future)[7] < -38


@pytest.mark.parametrize(("seed", "phase_deg", "delay_s"), [(0, 5, 0), (1, 45, 1e-9), (2, 360, 2e-8), (3, 0, 5e-9)])
def test_unsynchronised_samples_are_brought_into_step(seed, phase_deg, delay_s):
    h, future = World.separated(seed, 6).episode(LINK)
    late = delay_s * np.random.default_rng(seed + 9).normal(size=HISTORY)
    offsets = gains(seed, HISTORY, phase_deg, 0.3)[:, None] * np.exp(-2j * np.pi * np.outer(late, LINK.subcarrier_hz))
    result = run(h * offsets[:, None, None])
    errors = aligned_db(result.h, future)
    assert (
        result.radio.effects == ("unsynchronised" if delay_s else "unsteady",)
        and errors[-1] < -33
        and candid(result, errors)
    )
    assert np.std(np.diff(result.radio.sample_delay_s - late, 2)) < 2e-10


def test_the_prediction_continues_the_last_measured_sample():
    h = World.separated(0, 5, speed=0).channel(LINK, np.arange(HISTORY))
    h = h * gains(0, HISTORY, 360, 1)[:, None, None, None]
    assert error_db(run(noisy(h, 20)).h, h[-1:])[0] < -35


@pytest.mark.parametrize(("sample", "tones"), [(7, slice(3, 9)), (15, slice(0, 5)), (15, slice(None))])
def test_a_burst_is_found_and_left_out(sample, tones):
    (h, future), hit = World.separated(0, 6).episode(LINK), np.zeros((HISTORY, 16), bool)
    hit[sample, tones] = True
    result = run(h + 3 * hit[:, None, None] * gaussian(np.random.default_rng(0), *h.shape))
    np.testing.assert_array_equal(result.radio.outliers, hit)
    assert result.radio.effects == ("jammed",) and error_db(result.h, future)[7] < -42


@pytest.mark.parametrize(
    ("order", "cause"),
    [
        (np.arange(128).reshape(64, 2).T.ravel(), "swapped"),
        (np.random.default_rng(0).permutation(128), "another order"),
    ],
)
def test_a_wrong_order_of_the_elements_gives_free_signatures_and_a_warning(order, cause):
    h, future = World.separated(0).episode(LINK)
    with pytest.warns(ChannelWarning, match=cause):
        result = run(h[:, :, order])
    errors = error_db(result.h, future[:, :, order])
    assert result.paths.free_signatures and np.isinf(result.paths.azimuth_error_deg).all()
    assert errors[-1] < -28 and candid(result, errors)
