"""Hundreds of rays in one delay cell."""

import numpy as np
import pytest
from helpers import World, error_db, make_link

from wtmp_jax import predict
from wtmp_jax.solver import restarts
from wtmp_jax.solver.config import CONFIG

pytestmark = pytest.mark.slow

LINK = make_link(64, 2, 16)


@pytest.fixture
def passes(monkeypatch):
    """The heat and the number of paths after each pass."""
    seen, iterated = [], restarts.iterated

    def recorded(*arguments):
        state = iterated(*arguments)
        seen.append((float(state.heat), int(state.fit.table.size)))
        return state

    monkeypatch.setattr(restarts, "iterated", recorded)
    return seen


def crowd(seed, clusters):
    rng, count = np.random.default_rng(seed), 20 * clusters
    places = {"azimuth_deg": rng.uniform(-25, 25, count), "distance_m": np.full(count, 1e6)}
    world = World.clustered(seed, clusters, 20, heading=rng.uniform(0, np.pi, count), delay_s=np.zeros(count), **places)
    return world.episode(LINK, 30, seed=seed)


def test_rays_that_can_be_resolved_are_all_found_without_reheating(passes):
    h, future = crowd(0, 5)
    result = predict(h, LINK, 4, "paths")
    assert abs(result.paths.active.sum() - 100) <= 5 and error_db(result.h, future[:4]).max() < -33
    assert not any(heat for heat, _ in passes)


def test_reheating_happens_once_and_prunes_stand_ins(passes):
    pruned, errors = [], []
    for seed, clusters in (0, 9), (0, 10):
        h, future = crowd(seed, clusters)
        passes.clear()
        errors.append(error_db(predict(h, LINK, 4, "paths").h, future[:4])[0])
        (before,) = (size for heat, size in passes if heat == CONFIG.reheating)
        pruned.append(before - passes[-1][1])
    assert np.mean(pruned) > 5 and np.mean(errors) < -15  # -14 dB without it, and about -20 with it
