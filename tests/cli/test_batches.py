"""What happens in one channel of a file costs no other."""

import numpy as np
import pytest
from helpers import HISTORY, World, error_db, make_link, noisy

from wtmp_jax.cli import main
from wtmp_jax.io import load_calibration, save
from wtmp_jax.predictors import Hold

pytestmark = pytest.mark.slow

LINK = make_link()
CLEAN = World.separated(0).channel(LINK, np.arange(HISTORY + 4))
H = noisy(CLEAN[:HISTORY], 20)
ORDER = np.random.default_rng(0).permutation(128)


def test_channels_with_and_without_free_signatures_share_one_file(wtmp):
    save("a.npz", np.stack([H[:, :, ORDER], H]), LINK)
    assert "free signatures in channel 0" in wtmp("predict a.npz --horizon 4 -o b.npz").err
    with np.load("b.npz") as result:
        assert result["path_active"].sum(1).tolist() == [4, 4]
        assert np.isfinite(result["path_azimuth_error_deg"][:, 0]).tolist() == [False, True]
        assert error_db(result["h"], np.stack([CLEAN[HISTORY:, :, ORDER], CLEAN[HISTORY:]])).max() < -30


def test_a_channel_that_misfits_the_array_is_left_out_of_a_calibration(wtmp):
    save("both.npz", np.stack([H[:, :, ORDER], H]), LINK)
    save("good.npz", H, LINK)
    assert "fits bs_positions: channel 0" in wtmp("calibrate both.npz -o a.npz").err
    wtmp("calibrate good.npz -o b.npz")
    np.testing.assert_allclose(*(load_calibration(name, LINK).antenna_gain for name in ("a.npz", "b.npz")), 1e-4)


def test_a_fault_of_the_program_is_no_bad_input_and_the_other_channels_are_saved(tmp_path, monkeypatch):
    def planned(self, h, *rest):
        return real(self, h, *rest) if h[0, 0, 0, 0] == H[0, 0, 0, 0] else np.stack([h, h[1:]])

    real = Hold.planned
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Hold, "planned", planned)
    save("a.npz", np.stack([2 * H, H]), LINK)
    with pytest.raises(ValueError, match="same shape"):
        main(["predict", "a.npz", "--horizon", "1", "--method", "hold", "-o", "b.npz"])
    with np.load("b.npz") as result:
        assert np.isnan(result["h"][0]).all() and result["status"].tolist() == [-1, 0]
        np.testing.assert_allclose(result["h"][1], H[-1:], 1e-5)
