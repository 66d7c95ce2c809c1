import dataclasses

import jax
import numpy as np
import pytest
from helpers import HORIZON, World, aligned_db, error_db, gaussian, make_link, noisy, panel
from roads import Road

from wtmp_jax import predict

pytestmark = pytest.mark.slow

LINK = make_link()
DOUBTFUL = World.clustered(0, 2, 6)  # rays that are not all resolved, and few enough to fit quickly


def varied(seed, samples):
    """Seven kinds of channel, by turns."""
    rng, kind = np.random.default_rng(seed), seed % 7
    worlds = [
        World.separated(seed, 6),
        World.clustered(seed),
        World.clustered(seed, 2, 6, distance_m=np.full(12, 1e6), speed=10),
        World.separated(seed, 3),
        World.separated(seed, 5, user_distance_m=25),
        World.clustered(seed, speed=1),
    ]
    if kind == 6:
        h = gaussian(rng, samples + HORIZON, 1, 128, 16)
        return noisy(h[:samples], 20), h[samples:]
    return worlds[kind].episode(LINK, -3 if kind == 3 else 20, samples, seed)


@pytest.mark.filterwarnings("ignore:little can be predicted")
def test_it_does_no_harm_and_knows_its_error():
    real, expected = [], []
    for seed in range(42):
        h, future = varied(seed, (4, 16, 16)[seed % 3])
        result = predict(h, LINK, HORIZON)
        real.append(error_db(result.h, future))
        expected.append(10 * np.log10(result.expected_nmse))
    real, gap = np.array(real), np.subtract(real, expected)
    # Four samples cannot rule out motion, so there the expected error is rightly higher than that of fixed sources.
    gap = np.where(np.arange(42)[:, None] % 3 == 0, gap, np.abs(gap))
    assert np.mean(real.max(1) <= 0.5) >= 0.95
    assert np.all(np.mean(gap <= 5, 0) >= 0.8), np.mean(gap <= 5, 0)
    assert np.median(real[:, 0]) < -30


@pytest.mark.parametrize("seed", range(4))
def test_it_allows_for_motion_that_the_history_is_too_short_to_show(seed):
    for world in (Road.drawn(seed), World.separated(seed, 5, user_distance_m=25)):
        h, future = world.episode(LINK, 10, 4, seed)
        result = predict(h, LINK, HORIZON)
        assert np.all(error_db(result.h, future) < 10 * np.log10(result.expected_nmse) + 10)


def test_it_allows_for_a_ray_that_vanishes_from_a_street():
    road = Road(np.array([4.0, -1, -1]), np.array([10.0, 28, 0]), np.array([1, 0.5j, -0.5, 0.3]), 0, (), 2, -2)
    result = predict(road.episode(LINK)[0], LINK, HORIZON)
    future = dataclasses.replace(road, gain=road.gain * [1, 1, 1, 0]).episode(LINK)[1]
    assert error_db(result.h, future)[-1] < 10 * np.log10(result.expected_nmse[-1]) + 10 < 0


def test_it_trusts_paths_on_a_sparse_channel():
    h, future = World.separated(0).episode(LINK)
    result = predict(h, LINK, HORIZON)
    assert result.weights["paths"].min() > 0.99 and error_db(result.h, future).max() < -40


def test_without_usable_geometry_paths_have_free_signatures():
    h, future = World.separated(0).episode(LINK)
    result = predict(h, make_link(bs_positions=None), HORIZON)
    too_sparse = jax.eval_shape(lambda: predict(h, make_link(bs_positions=panel(64, 2, 700)), HORIZON))
    assert too_sparse.paths.ambiguity == result.paths.ambiguity
    assert result.paths.free_signatures and result.weights["paths"][-1] > 0.9
    assert error_db(result.h, future)[-1] < -28


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("link", [LINK, make_link(bs_positions=None)], ids=["positions", "none"])
def test_it_predicts_the_shape_when_every_sample_has_a_random_phase(link, seed):
    h, future = World.separated(seed, 2, speed=0).episode(LINK)
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random((16, 1, 1, 1)))
    result = jax.device_get(predict((h * phases).astype(np.complex64), link, HORIZON))
    errors = aligned_db(result.h, future)
    assert (
        result.radio.unsynchronised and errors.max() < -25 and np.all(errors < 10 * np.log10(result.expected_nmse) + 10)
    )


@pytest.mark.parametrize("method", ["hold", "linear", "auto"])
@pytest.mark.filterwarnings("ignore:little can be predicted")
@pytest.mark.usefixtures("own_shapes")
def test_the_smallest_inputs_work(method):
    link = make_link(1, 1, 1)
    h = np.exp(0.3j * np.arange(3)).reshape(3, 1, 1, 1)
    result = predict(h[:2], link, 1, method)
    assert result.ok and error_db(result.h, h[2:]) < 0.5


def test_the_expected_error_of_a_sparse_channel_is_its_mean_error():
    ratios = []
    for seed in range(8):
        h, future = World.separated(seed).episode(LINK, seed=seed)
        result = predict(h, LINK, HORIZON)
        ratios.append(10 ** (error_db(result.h, future)[0] / 10) / result.expected_nmse[0])
    assert 0.3 < np.mean(ratios) < 2


def test_the_hold_out_fit_leaves_out_the_last_sample_that_is_not_jammed():
    h, future = DOUBTFUL.episode(LINK)
    h[-1] += 10 * gaussian(np.random.default_rng(0), *h.shape[1:])
    result = predict(h, LINK, HORIZON)
    assert result.radio.outliers[-1].all() and error_db(result.h, future)[0] < -35
    assert result.weights["paths"][0] > 0.999  # its doubt about that sample raises only the expected error
