import dataclasses

import jax
import numpy as np
import pytest
from helpers import HISTORY, HORIZON, SLOT, WAVELENGTH, World, error_db, gaussian, make_link, noisy, rays_of
from roads import Road

from wtmp_jax import Pilots, Tracker, fit, predict
from wtmp_jax.estimation import parameter_bound, prediction_bound
from wtmp_jax.predictors.base import Request
from wtmp_jax.predictors.tracker import stepped

LINK = make_link()


def run(h, link=LINK):
    return jax.device_get(predict(h, link, HORIZON, "paths"))


def matched(found, world):
    """The row of each true path."""
    gap = np.abs(found.sources.direction[None, :, 1] - world.directions[:, 1:2])
    return np.where(found.active, gap, np.inf).argmin(1)


def above_the_bound_db(world, link, snr_db):
    """Over 50 draws of the noise: of direction cosine, curvature, and the prediction 1 and 32 slots ahead."""
    clean, squares = world.channel(link, np.arange(HISTORY + HORIZON)), []
    for seed in range(50):
        result = run(noisy(clean[:HISTORY], snr_db, seed), link)
        rows, sources = matched(result.paths, world), result.paths.sources
        cosine = sources.direction[rows, 1] - world.directions[:, 1]
        curvature = sources.curvature[rows] - 1 / world.distance_m
        predicted = 10 ** (error_db(result.h[[0, -1]], clean[[HISTORY, -1]]) / 10)
        squares.append([np.mean(cosine**2), np.mean(curvature**2), *predicted])
    setting = rays_of(world), link, HISTORY, 10 ** (-snr_db / 10)
    bound, ahead = parameter_bound(*setting), prediction_bound(*setting, HORIZON)
    least = np.array([bound.direction[:, 1].mean(), bound.curvature.mean(), ahead[0], ahead[-1]])
    return 10 * np.log10(np.mean(squares, 0) / least)


@pytest.mark.parametrize("snr_db", [10, 20, 30])
def test_errors_are_within_3_db_of_the_bound(snr_db):
    link = make_link(256, 2, subcarrier_hz=(np.arange(25) - 12) * 720e3)  # shares its programs with the streets
    world = World.separated(0, distance_m=np.array([12.0, 20, 31, 44]))
    assert np.all(np.abs(above_the_bound_db(world, link, snr_db)) < 3)


def test_a_doppler_too_noisy_to_dealias_doubles_the_error_far_ahead():
    """The bound ties the delay drift to the Doppler. Fitted by itself, it adds as much error again."""
    *near, far = above_the_bound_db(World.separated(0), LINK, 10)
    assert np.all(np.abs(near) < 3) and far == pytest.approx(3, abs=1)


def test_the_paths_are_reported_within_their_standard_errors():
    scores = []
    for seed in range(8):
        world = World.separated(seed)
        found = run(world.episode(LINK, 30, seed=seed)[0]).paths
        rows, now = matched(found, world), (HISTORY - 1) * SLOT
        assert found.active.sum() == 4 and found.dealiased[rows].all() and not found.doppler_drift
        delay_s = world.delay_s - world.doppler_hz * now / LINK.carrier_hz
        gain = world.gain * np.exp(2j * np.pi * world.doppler_hz * now)
        pairs = [
            (found.azimuth_deg, world.azimuth_deg, found.azimuth_error_deg),
            (found.elevation_deg, world.elevation_deg, found.elevation_error_deg),
            (found.distance_m, world.distance_m, found.distance_error_m),
            (found.delay_s, delay_s, found.delay_error_s),
            (found.doppler_hz, world.doppler_hz, found.doppler_error_hz),
            (found.gain[:, 0, 0], gain, found.gain_error[:, 0, 0]),
        ]
        scores.append([np.abs(np.asarray(value)[rows] - truth) / error[rows] for value, truth, error in pairs])
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scores), (0, 2))), 1.1, atol=0.6)
    assert "front from back" in found.ambiguity


