"""The test of the element order, on plane waves in plain NumPy."""

import numpy as np
import pytest
from helpers import gaussian, make_link, noisy

from wtmp_jax import Pilots
from wtmp_jax.estimation import PolarGrid
from wtmp_jax.estimation.order import misorder


def waves(seed, rays, columns=16, rows=1, doppler=0.5):
    rng = np.random.default_rng(seed)
    phase, speed, along, up, delay = rng.uniform(-1, 1, (5, rays, 1, 1, 1, 1))
    t, y, z, f = np.indices((16, columns, rows, 24), sparse=True)
    cycles = phase + doppler * speed * t + along * y / 2 + up * np.sqrt(1 - along**2) * z / 2 - (1 + delay) * f / 16
    return noisy(np.exp(2j * np.pi * cycles).sum(0).reshape(16, 1, -1, 24), 20, seed)


def causes(channels, columns=16, rows=1):
    link = make_link(columns, rows, 24)
    return np.array([misorder(h.astype(np.complex64), link, Pilots(), PolarGrid()) for h in channels])


@pytest.mark.parametrize(("rays", "doppler"), [(12, 0.5), (12, 0), (40, 0.5)])
def test_a_right_order_is_doubted_in_under_a_percent_of_rich_channels(rays, doppler):
    assert np.mean(causes(waves(seed, rays, doppler=doppler) for seed in range(200)) != 0) < 0.01


def test_noise_says_nothing_against_the_order():
    assert not causes((gaussian(np.random.default_rng(k), 16, 1, 64, 24) for k in range(30)), 16, 4).any()


@pytest.mark.parametrize("rays", [1, 3, 12])
def test_shuffled_elements_and_random_phases_are_noticed(rays):
    rng = np.random.default_rng(0)
    shuffled = [waves(seed, rays)[:, :, rng.permutation(16)] for seed in range(30)]
    turned = [waves(seed, rays) * np.exp(2j * np.pi * rng.random((16, 1))) for seed in range(30)]
    assert np.mean(causes(shuffled + turned) == 2) >= 0.9


def test_swapped_rows_and_columns_are_noticed_in_most_channels():
    swapped = np.arange(64).reshape(16, 4).T.ravel()
    assert not causes((waves(seed, 12, 16, 4) for seed in range(30)), 16, 4).any()
    assert np.mean(causes((waves(seed, 12, 16, 4)[:, :, swapped] for seed in range(30)), 16, 4) == 1) > 0.5
