"""Small arrays, where the rays of a cluster cannot be told apart."""

import re

import jax
import numpy as np
import pytest
from helpers import HISTORY, World, error_db, make_link

from wtmp_jax import Auto, predict
from wtmp_jax.uncertainty import forecast
from wtmp_jax.uncertainty.clusters import Diffuse, diffuse

pytestmark = pytest.mark.slow

LINK = make_link(4, 4, 24)


def rich(seed, speed=6, snr_db=20):
    return World.clustered(seed, 5, 20, distance_m=np.full(100, 1e6), speed=speed).episode(LINK, snr_db, seed=seed)


# At 20 dB a full fit of paths nearly resolves these rays. The two then tie, and rounding moves a drop by 3 dB.
# A mean of 8 drops differs by 1.5 dB between processors, so that case takes more.
@pytest.mark.parametrize(("speed", "snr_db", "gain_db", "drops"), [(12, 10, 0, 8), (6, 20, -1.5, 48)])
def test_their_statistics_beat_a_fit_of_paths_in_noise_and_know_their_error(speed, snr_db, gain_db, drops):
    ours, theirs, expected = [], [], []
    for seed in range(drops):
        h, future = rich(seed, speed, snr_db)
        result = predict(h, LINK, 4)
        assert result.weights["clusters"].max() > 0.3 and not result.radio.effects
        ours.append(error_db(result.h, future[:4]))
        theirs.append(error_db(predict(h, LINK, 4, "paths").h, future[:4]))
        expected.append(10 * np.log10(result.expected_nmse))
    assert np.mean(theirs) - np.mean(ours) > gain_db
    assert np.abs(np.mean(ours, 0) - np.mean(expected, 0)).max() < 5


@pytest.mark.filterwarnings("ignore:little can be predicted")
def test_a_forecast_that_is_lost_far_ahead_is_seldom_worse_than_zero():
    episodes = (rich(seed, speed=12, snr_db=10) for seed in range(48))
    errors = np.array([error_db(predict(h, LINK, 32).h, future)[8:] for h, future in episodes])
    assert np.mean(errors > 0.5) < 0.02
    assert np.mean(10 ** (errors / 10)) < 0.97  # zero itself would be harmless too


def test_they_can_be_left_out_and_are_where_paths_are_resolved():
    assert not predict(rich(0)[0], LINK, 4, Auto(clusters=False)).weights["clusters"].any()
    h, future = World.separated(0).episode(LINK)
    result = predict(h, LINK, 4)
    assert not result.weights["clusters"].any() and error_db(result.h, future[:4]).max() < -38


@pytest.mark.usefixtures("own_shapes")
def test_an_array_that_can_resolve_the_rays_predicts_below_the_noise():
    link, errors = make_link(8, 4, 24), []
    for seed in range(10):  # rounding moves one drop by up to 7 dB
        h, future = World.clustered(seed, 5, 12, distance_m=np.full(60, 1e6), speed=20).episode(link, 30)
        errors.append(error_db(predict(h, link, 4).h, future[:4]))
    assert np.mean(errors) < -30


@pytest.mark.usefixtures("own_shapes")
def test_they_serve_a_long_history_from_its_newest_samples():
    world = World.clustered(0, 5, 20, distance_m=np.full(100, 1e6), speed=6)
    h, future = world.episode(LINK, 20, samples=32)
    result = predict(h, LINK, 4)
    assert result.weights["clusters"].any() and error_db(result.h, future[:4])[0] < -15


def test_they_lower_for_accelerators_with_a_gradient():
    slope = jax.jit(jax.grad(lambda h: predict(h, LINK, 4, shift_hz=1e6).h.real.sum()))
    text = slope.trace(np.ones((HISTORY, 1, 16, 24), np.complex64)).lower(lowering_platforms=("tpu",)).as_text()
    assert not re.search(r"[<x]f64\b|lapack|callback", text)


def test_real_phase_errors_are_still_found():
    h, future = World.separated(0).episode(LINK, 30)
    gains = np.exp(0.2j * np.random.default_rng(0).standard_normal((16, 1))).astype(h.dtype)
    result = predict(h * gains, LINK, 4)
    assert result.radio.uncalibrated and error_db(result.h, future[:4] * gains).max() < -35


def test_they_stay_finite_with_less_noise_than_single_precision_can_add(monkeypatch):
    given = []
    monkeypatch.setattr(forecast, "diffuse", lambda *arguments: given.append(diffuse(*arguments)) or given[-1])
    episodes = (rich(seed, speed=1, snr_db=90) for seed in range(4))
    errors = [error_db(predict(h, LINK, 4).h, future[:4])[0] for h, future in episodes]
    assert np.max([each.variance[:4] for each in given]) < 0.1 and np.mean(errors) < -50


def test_the_other_methods_stand_in_if_they_fail(monkeypatch):
    def failed(*arguments):
        h, variance = diffuse(*arguments)
        return Diffuse(0 * h, variance + np.inf)

    monkeypatch.setattr(forecast, "diffuse", failed)
    h, future = rich(0, speed=2, snr_db=30)
    result = predict(h, LINK, 4)
    assert not result.weights["clusters"].any() and error_db(result.h, future[:4])[0] < -18