def test_a_far_field_distance_shows_as_unknown():
    found = run(World.separated(0, distance_m=np.full(4, 1e6)).episode(LINK)[0]).paths
    assert np.isinf(found.distance_m[found.active]).all() and np.isinf(found.distance_error_m[found.active]).all()


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("squint", [False, True])
@pytest.mark.parametrize("delay_drift", [False, True])
def test_the_physics_is_learned_from_the_data(moving, squint, delay_drift):
    world = World.separated(2, user_distance_m=40 if moving else 1e7)
    h, future = world.episode(LINK, 30, squint=squint, delay_drift=delay_drift)
    result = run(h)
    found = result.paths
    assert (found.doppler_drift, found.squint, found.delay_drift, found.active.sum()) == (
        moving,
        squint,
        delay_drift,
        4,
    )
    bound = prediction_bound(rays_of(world), LINK, HISTORY, 1e-3, HORIZON, doppler_rate=moving)
    assert error_db(result.h, future)[7] < 10 * np.log10(bound[7]) + 5  # one draw; 1 in 100 is further off
    rate = -((world.speed * np.sin(world.heading)) ** 2) / world.user_distance_m / WAVELENGTH
    np.testing.assert_allclose(found.doppler_rate_hz_s[matched(found, world)], rate, atol=150)


def test_clusters_of_unresolved_rays_are_predicted():
    errors = []
    for seed in range(6):
        h, future = World.clustered(seed).episode(LINK)
        result = run(h)
        errors.append(error_db(result.h, future)[[0, -1]])
        assert not result.paths.doppler_drift  # rays that beat must not pass for a changing Doppler
    assert np.all(np.mean(errors, 0) < [-33, -18])


@pytest.mark.parametrize("snr_db", [-10, 200])
def test_extremes_of_noise(snr_db):
    h, future = World.separated(3).episode(LINK, snr_db)
    result = run(h)
    assert result.paths.active.sum() == 4 and error_db(result.h, future)[0] < max(-snr_db - 28, -65)


@pytest.mark.usefixtures("own_shapes")
def test_an_irregular_dual_polarised_array_and_two_user_antennas_share_the_paths():
    rng, world = np.random.default_rng(0), World.separated(4, 3)
    sites = rng.uniform(-1, 1, (24, 3)) * [1, 4, 2] * WAVELENGTH
    link = make_link(tones=6, bs_positions=np.tile(sites, (2, 1)), bs_polarization=np.repeat([0, 1], 24))
    single, slots = make_link(tones=6, bs_positions=sites), np.arange(HISTORY + HORIZON)
    h = np.block(
        [[[dataclasses.replace(world, gain=gaussian(rng, 3)).channel(single, slots)] for _ in "vh"] for _ in "ab"]
    )
    result = run(noisy(h[:HISTORY], 20), link)
    assert result.paths.active.sum() == 3 and result.paths.gain.shape[1:] == (2, 2) and not result.paths.ambiguity
    assert error_db(result.h, h[HISTORY:])[-1] < -28


@pytest.mark.usefixtures("own_shapes")
def test_a_line_cannot_fix_elevation():
    link = make_link(32, 1)  # shares its programs with the calibration
    found = fit(World.separated(0, 2).episode(link, 25)[0], link).paths
    assert np.isinf(found.elevation_error_deg[:2]).all() and "cone" in found.ambiguity


