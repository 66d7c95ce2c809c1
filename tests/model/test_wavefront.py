import chex
import jax
import numpy as np
import pytest
from helpers import WAVELENGTH, direction, panel

from wtmp_jax.channel import Sources, near_field_region, phase_error, planar_array, polarization_gain, steering


class TestSteering(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_single_precision_holds_the_exact_sphere_at_any_distance(self):
        positions, distance = panel(256, 2), np.array([2.0, 30, 300, 3e4])
        points = direction(np.array([-50, 10, 35, 70]), np.array([5, -30, 12, 0])) * distance[:, None]
        exact = np.exp(-2j * np.pi * (np.linalg.norm(positions[:, None] - points, axis=2) - distance) / WAVELENGTH)
        sources = Sources.from_angles([-50, 10, 35, 70], [5, -30, 12, 0], distance)
        np.testing.assert_allclose(self.variant(steering)(positions, sources, WAVELENGTH), exact, atol=2e-4)


def test_the_papers_array_has_the_printed_region():
    np.testing.assert_allclose(near_field_region(128 * WAVELENGTH, WAVELENGTH, WAVELENGTH), (6.90, 252), rtol=5e-3)


@pytest.mark.parametrize(("wavefront", "end"), [("fresnel", 0), ("plane", 1)])
def test_each_approximation_errs_by_an_eighth_of_pi_at_its_end_of_the_region(x64, wavefront, end):
    distance = near_field_region(128 * WAVELENGTH, 0.0, WAVELENGTH)[end]
    sources = Sources.from_angles(np.arange(0, 90.0), 0, distance)
    assert np.max(phase_error(panel(257, 1), sources, WAVELENGTH, wavefront)) == pytest.approx(np.pi / 8, rel=0.06)


def test_a_panel_counts_rows_fastest():
    np.testing.assert_allclose(planar_array(5, 3, WAVELENGTH / 2), panel(5, 3))


def test_crossed_elements_couple_by_the_cross_polar_ratio():
    gain = polarization_gain(jax.random.uniform(jax.random.key(0), (3, 2, 2)), 7.0, (0.0, 90.0), (0.0,))
    np.testing.assert_allclose(20 * np.log10(np.abs(gain[:, :, 0])), [[0, -7]] * 3, atol=1e-4)
