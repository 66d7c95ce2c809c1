import numpy as np
import pytest
from helpers import SLOT, WAVELENGTH, World, make_link, rays_of

from wtmp_jax.estimation import parameter_bound, prediction_bound

SAMPLES, ANTENNAS, TONES, NOISE = 12, 32, 9, 0.1
ENTRIES = SAMPLES * ANTENNAS * TONES


def one_broadside_ray():
    world = World.separated(0, 1, azimuth_deg=np.zeros(1), elevation_deg=np.zeros(1), distance_m=np.full(1, 1e5))
    return rays_of(world), make_link(ANTENNAS, 1, TONES)


def tone_bound(count):
    """For the frequency of one tone in cycles per sample (Rife and Boorstyn, 1974)."""
    return 6 * NOISE / ((2 * np.pi) ** 2 * ENTRIES * (count**2 - 1))


def test_one_ray_has_the_closed_form_bounds(x64):
    rays, link = one_broadside_ray()
    bound = parameter_bound(rays, link, SAMPLES, NOISE)
    bend = np.var(np.pi * link.bs_positions[:, 1] ** 2 / WAVELENGTH)
    assert bound.direction[0, 1] == pytest.approx(tone_bound(ANTENNAS) / 0.5**2, rel=1e-3)
    assert bound.curvature[0] == pytest.approx(NOISE / (2 * ENTRIES * bend), rel=1e-3)
    assert bound.delay_s[0] * 1.1e6**2 == pytest.approx(tone_bound(TONES), rel=1e-3)
    assert bound.doppler_hz[0] * SLOT**2 == pytest.approx(tone_bound(SAMPLES), rel=1e-3)
    assert np.isinf(bound.direction[0, 2])  # a horizontal line sees no elevation


def test_the_prediction_bound_of_one_ray(x64):
    ahead = (SAMPLES - 1) / 2 + np.arange(1, 9)
    expected = NOISE / ENTRIES * (1 + 3 / 2) + (2 * np.pi * ahead) ** 2 * tone_bound(
        SAMPLES
    )  # gain; angle, range, delay
    np.testing.assert_allclose(prediction_bound(*one_broadside_ray(), SAMPLES, NOISE, 8), expected, rtol=1e-3)
