"""Amplitudes that change in time, in a fit and in the tracker. The channels are those of `helpers`, in NumPy."""

import dataclasses

import numpy as np
import pytest
from helpers import HISTORY, HORIZON, SLOT, World, error_db, gaussian, make_link, noisy

from wtmp_jax import Tracker, fit, predict
from wtmp_jax.solver.config import ingredients

pytestmark = pytest.mark.slow

LINK, SLOTS, DB = make_link(), np.arange(HISTORY + HORIZON), 20 / np.log(10)


def changing(seed, envelope, slots=SLOTS, **changes):
    """The first of four paths has the envelope."""
    world = World.separated(seed, **changes)
    first, rest = (world.scaled(on).channel(LINK, slots) for on in ([1, 0, 0, 0], [0, 1, 1, 1]))
    return first * np.reshape(envelope, (-1, 1, 1, 1)) + rest


def scored(h, history=None):
    """Also the real and the expected error, 1 and 8 slots ahead."""
    result = predict(noisy(h[:HISTORY], 20) if history is None else history, LINK, HORIZON)
    return result, error_db(result.h, h[HISTORY:])[[0, 7]], 10 * np.log10(np.asarray(result.expected_nmse)[[0, 7]])


@pytest.mark.parametrize(
    ("seed", "slot", "before", "after"),
    [(0, 15, 1, 0.1), (1, 14, 1, 0.03), (2, 13, 1, 0.4), (3, 4, 1, 0.2), (4, 12, 0, 1), (5, 14, 0, 4), (6, 15, 0.2, 1)],
)
def test_a_step_in_one_path_is_found_with_its_time_and_size(seed, slot, before, after):
    result, real, expected = scored(changing(seed, np.where(slot > SLOTS, before, after)))
    found = result.paths
    (row,) = np.flatnonzero(found.active & (found.step_db != 0))
    assert found.active.sum() == 4 and not result.radio.effects
    assert real[0] < -40 and real[1] < -25 and np.all(real < expected + 8)
    assert slot - 1 < HISTORY - 1 - found.step_age_s[row] / SLOT < slot
    assert abs(found.gain[row, 0, 0]) == pytest.approx(after / 2, abs=0.01)
    assert found.step_db[row] > 35 if before == 0 else abs(found.step_db[row] - DB * np.log(after / before)) < 1.5


def crowd(seed):
    """Twelve paths of unequal power in three cells of delay, from a slow user. The search needs several passes."""
    world, rng = World.clustered(seed, 12, 1, speed=2.0), np.random.default_rng(seed)
    azimuth_deg, gain = rng.uniform(-20, 20, 12), world.gain * 10 ** rng.uniform(-0.5, 0, 12)
    return dataclasses.replace(world, azimuth_deg=azimuth_deg, delay_s=world.delay_s / 4, gain=gain)


@pytest.mark.parametrize("seed", range(8))
def test_a_ray_that_is_born_among_many_stays_one_path(seed):
    world = crowd(seed)
    weakest = abs(world.gain) == abs(world.gain).min()
    born, rest = (world.scaled(on).channel(LINK, SLOTS) for on in (weakest, ~weakest))
    h = born * (8 + seed % 4 <= SLOTS)[:, None, None, None] + rest
    result, real, _ = scored(h, noisy(h[:HISTORY], 35))
    assert result.paths.active.sum() == 12 and not result.radio.effects and real.max() < -45


def test_paths_that_are_still_missing_do_not_pass_for_a_step_of_the_radio():
    """Its gains would come out as 1, but the fit would have lost its hold on the Dopplers' rates."""
    for seed in range(24):
        assert not fit(crowd(seed).episode(LINK, seed=seed)[0], LINK)._solution.fit.radio.fitted.any()


@pytest.mark.parametrize("seed", range(4))
def test_a_step_in_all_paths_is_that_of_their_common_gain(seed):
    result, real, _ = scored(crowd(seed).channel(LINK, SLOTS) * np.where(SLOTS < 15, 1, 0.5)[:, None, None, None])
    assert result.radio.effects == ("unsteady",) and not np.any(result.paths.step_db) and real.max() < -35


