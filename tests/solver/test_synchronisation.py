import dataclasses

import jax
import numpy as np
import pytest
from helpers import HORIZON, World, aligned_db, error_db, make_link, noisy

from wtmp_jax import Paths, predict
from wtmp_jax.channel import add_noise, scenario
from wtmp_jax.comparison.suites import CSI_4CAST_SCENE
from wtmp_jax.estimation.history import History
from wtmp_jax.solver import restarts
from wtmp_jax.solver.layout import Geometry, Layout
from wtmp_jax.solver.synchronisation import initial_radio

LINK = make_link()


@jax.jit
def guessed(h):
    layout = Layout.of(History.of(h, LINK), Paths(without="filter"), Geometry())
    return initial_radio(layout.problem, layout.empty.radio, True)[1].fits_samples


def misguided(monkeypatch, **offsets):
    def guess(problem, radio, fresh):
        return radio, radio._replace(fitted=np.array([False, False, True]), **offsets)

    monkeypatch.setattr(restarts, "initial_radio", guess)


def fading(seed):
    """Two narrow clusters of six rays, whose Dopplers fill half of the band that the slots span."""
    world, rng = World.clustered(seed, 2, 6), np.random.default_rng(seed)
    angles = {"azimuth_deg": np.repeat([-30.0, 30], 6), "elevation_deg": np.zeros(12), "heading": rng.uniform(0, 3, 12)}
    return dataclasses.replace(world, **angles, distance_m=np.full(12, 1e6), speed=3.5).episode(LINK, seed=seed)[0]


def test_fading_clusters_seldom_pass_for_a_free_clock_and_random_phases_do():
    """Dividing by its own phase makes any one cluster look steady."""
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((24, 16, 1, 1, 1))).astype(np.complex64)
    assert sum(bool(guessed(fading(seed))) for seed in range(40)) <= 3
    assert all(guessed(World.separated(seed).episode(LINK)[0] * phases[seed]) for seed in range(24))


def test_a_wrong_guess_at_a_free_clock_is_taken_back(monkeypatch):
    """A guess that divides by one path's own Doppler leaves a perfect fit, and a forecast with the wrong phase."""
    misguided(monkeypatch, sample_gain=np.exp(2j * np.arange(16)).astype(np.complex64))
    h, future = World.separated(0).episode(LINK)
    result = predict(h, LINK, HORIZON, "paths")
    assert not result.radio.unsynchronised and error_db(result.h, future).max() < -25


@pytest.mark.slow
def test_a_wrong_guess_that_hundreds_of_paths_make_up_for_loses_to_a_search_without_it():
    """The strongest cells of this drop fade so that they pass for a free clock."""
    scene, keys = scenario("paper", columns=64, ue_slants_deg=(0.0,)), jax.random.split(jax.random.key(104))
    channel = scene.channel(scene.draw(keys[0]), np.arange(17))
    result = predict(add_noise(keys[1], channel[:16], 20.0), scene.link(), 1, "paths")
    assert not result.radio.unsynchronised and error_db(result.h, channel[16:])[0] < -25


def fast_cdl_a(seed):
    """The forecast of `auto` one slot ahead, and its error."""
    scene = dataclasses.replace(CSI_4CAST_SCENE, cdl="A", speed_kmh=108, delay_spread_s=300e-9)
    keys = jax.random.split(jax.random.key(seed))
    channel = scene.simulate(keys[0], 17)
    result = predict(add_noise(keys[1], channel[:16], 25), scene.link(), 1)
    return result, error_db(result.h, channel[16:])[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_a_search_without_offsets_may_take_many_more_paths_if_it_fits_clearly_better(seed):
    """A strong cluster that fades fast passes the test for sample offsets, and the fit with them stalls."""
    result, error = fast_cdl_a(seed)
    assert not result.radio.unsynchronised and error < -10


@pytest.mark.slow
def test_a_brief_fit_outlasts_an_idle_round_while_strong_paths_are_missing():
    assert fast_cdl_a(14)[1] < -15


def test_a_guess_that_explains_little_competes_with_a_search_without_it(monkeypatch):
    rng, (h, future) = np.random.default_rng(0), World.separated(0).episode(LINK)
    h, phases = noisy(h, -5), np.exp(2j * np.pi * rng.random(16)).astype(np.complex64)
    free = predict(h * phases[:, None, None, None], LINK, HORIZON, "paths")
    assert free.radio.unsynchronised and aligned_db(free.h, future)[0] < -20

    misguided(monkeypatch, sample_gain=phases, sample_delay=rng.random(16).astype(np.float32))
    result = predict(h, LINK, HORIZON, "paths")
    assert not result.radio.unsynchronised and error_db(result.h, future)[0] < -20


def test_a_path_for_each_sample_does_not_pass_for_random_phases_in_strong_noise():
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((16, 1, 1, 1))).astype(np.complex64)
    h, _ = World.separated(0, 1).episode(LINK, -3)
    assert predict(h * phases, LINK, HORIZON, "paths").radio.unsynchronised


@pytest.mark.parametrize("seed", range(8))
def test_the_clock_settles_so_that_more_rounds_change_nothing(seed):
    """The samples' timing is fitted a round after the drifts are tied, so each could chase the other."""
    rng, (h, future) = np.random.default_rng(seed), World.separated(seed).episode(LINK, snr_db=40)
    cycles = rng.random((16, 1)) + rng.uniform(-1e-8, 1e-8, (16, 1)) * np.asarray(LINK.subcarrier_hz)
    h = h * np.exp(2j * np.pi * cycles).astype(np.complex64)[:, None, None]
    even, odd = (predict(h, LINK, HORIZON, Paths(max_rounds=rounds)).h for rounds in (20, 21))
    assert aligned_db(even, future).max() < -35
    np.testing.assert_array_equal(even, odd)


@pytest.mark.parametrize("seed", range(6))
def test_one_cluster_that_fades_fast_is_no_free_clock(seed):
    world, rng = World.clustered(seed, 1, 20), np.random.default_rng(seed)
    angles = {"azimuth_deg": rng.normal(20, 0.05, 20), "elevation_deg": np.zeros(20), "heading": rng.uniform(0, 3, 20)}
    assert not guessed(dataclasses.replace(world, **angles, distance_m=np.full(20, 1e6)).episode(LINK, seed=seed)[0])


def test_phase_noise_on_a_lone_path_adds_no_paths():
    walk = np.exp(0.1j * np.cumsum(np.random.default_rng(0).normal(size=(16, 1, 1, 1)), 0)).astype(np.complex64)
    result = predict(World.separated(0, 1).episode(LINK)[0] * walk, LINK, HORIZON, "paths")
    assert result.radio.effects == ("unsteady",) and result.paths.active.sum() == 1
