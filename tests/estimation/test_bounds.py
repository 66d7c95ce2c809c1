import jax
import numpy as np
import pytest
from helpers import LIGHT_SPEED, SLOT, WAVELENGTH, World, make_link, rays_of

from wtmp_jax.channel import scenario
from wtmp_jax.estimation import parameter_bound, prediction_bound, velocity_bound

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


def test_the_bounds_on_a_street_are_those_of_its_numerical_fisher_matrix(x64):
    """Each source has an unknown position, velocity, gain and Doppler rate. Its delay and Doppler are free too."""
    scene = scenario(
        "street", columns=48, rows=6, tones=6, bounces=0, user_m=(9, 2), mast_m=4, squint=False, spreading=False
    )
    rays, link = scene.draw(jax.random.key(0), dtype=complex), scene.link()
    points, wavelength = rays.departure.direction * rays.departure.distance_m[:, None], link.wavelength_m
    truth = np.c_[points, rays.source_velocity_m_s, np.zeros((2, 4))]

    def channel(unknowns, slots):
        t, total = np.asarray(slots)[:, None] * SLOT, 0
        for row, gain, delay in zip(unknowns, np.asarray(rays.gain).ravel(), np.asarray(rays.delay_s), strict=True):
            source, (level, phase, late, rate) = row[:3] + t * row[3:6], row[6:]
            distance, centre = (
                np.linalg.norm(source[:, None] - link.bs_positions, axis=2),
                np.linalg.norm(source, axis=1),
            )
            tilt = delay + 1e-7 * late + (centre - np.linalg.norm(row[:3]))[:, None, None] / LIGHT_SPEED
            cycles = ((distance - np.linalg.norm(row[:3])) / wavelength + 1e3 * rate * t**2)[
                ..., None
            ] + tilt * link.subcarrier_hz
            total = total + gain * np.exp(level + 1j * phase - 2j * np.pi * cycles)
        return total

    def jacobian(slots):
        steps = 1e-5 * np.eye(truth.size).reshape(-1, *truth.shape)
        return np.stack([(channel(truth + s, slots) - channel(truth - s, slots)).ravel() / 2e-5 for s in steps], 1)

    past, future = jacobian(np.arange(SAMPLES)), jacobian([SAMPLES + 7])
    covariance = np.linalg.inv(2 / NOISE * (past.conj().T @ past).real)
    least = np.trace(covariance @ (future.conj().T @ future).real) / np.sum(np.abs(channel(truth, [SAMPLES + 7])) ** 2)
    assert prediction_bound(rays, link, SAMPLES, NOISE, 8)[-1] == pytest.approx(least, rel=0.05)
    np.testing.assert_allclose(
        velocity_bound(rays, link, SAMPLES, NOISE), np.diag(covariance).reshape(2, -1)[:, 3:6], rtol=0.1
    )