@pytest.mark.parametrize(("seed", "slot"), [(0, 15), (1, 14), (2, 12), (3, 8)])
def test_a_blocker_may_spare_only_a_weak_path(seed, slot):
    world, weak = World.separated(seed, 6), np.arange(6) == 0
    spared, rest = (world.scaled(on).channel(LINK, SLOTS) for on in (weak / 5, ~weak))
    _, real, expected = scored(spared + rest * np.where(slot > SLOTS, 1, 0.2)[:, None, None, None])
    assert real.max() < -22 and np.all(real < expected + 8)


def test_two_samples_show_a_blockage():
    h = changing(0, np.where(SLOTS < 15, 1, 0.1))
    result = predict(noisy(h[14:16], 20), LINK, HORIZON)
    assert result.paths.active.sum() == 4 and error_db(result.h, h[HISTORY:])[0] < -35


def test_without_motion_a_path_is_the_same_at_all_times():
    used = set(ingredients(("motion",), LINK.aperture, HISTORY, False))
    assert "visibility" in used and not used & {"blockage", "fading"}


@pytest.mark.parametrize(
    "envelope",
    [
        np.where(abs(SLOTS - 11) < 3, 0.1, 1),
        np.exp(-2 / (1 + np.exp(10 - SLOTS))),
        np.exp(-np.clip(SLOTS - 8, 0, 4) / 2),
    ],
    ids=["passing", "gradual", "ramp"],
)
def test_a_blockage_may_pass_or_take_its_time(envelope):
    _, real, expected = scored(changing(0, envelope))
    assert real.max() < -30 and np.all(real < expected + 10)


@pytest.mark.parametrize("rate", [0.1, 0.03, -0.05])
def test_a_path_that_fades_or_grows_is_one_path(rate):
    result, real, _ = scored(changing(1, np.exp(-rate * SLOTS)))
    rates = np.asarray(result.paths.fade_db_s[result.paths.active]) * SLOT / DB
    assert len(rates) == 4 and np.count_nonzero(rates) == 1 and rates.sum() == pytest.approx(rate, rel=0.05)
    assert real.max() < -40


def test_a_growing_path_is_not_extrapolated_without_limit():
    h = changing(1, np.exp(0.2 * np.minimum(SLOTS - 15, 0)))
    assert np.mean(abs(predict(noisy(h[:HISTORY], 20), LINK, HORIZON, "paths").h[-1]) ** 2) < (3 + np.e**2) / 4 * 1.05


@pytest.mark.filterwarnings("ignore:little can be predicted")
@pytest.mark.parametrize("after", [0.2, 0.5, 1, 3])
def test_a_ray_that_is_born_in_the_newest_sample_shows_in_the_expected_error(after):
    _, real, expected = scored(changing(2, np.where(SLOTS < 15, 0, after)))
    assert np.all(abs(real - expected) < 6)


def test_a_jammer_on_the_newest_sample_is_left_out_and_that_shows_in_the_expected_error():
    h = changing(3, 1)
    history = noisy(h[:HISTORY], 20)
    history[-1] += 3 * gaussian(np.random.default_rng(0), *history.shape[1:])
    result, real, expected = scored(h, history)
    assert result.radio.outliers[-1].all() and real.max() < -40 and -20 < expected[0] < -10


@pytest.mark.parametrize(("before", "after"), [(1, 0.1), (0, 1), (0, 4)], ids=["blockage", "birth", "strong birth"])
def test_the_tracker_is_back_within_two_samples_and_stays_there(before, after):
    """The fit that knew of the change has it divided out, and so even has the path's whole past."""
    slots, tracker = np.arange(38), Tracker(horizon=1)
    h, steady = (changing(4, envelope, slots) for envelope in (np.where(slots < 18, before, after), after))
    noise = 0.1 * gaussian(np.random.default_rng(0), *h.shape)
    errors = []
    for channel in (h, steady):
        y = (channel + noise).astype(np.complex64)
        state, own = tracker.start(y[:HISTORY], LINK)[0], []
        for slot in range(HISTORY, 37):
            state, result = tracker.step(state, y[slot])
            own.append(error_db(result.h[0], channel[slot + 1]))
        errors.append(np.array(own)[19 - HISTORY :])
    # Two samples fix the next one to 5 times the noise of one, over its 2048 entries.
    least = 10 * np.log10(5 * 0.01 / 2048 / np.mean(abs(h[-1]) ** 2))
    assert errors[0][0] < least + 6 and np.all(errors[0][1:] < np.maximum(errors[1][1:], least) + 6)
    assert result.paths.active.sum() == 4 and not np.any(result.paths.step_db)
