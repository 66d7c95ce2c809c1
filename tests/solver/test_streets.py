"""Sources that move and paths that are partly hidden, through `fit`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import HISTORY, HORIZON, SLOT, World, error_db, gaussian, make_link, noisy, slope
from roads import Road

from wtmp_jax import Paths, fit
from wtmp_jax.channel import add_noise, scenario
from wtmp_jax.estimation import prediction_bound

pytestmark = pytest.mark.slow

SCENE = scenario("street", tones=25, tone_spacing_hz=720e3)
LINK = SCENE.link()
AHEAD_S = SLOT * np.arange(1, HORIZON + 1)


def rows_of(found, points):
    return np.argmin(np.linalg.norm(np.nan_to_num(found.position_m, nan=1e6)[None] - points[:, None], axis=2), 1)


def test_streets_are_predicted_within_6_db_of_the_bound():
    errors, bounds, counts = [], [], []
    for key in jax.random.split(jax.random.key(0), 8):
        rays = SCENE.draw(key)
        clean = SCENE.channel(rays, np.arange(HISTORY + HORIZON))
        model = fit(add_noise(jax.random.fold_in(key, 9), clean[:HISTORY], 20), LINK)
        errors.append(10 ** (error_db(model.at(AHEAD_S), np.asarray(clean[HISTORY:])) / 10))
        bounds.append(prediction_bound(rays, LINK, HISTORY, 0.01, HORIZON))
        counts.append(model.paths.active.sum())
    assert np.all(np.mean(errors, 0) < 4 * np.mean(bounds, 0)) and np.mean(np.abs(np.array(counts) - 10) <= 1) > 0.8


def test_the_data_decide_path_by_path_and_the_velocities_are_within_their_errors():
    scores = []
    for seed in range(6):
        road = Road.drawn(seed, scatterers=2, braking=6.0 * (seed % 2))
        h, future = road.episode(LINK, seed=seed)
        model, now = fit(h, LINK), (HISTORY - 1) * SLOT
        found, points = jax.device_get(model.paths), road.sources(now)[0]
        rows, velocity = rows_of(found, points), (points - road.sources(0)[0]) / now
        assert found.active.sum() in (6, 7) and found.moving[rows].tolist() == [True] * 4 + [False] * 2
        assert (
            error_db(model.at(AHEAD_S), future)[7] < -35 and np.linalg.norm(found.position_m[rows[0]] - points[0]) < 0.5
        )
        if found.active.sum() == 6:  # the halves of a split path are no estimate of it
            scores.append(((found.velocity_m_s[rows] - velocity) / found.velocity_error_m_s[rows])[:4])
    assert found.spreading and len(scores) >= 5 and 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.7


@pytest.mark.parametrize("seed", range(3))
def test_the_part_of_the_array_that_sees_a_path_is_found(seed):
    road, y = (
        Road.drawn(seed, scatterers=2, box=((8, -14, -7), (20, 6, 0)), velocity=np.array([1e-6, 0, 0])),
        LINK.bs_positions[:, 1],
    )
    gain = np.outer(road.gain, np.ones(len(y)))
    gain[4] *= y < 0.1
    h, future = dataclasses.replace(road, gain=gain).episode(LINK, seed=seed)
    model = fit(h, LINK)
    found = jax.device_get(model.paths)
    row = rows_of(found, road.sources(0)[0])[4]
    assert found.active.sum() in (6, 7) and np.flatnonzero(found.visible_share < 1).tolist() == [row]
    np.testing.assert_allclose(
        [*found.visible_span_m[row], *found.visible_axis[row]], [y.min(), 0.1, 0, 1, 0], atol=0.01
    )
    assert error_db(model.at(AHEAD_S), future)[-1] < -40


def test_the_model_gives_any_time_and_any_tone():
    road = Road.drawn(0)
    model, slots, tones = (
        fit(road.episode(LINK, 30)[0], LINK),
        np.array([-15, -3.25, 0, 0.5, 4]),
        np.array([-1e5, 3e6, 2e7]),
    )
    for given in (tones, tones + LINK.carrier_hz):
        assert error_db(model.at(slots * SLOT, given), road.channel(LINK, HISTORY - 1 + slots, tones)).max() < -40
    assert model.at(0).shape == (1, 1, 512, 25) and model.ok
    with pytest.raises(ValueError, match="ahead_s"):
        model.at([[0.0]])


def test_gradients_by_the_history_and_the_link_match_finite_differences(x64):
    link, rng = make_link(24, 4, 5), np.random.default_rng(0)
    road = Road(np.array([1.5, -0.3, -0.2]), np.array([4.0, 9, 0]), np.array([1, 0, 0.6j, 0]), wall_y=0.5)
    clean = road.channel(link, np.arange(10))

    def loss(given):
        h, positions, carrier, tones, slot = given
        edited = dataclasses.replace(link, bs_positions=positions, carrier_hz=carrier, subcarrier_hz=tones, slot_s=slot)
        model = fit(h, edited, method=Paths(max_paths=32, without="signatures"))
        return jnp.sum((model.at(SLOT * np.arange(1, 3), link.subcarrier_hz) * clean[8:].conj()).imag), model.paths

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))
    for h, moving in ((clean[:8], 2), (World.separated(0, 2).channel(link, np.arange(8)), 0)):
        given = [noisy(h, 30).astype(complex), link.bs_positions, link.carrier_hz, link.subcarrier_hz, link.slot_s]
        (_, found), gradient = both(given)
        assert (found.moving.sum(), found.active.sum()) == (moving, 2)
        steps = [gaussian(rng, *h.shape), 1e-3 * rng.normal(size=(96, 3)), 1e10, 1e5 * rng.normal(size=5), 1e-4]
        for k, step in enumerate(steps):

            def by_one(x, k=k, given=given):
                return both([*given[:k], np.asarray(x), *given[k + 1 :]])[0][0]

            expected = slope(by_one, given[k], step, 1e-4)
            assert np.sum(np.asarray(gradient[k]) * step).real == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("nudge", range(6))
def test_a_user_beside_its_ground_image_is_not_taken_for_blocked(nudge):
    """Their beat passes for a blockage early in the fit. Whether that lasts depends on the last bits of the data."""
    key = jax.random.split(jax.random.key(0), 8)[5]
    clean = SCENE.channel(SCENE.draw(key), np.arange(HISTORY + HORIZON))
    h = add_noise(jax.random.key(nudge), add_noise(jax.random.fold_in(key, 9), clean[:HISTORY], 20), 80)
    model = fit(h, LINK)
    assert not model.paths.step_db[model.paths.active].any()
    assert error_db(model.at(AHEAD_S), np.asarray(clean[HISTORY:]))[-1] < -20
