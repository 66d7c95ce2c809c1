"""Paths that reach only a rectangle of a panel, and sources as near as the array is long."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import HISTORY, HORIZON, WAVELENGTH, World, error_db, make_link, noisy
from roads import Road

from wtmp_jax import predict

pytestmark = pytest.mark.slow

LINK = make_link(24, 16, 8)
X, Y = ((p - p.min()) / np.ptp(p) for p in LINK.bs_positions.T[1:])


def release_19(width, height):
    distance = np.hypot(23 * np.maximum(X - width, 0), 15 * np.maximum(1 - height - Y, 0))
    return np.exp(-6.5 * distance / distance.max())


def window():
    return 1.0 * ((np.abs(X - 0.45) < 0.3) & (Y < 0.55))


@pytest.mark.parametrize("region", [release_19(0.7, 0.6), window()], ids=["fading", "sharp"])
@pytest.mark.parametrize("distance_m", [30, 0.25])
def test_a_rectangle_is_one_path(region, distance_m):
    world, slots = World.separated(1, distance_m=np.full(4, distance_m)), np.arange(HISTORY + HORIZON)
    first, rest = (world.scaled(on).channel(LINK, slots) for on in ([1, 0, 0, 0], [0, 1, 1, 1]))
    h = first * region[:, None] + rest
    result = predict(noisy(h[:HISTORY], 20), LINK, HORIZON, "paths")
    shares = np.sort(result.paths.visible_share[result.paths.active])
    assert shares == pytest.approx([np.mean(region**2 >= 0.5), 1, 1, 1], abs=0.03)
    assert error_db(result.h, h[HISTORY:])[[0, 7]].max() < -42


def test_a_source_that_moves_may_have_one():
    """The four sources share a delay cell, so one's residual can hide another's region from the test."""
    regions, errors, counts = np.array([release_19(0.6, 0.7), np.ones_like(X), window(), np.ones_like(X)]), [], []
    for seed in range(8):
        road = Road.drawn(seed, user=np.array([3.0, -1, -1]), wall_y=2.0, ground_z=-2.0)
        h, future = replace(road, gain=road.gain[:, None] * regions).episode(LINK, seed=seed)
        result = predict(h, LINK, HORIZON, "paths")
        errors.append(error_db(result.h, future)[[0, 7]])
        counts.append(result.paths.active.sum())
    assert np.all(np.median(errors, 0) < [-42, -33]) and np.sum(np.array(counts) <= 5) >= 6


def test_scatterers_at_one_aperture_are_found_beside_distant_ones():
    link, aperture_m = make_link(), 32 * WAVELENGTH
    for seed in range(4):
        points = World.separated(seed, 6).directions * np.r_[1, 1.2, 1.6, 40, 40, 40][:, None] * aperture_m
        road = Road.drawn(seed, 6, user=np.array([9.0, 0, -6]))
        h, future = replace(road, scatterers=points, gain=road.gain * (np.arange(10) >= 4)).episode(link, seed=seed)
        result = predict(h, link, HORIZON, "paths")
        assert np.sort(result.paths.distance_m[result.paths.active])[:3] / aperture_m == pytest.approx(
            [1, 1.2, 1.6], rel=0.01
        )
        assert result.paths.active.sum() == 6 and error_db(result.h, future)[0] < -42
