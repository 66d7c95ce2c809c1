"""What a study sets in every scenario: spacings, the element pattern, the tilt, the user's antennas and heading."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import WAVELENGTH, direction, error_db
from scipy.spatial.transform import Rotation

from wtmp_jax.channel import scenario
from wtmp_jax.channel.arrays import element_field
from wtmp_jax.cli import main
from wtmp_jax.io import load

NAMES = "paper-los", "cdl-c", "street", "umi"
SMALL = {"columns": 4, "rows": 3, "tones": 2}


def test_a_sector_element_is_65_degrees_wide_and_30_db_down_behind():
    rays = direction(np.array([0, 32.5, 0, 65, 180]), np.array([-10, -10, 22.5, -10, 0]))
    level = direction(np.array([0, 32.5, 0, 65, 180]), np.array([0, 0, 32.5, 0, 0]))
    for toward, tilt_deg, rows in ((level, 0.0, [0, 1, 2, 3, 4]), (rays, 10.0, [0, 2, 4])):
        gain_db = 10 * np.log10(np.sum(element_field(jnp.float32(toward), (45.0,), tilt_deg, True) ** 2, (1, 2)))
        np.testing.assert_allclose(gain_db[np.array(rows)], np.array([0, -3, -3, -12, -30])[rows], atol=1e-3)


def test_a_tilted_element_has_the_field_of_an_upright_one_turned_with_it():
    def basis(u):
        across = np.cross([0, 0, 1], u)
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        return np.stack([np.cross(across, u), across], 1)

    rng, turn = np.random.default_rng(0), Rotation.from_euler("y", 25, degrees=True)
    toward, slants = direction(rng.uniform(-180, 180, 20), rng.uniform(-60, 60, 20)), np.deg2rad([45, -45])
    upright = np.einsum("cp,rcx->rpx", [np.cos(slants), np.sin(slants)], basis(turn.inv().apply(toward)))
    expected = np.einsum("rcx,xy,rpy->rcp", basis(toward), turn.as_matrix(), upright)
    np.testing.assert_allclose(element_field(jnp.float32(toward), (45.0, -45.0), 25.0, False), expected, atol=1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_the_pattern_weighs_each_ray_by_its_direction(name):
    plain, rays = (scenario(name, element_pattern=x, **SMALL).draw(jax.random.key(0)) for x in ("isotropic", "3gpp"))
    azimuth, elevation = np.array([plain.departure.azimuth_deg, plain.departure.elevation_deg])
    expected = (
        np.asarray(plain.gain) * 10 ** (-np.minimum(12 * (azimuth**2 + elevation**2) / 65**2, 30) / 20)[:, None, None]
    )
    np.testing.assert_allclose(rays.gain, expected / np.sqrt(np.mean(np.sum(np.abs(expected) ** 2, 0))), atol=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_a_user_antenna_hears_what_the_one_ahead_of_it_has_heard(name):
    """The user heads along y, and covers the spacing in two slots."""
    speed_kmh = 3.6 * 0.7 * WAVELENGTH / 1e-3
    users = {"ue_slants_deg": (0.0, 90.0), "ue_columns": 2, "ue_spacing": 0.7}
    scene = scenario(name, heading_deg=90, speed_kmh=speed_kmh, **users, **SMALL)
    h = np.asarray(scene.simulate(jax.random.key(0), 5))
    assert h.shape == (5, 4, 12, 2) and error_db(h[2:, :2], h[:3, 2:]).max() < -60 < error_db(h[:, :2], h[:, 2:]).min()


def test_the_flags_reach_the_file(tmp_path):
    flags = "--spacing 0.6 --row-spacing 0.8 --tilt-deg 30 --element-pattern 3gpp --ue-columns 3 --heading-deg 10"
    switches = "--line-of-sight --nonstationary --columns 2 --rows 2 --tones 2 --samples 4"
    main(["simulate", "uma", "-o", str(tmp_path / "a.npz"), *flags.split(), *switches.split()])
    file = load(tmp_path / "a.npz")
    corners = np.array([[0.2 * up, 0.3 * side, 0.4 * up * 0.75**0.5] for side in (-1, 1) for up in (-1, 1)])
    assert file.h.shape == (4, 6, 4, 2)
    np.testing.assert_allclose(file.link.bs_positions, corners * WAVELENGTH, atol=1e-7)


@pytest.mark.parametrize(
    "changes", [{"tilt_deg": 100}, {"row_spacing": 0}, {"ue_spacing": 1}, {"element_pattern": "dipole"}]
)
def test_a_bad_setting_is_named(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        scenario("paper", **changes)
