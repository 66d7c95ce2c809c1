import numpy as np
import pytest
from helpers import CARRIER, make_link, panel
from scipy.spatial.transform import Rotation


@pytest.mark.parametrize("seed", range(6))
def test_a_panel_is_recognised_in_any_order_place_and_orientation(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 9, 2)
    positions = Rotation.random(random_state=seed).apply(rng.permutation(panel(*shape))) + rng.normal(size=3)
    lattice = make_link(bs_positions=positions)._aperture.lattice
    assert lattice.regular and sorted(lattice.shape) == sorted(shape)


def test_absolute_frequencies_become_offsets():
    np.testing.assert_array_equal(
        make_link(subcarrier_hz=CARRIER + np.array([-1e6, 0, 1e6])).subcarrier_hz, [-1e6, 0, 1e6]
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"slot_s": 0}, "slot_s must be positive"),
        ({"carrier_hz": np.nan}, "carrier_hz .* not finite"),
        ({"carrier_hz": 39}, "must be in Hz"),
        ({"subcarrier_hz": [1e6, 1e6]}, "twice"),
        ({"bs_positions": np.zeros((4, 2))}, r"shape \[bs_antenna, 3\]"),
        ({"bs_positions": np.zeros((4, 3))}, "bs_polarization"),
        ({"bs_polarization": [0, 1]}, "2 entries"),
    ],
)
def test_bad_links_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        make_link(**changes)
