"""The one test, the one objective, and the effects of a path."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import HISTORY, HORIZON, World, error_db, gaussian, make_link, noisy, rays_of
from scipy import stats

from wtmp_jax import Paths, predict
from wtmp_jax.channel import synthesize
from wtmp_jax.estimation.history import History
from wtmp_jax.model.paths import PathSet, Physics, Wave
from wtmp_jax.model.terms import Terms
from wtmp_jax.solver.config import CONFIG
from wtmp_jax.solver.layout import Geometry, Layout
from wtmp_jax.solver.statistics import Likelihood, likelihood_ratio

LINK = make_link()


def laid_out(world):
    return Layout.of(jax.jit(History.of)(world.episode(LINK)[0], LINK), Paths(), Geometry())


@pytest.mark.parametrize("unknowns", [1, 2, 8, 32, 256])
@pytest.mark.parametrize("trials", [1, 32, 1e6])
def test_noise_passes_the_threshold_no_more_often_than_stated_and_not_far_less(unknowns, trials):
    threshold, rate = CONFIG.threshold(unknowns, trials), CONFIG.false_alarm / trials
    assert stats.gamma.isf(rate, unknowns) <= threshold * (1 + 1e-9) < 1.3 * stats.gamma.isf(rate, unknowns)


@pytest.mark.parametrize("level", [1e-4, 1, 1e4])
def test_the_false_alarm_rate_does_not_depend_on_the_local_level(level):
    energy = level * np.abs(gaussian(np.random.default_rng(0), 200_000, 1 + CONFIG.reference_cells)) ** 2
    ratio = likelihood_ratio(*(jnp.asarray(x, "float32") for x in (energy[:, 0], energy[:, 1:].sum(1))))
    assert np.mean(np.asarray(ratio) > CONFIG.threshold(1)) == pytest.approx(CONFIG.false_alarm, rel=0.15)


@pytest.mark.filterwarnings("ignore:little can be predicted")
def test_noise_alone_gives_no_path():
    noises = (gaussian(np.random.default_rng(seed), HISTORY, 1, 128, 16).astype(np.complex64) for seed in range(20))
    assert sum(int(predict(h, LINK, HORIZON, "paths").paths.active.sum()) for h in noises) <= 1


def test_a_source_that_heads_into_the_array_stays_faint_and_a_distant_one_falls_as_its_distance():
    sampling, rng, count = laid_out(World.separated(0)).problem.sampling, np.random.default_rng(0), 200
    aperture, slots = sampling.aperture, np.arange(0, 64, 2, dtype=np.float32)

    def amplitudes(**named):
        paths = PathSet.stationary(Terms.full(2, (count,), np.float32, **named), jnp.ones((count, 1), np.complex64))
        physics = Physics(np.True_, np.False_)
        return np.asarray(Wave.of(sampling.at(slots), paths._replace(moves=~paths.moves), physics, True).amplitude)

    sign, speed = rng.choice([-1, 1], count), rng.uniform(0, 2, count)
    stray = amplitudes(
        cosines=rng.uniform(-1.1, 1.1, (count, 2)),
        curvature=sign * aperture.limits[1],
        drift=sign * speed,
        angular_rate=rng.normal(0, 0.01, (count, 2)),
    )
    assert stray.min() >= 0 and 2 < stray.max() <= 3

    gap = 200 - speed[None, None] * slots[:, None, None]  # in wavelengths, straight ahead of the array
    distance = np.sqrt(gap**2 + np.sum(np.asarray(aperture.points) ** 2, 1)[None, :, None])
    np.testing.assert_allclose(amplitudes(curvature=1 / 200, drift=speed), 200 / distance, rtol=1e-4)


def test_paths_that_span_34_db_are_all_found():
    h, future = World.separated(0, 12, gain=0.7 ** np.arange(12)).episode(LINK, 40)
    result = predict(h, LINK, HORIZON, "paths")
    assert result.paths.active.sum() == 12 and error_db(result.h, future).max() < -40


def test_of_two_fits_that_leave_the_same_residual_the_one_with_more_strong_paths_costs_more():
    layout = laid_out(World.separated(0, 4, gain=np.array([1, 0.05, 0.05, 0.05])))
    gains = jnp.zeros_like(layout.empty.table.gains)

    @jax.jit
    def objective(amplitudes):
        table = layout.empty.table.but(active=np.arange(len(gains)) < 4, gains=gains.at[:4, 0].set(amplitudes))
        return layout.problem.objective(layout.empty._replace(table=table))

    lone, even = (objective(np.array(x, np.complex64)) for x in ([1, 0.05, 0.05, 0.05], [0.5] * 4))
    assert even - lone == pytest.approx(3 * np.log(0.5**8 / 0.05**6), rel=1e-3)


def test_an_effect_that_is_given_by_name_is_simulated_as_its_formula_says_and_then_fitted():
    world = World.separated(0)
    values = np.array([[-1, 0.6, np.log(30), np.log(0.01)], *3 * [[-1, 2, np.log(20), np.log(0.01)]]], np.float32)
    rays = dataclasses.replace(rays_of(world), effects={"visibility": values})
    h, y = np.asarray(synthesize(rays, LINK, np.arange(HISTORY + HORIZON))), LINK.bs_positions[:, 1]
    first = world.scaled([1, 0, 0, 0]).channel(LINK, np.arange(HISTORY + HORIZON))
    lost = 1 - np.exp(-0.3 * np.logaddexp(0, ((y - y.min()) / np.ptp(y) - 0.6) / 0.01))
    assert error_db(h, world.channel(LINK, np.arange(HISTORY + HORIZON)) - first * lost[:, None]).max() < -60
    result = predict(noisy(h[:HISTORY], 20), LINK, HORIZON, "paths")
    assert np.sort(result.paths.visible_share[result.paths.active]) == pytest.approx([0.61, 1, 1, 1], abs=0.02)
    assert error_db(result.h, h[HISTORY:]).max() < -35


def test_rates_that_lean_to_one_side_show_whatever_their_errors_are():
    rng = np.random.default_rng(0)
    beats, ones = np.float32(30 * rng.standard_cauchy((500, 200))), jnp.ones((500, 200))
    passing = np.where(rng.random(beats.shape) < 0.5, np.float32(-3), beats)
    null, shifted = (Likelihood(jnp.asarray(x), ones).sign(ones > 0) for x in (beats, passing))
    assert np.std(null) == pytest.approx(1, abs=0.1) and abs(np.mean(null)) < 0.15 and np.max(shifted) < -3.5
