from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import gaussian, make_link

from wtmp_jax import Pilots
from wtmp_jax.io import ChannelWarning, load, save

RNG, LINK = np.random.default_rng(0), make_link(4, 2, 6)
KEYS = {key: getattr(LINK, key) for key in ("bs_positions", "carrier_hz", "subcarrier_hz", "slot_s")}
OBSERVED, TIMES = RNG.random((5, 1, 1, 6)) < 0.6, 1.8e9 + 1e-3 * np.cumsum(RNG.random(5))


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_pilots_survive_every_format(tmp_path, suffix, batch):
    h, combiner = np.where(OBSERVED, gaussian(RNG, *batch, 5, 1, 2, 6), np.nan), gaussian(RNG, *batch, 5, 2, 8)
    save(path := tmp_path / f"a{suffix}", h, LINK, pilots=Pilots(observed=OBSERVED, time_s=TIMES, combiner=combiner))
    back = load(path)
    for found, given in zip(
        (back.h, back.pilots.observed, back.pilots.time_s, back.pilots.combiner),
        (h, OBSERVED, TIMES, combiner),
        strict=True,
    ):
        np.testing.assert_array_equal(*np.broadcast_arrays(found, given))


def test_only_a_file_with_pilots_is_of_version_2(tmp_path):
    for version, pilots in ((1, None), (1, Pilots()), (2, Pilots(time_s=TIMES))):
        save(tmp_path / "a.npz", np.ones((5, 1, 8, 6), complex), LINK, pilots=pilots)
        with np.load(tmp_path / "a.npz") as file:
            assert file["format_version"] == version


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_files_of_version_1_have_no_pilots(suffix):
    pilots = load(Path(__file__).parents[1] / "data" / f"channel-v1{suffix}").pilots
    assert pilots.observed is None and pilots.time_s is None and pilots.combiner is None


def test_observed_follows_the_layout_and_the_times_do_not(tmp_path):
    stored = gaussian(RNG, 6, 5, 1, 8)  # as MATLAB has it
    scipy.io.savemat(tmp_path / "a.mat", {"h": stored, "observed": OBSERVED[:, 0, 0].T, "time_s": TIMES, **KEYS})
    back = load(tmp_path / "a.mat", layout="matlab")
    np.testing.assert_array_equal(back.pilots.observed, OBSERVED)
    np.testing.assert_array_equal(back.pilots.time_s, TIMES)
    save(tmp_path / "b.npz", back.h, back.link, like=back, pilots=back.pilots)
    np.testing.assert_array_equal(load(tmp_path / "b.npz").pilots.observed, np.broadcast_to(OBSERVED, back.h.shape))


def test_gaps_are_named_and_kept_as_they_are():
    h = gaussian(RNG, 5, 2, 8, 6)
    h[1], h[3, 1], h[4, :, 2], h[..., 0] = np.nan, 0, 0, np.nan
    words = "tone 0 .*; sample 1; some of user antenna 1 in sample 3; some of base-station antenna 2 in sample 4$"
    with pytest.warns(ChannelWarning, match=words):
        np.testing.assert_array_equal(load({"h": h, **KEYS}).h, h)
