import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import WAVELENGTH, World, error_db, make_link, quadriga_paths, quadriga_response, rays_of, slope

from wtmp_jax.channel import Rays, Sources, add_noise, synthesize


@pytest.mark.parametrize(("delay_drift", "squint"), [(False, False), (True, False), (True, True)])
def test_the_channel_is_the_sum_of_its_rays(x64, delay_drift, squint):
    world, link, physics = (
        World.separated(0, user_distance_m=8),
        make_link(16),
        {"delay_drift": delay_drift, "squint": squint},
    )
    h = synthesize(rays_of(world), link, np.arange(40), **physics)
    assert h.dtype == np.complex128
    assert error_db(h, world.channel(link, np.arange(40), **physics)).max() < -180


def test_a_moving_user_agrees_with_quadriga_lib():
    scatterers = np.random.default_rng(0).uniform([8, -15, -3], [30, 15, 3], (6, 3))
    user, velocity, slots = np.array([25.0, 4, -1]), np.array([-20.0, 26, 0]), np.arange(0, 48, 4)
    positions, coefficients, delays = quadriga_paths(64, 2, scatterers, user, velocity, slots)
    theirs = quadriga_response(coefficients, delays, 18e6, 11).transpose(3, 0, 1, 2)
    length = np.linalg.norm(scatterers, axis=1) + np.linalg.norm(scatterers - user, axis=1)
    rays = Rays.from_scatterers(scatterers, user, velocity, np.exp(-2j * np.pi * length / WAVELENGTH))
    link = make_link(bs_positions=positions, subcarrier_hz=np.linspace(0, 18e6, 11))
    assert error_db(synthesize(rays, link, slots, squint=True), theirs).max() < -60


def test_gradients_match_finite_differences(x64):
    rays, link = rays_of(World.separated(1, user_distance_m=10)), make_link(8, tones=3)

    def value(x):
        departure = Sources(
            rays.departure.direction + 1e-2 * x[:12].reshape(4, 3),
            rays.departure.curvature + x[12:16],
            rays.departure.active,
        )
        moved = dataclasses.replace(
            rays, departure=departure, delay_s=rays.delay_s + 1e-7 * x[16:20], velocity=rays.velocity + x[20:]
        )
        return jnp.sum(synthesize(moved, link, np.arange(4)).real ** 3)

    expected = [slope(value, np.zeros(23), step) for step in np.eye(23)]
    np.testing.assert_allclose(jax.grad(value)(jnp.zeros(23)), expected, rtol=1e-5, atol=1e-6)


def test_each_polarisation_and_user_antenna_has_its_own_gain():
    world, single = World.separated(2, paths=1), make_link(4, 1)
    link = make_link(bs_positions=np.repeat(single.bs_positions, 2, 0), bs_polarization=[0, 1] * 4)
    gain = np.array([[[1, 2j], [-3, 4]]], np.complex64)
    h = synthesize(dataclasses.replace(rays_of(world), gain=jnp.asarray(gain)), link, np.arange(3))
    expected = np.repeat(world.channel(single, np.arange(3)), 2, 2) / world.gain * np.tile(gain[0], 4)[:, :, None]
    np.testing.assert_allclose(h, expected, atol=1e-3)


def test_noise_has_the_power_asked_for_and_follows_its_key():
    h = np.full((200, 200), 3e-6, np.complex64)
    first, again, other = (np.asarray(add_noise(jax.random.key(seed), h, 10.0)) for seed in (0, 0, 1))
    assert np.mean(np.abs(first / 3e-6 - 1) ** 2) == pytest.approx(0.1, rel=0.03)
    assert np.array_equal(first, again) and not np.array_equal(first, other)
