"""Draws from the posterior, and the forecast of the common gain."""

import jax
import numpy as np
import pytest
from helpers import HISTORY, HORIZON, SLOT, World, error_db, make_link, noisy

from wtmp_jax import fit, predict

pytestmark = pytest.mark.slow

LINK, AHEAD = make_link(), np.array([1, 8, 32])
KEYS = jax.random.split(jax.random.key(0), 8)
draws = jax.jit(jax.vmap(lambda key, model: model.sample(key, SLOT * AHEAD), (0, None)))


def spread_and_error(h, future):
    """[2, horizon]: the power of the draws about the forecast, and that of the truth."""
    model = fit(h, LINK)
    mean, futures = np.asarray(model.at(SLOT * AHEAD)), np.asarray(draws(KEYS, model))
    assert futures.shape == (len(KEYS), *mean.shape) and futures.dtype == mean.dtype
    return [np.mean(abs(futures - mean) ** 2, (0, 2, 3, 4)), np.mean(abs(future[AHEAD - 1] - mean) ** 2, (1, 2, 3))]


@pytest.mark.parametrize(
    ("world", "snr_db", "within_db"),
    [(World.separated, 0, 1.5), (World.separated, 25, 1.5), (lambda seed: World.clustered(seed, 3, 4), 20, 4)],
)
def test_the_draws_spread_as_far_as_the_truth_lies_from_the_forecast(world, snr_db, within_db):
    both = np.array([spread_and_error(*world(seed).episode(LINK, snr_db, seed=seed)) for seed in range(10)])
    assert np.all(abs(10 * np.log10(np.mean(both[:, 1] / both[:, 0], 0))) < within_db)


def with_phases(seed, walks):
    h, phase = (
        World.separated(seed).channel(LINK, np.arange(HISTORY + HORIZON)),
        np.random.default_rng(seed).normal(size=48),
    )
    h *= np.exp(0.08j * (np.cumsum(phase) if walks else phase))[:, None, None, None]
    return noisy(h[:HISTORY], 20, seed), h[HISTORY:]


@pytest.mark.parametrize("walks", [False, True])
def test_phase_noise_is_in_the_expected_error_and_in_the_draws(walks):
    """The least error is that of one phase about their mean, or of n steps and a slope from 15."""
    episodes, steps = [with_phases(seed, walks) for seed in range(16)], np.arange(1, 9)
    results = [predict(h, LINK, HORIZON) for h, _ in episodes]
    assert all(result.radio.effects == ("unsteady",) for result in results)
    real = np.mean([10 ** (error_db(x.h, future)[:8] / 10) for x, (_, future) in zip(results, episodes, strict=True)])
    expected = np.mean([x.expected_nmse[:8] for x in results])
    least = 0.08**2 * np.mean(steps + steps**2 / 15 if walks else 1 + 1 / 16 + (steps + 7.5) ** 2 / 340)
    assert real < 1.6 * least and 0.5 < real / expected < 1.6
    spread, error = np.mean([spread_and_error(*episode) for episode in episodes], 0)
    assert 0.5 < error[0] / spread[0] < 2


@pytest.mark.parametrize(("slot", "gain"), [(15, 2), (14, 0.5), (8, 3), (2, 0.7)])
def test_a_step_of_the_common_gain_is_continued(slot, gain):
    h = (
        World.separated(0, 6).channel(LINK, np.arange(48))
        * np.where(np.arange(48) < slot, 1, gain)[:, None, None, None]
    )
    result = predict(noisy(h[:HISTORY], 20), LINK, HORIZON)
    real = error_db(result.h, h[HISTORY:])
    assert result.radio.effects == ("unsteady",) and result.paths.active.sum() == 6
    assert real[:8].max() < -40 and abs(real[0] - 10 * np.log10(result.expected_nmse[0])) < 8


@pytest.mark.usefixtures("own_shapes")
def test_two_samples_are_enough_for_a_sparse_channel():
    h, future = World.separated(0, speed=5).episode(LINK, 20, samples=2)
    result = predict(h, LINK, HORIZON)
    assert error_db(result.h, future)[0] < -35 and result.expected_nmse[0] < 1e-3