class TestTracker:
    tracker = Tracker(HORIZON)

    def follow(self, state, samples):
        results = []
        for sample in samples:
            if np.isfinite(sample).all():
                state, result = self.tracker.step(state, sample)
            else:  # past the check for a NaN, which a scan cannot make either
                state, result = stepped(self.tracker, state, sample, Pilots(), Request(HORIZON))
            results.append(result)
        return jax.tree.map(lambda *parts: np.stack(parts), *results)

    @pytest.mark.example
    def test_the_manuals_scan_follows_as_single_steps_do(self):
        h = noisy(World.separated(5, 6).channel(LINK, np.arange(HISTORY + 8 + HISTORY + 2)), 20)
        h[HISTORY + 8, 0, 0, 0] = np.nan
        state = self.tracker.start(h[:HISTORY], LINK)[0]
        scanned, single = jax.lax.scan(self.tracker.step, state, h[HISTORY:])[1], self.follow(state, h[HISTORY:])
        assert np.flatnonzero(~scanned.ok).tolist() == np.flatnonzero(~single.ok).tolist() == [*range(8, 8 + HISTORY)]
        assert error_db(np.asarray(scanned.h)[single.ok], single.h[single.ok]).max() < -40

    def test_it_stays_within_3_db_of_fitting_afresh_for_100_slots(self):
        clean = World.separated(5, 6, user_distance_m=20).channel(LINK, np.arange(HISTORY + 100 + HORIZON), squint=True)
        h = noisy(clean[: HISTORY + 100], 20)
        tracked = self.follow(self.tracker.start(h[:HISTORY], LINK)[0], h[HISTORY:]).h
        errors = []
        for step in range(100):
            end = HISTORY + step + 1
            errors.append(
                [error_db(x, clean[end : end + HORIZON]) for x in (tracked[step], run(h[end - HISTORY : end]).h)]
            )
        ours, afresh = 10 * np.log10(np.mean(10 ** (np.array(errors) / 10), 0))
        assert np.all(ours < afresh + 3) and ours[0] < -45

    def test_it_follows_sources_that_move(self):
        road = Road(np.array([4.0, -1, -1]), np.array([5.0, 14, 0]), np.array([1, 0.5j, -0.5, 0.4]), 0, (), 2, -2)
        clean = road.channel(LINK, np.arange(HISTORY + 100 + 4))
        h = noisy(clean[:-4], 20)
        result = self.follow(self.tracker.start(h[:HISTORY], LINK)[0], h[HISTORY:])
        assert np.mean(error_db(result.h[:, 3], clean[HISTORY + 4 :])) < -35
        assert np.median(np.sum(result.paths.moving, 1)) == np.median(np.sum(result.paths.active, 1)) == 4

    def test_paths_appear_and_die_and_a_bad_sample_is_survived(self):
        world, slots = World.separated(6), np.arange(HISTORY + 101)
        gains = [[1, 1, 1, 0]] * 30 + [[1, 1, 1, 1]] * 30 + [[0, 0, 1, 1]] * 57
        clean = np.concatenate([world.scaled(g).channel(LINK, [t]) for t, g in zip(slots, gains, strict=True)])
        h = noisy(clean[:-1], 20)
        h[HISTORY + 72, 0, 0, 0] = np.nan
        result = self.follow(self.tracker.start(h[:HISTORY], LINK)[0], h[HISTORY:])
        assert np.sum(result.paths.active, 1)[np.array([10, 42, 70, 99])].tolist() == [3, 4, 2, 2]
        assert not result.paths.spreading[70], "a sudden change must leave no false effect behind"
        assert np.flatnonzero(~result.ok).tolist() == list(range(72, 72 + HISTORY))
        assert error_db(result.h[-1, 0], clean[-1]) < -45


def test_a_tracker_refuses_a_lone_nan_and_takes_a_lost_sample():
    (h, future), tracker = World.separated(0).episode(LINK), Tracker(HORIZON)
    state, sample = tracker.start(h, LINK)[0], future[0].astype(np.complex64)
    assert tracker.step(state, np.nan * sample)[1].ok
    sample[0, 5, 2] = np.nan
    with pytest.raises(ValueError, match=r"NaN at index \[0, 5, 2\]"):
        tracker.step(state, sample)


@pytest.mark.parametrize("seed", range(3))
def test_rounding_errors_do_not_become_paths(seed):
    world = World.separated(seed, 7)
    h = world.scaled(0.5 ** np.arange(7)).channel(LINK, np.arange(HISTORY + HORIZON))
    rough = h * np.exp(1e-4j * np.random.default_rng(seed).standard_normal((len(h), 1, 1, 1)))  # as from float32 phases
    for history in (h, rough):
        result = run(history[:HISTORY].astype(np.complex64))
        assert 7 <= result.paths.active.sum() <= 8 and error_db(result.h, h[HISTORY:]).max() < -50
