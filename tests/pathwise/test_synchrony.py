import dataclasses

import jax
import numpy as np
from helpers import World, make_link

from wtmp_jax.estimation.history import History
from wtmp_jax.pathwise.observed import Observed
from wtmp_jax.pathwise.state import Hardware
from wtmp_jax.pathwise.synchrony import synchronised

LINK = make_link()


@jax.jit
def guessed(h):
    task = Observed.of(History.of(h, LINK), False).task
    return synchronised(task.measured.data, task.sampling, task.band, Hardware.ideal(task.sampling)).effects.samples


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
