"""Small files with the flaws that real captures have."""

import json
import re
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import HISTORY, World, error_db, gaussian, make_link, noisy

from wtmp_jax.io import load, progress, save

LINK = make_link()
CLEAN = World.separated(0).channel(LINK, np.arange(HISTORY + 4))
GUARDS = np.isin(np.arange(16), [0, 8, 15])
GAPS = {
    "lost sample": (np.s_[14], 0),
    "unfilled rows": (np.s_[13:], 0),
    "comb": (np.s_[..., ::2], 0),
    "NaN guards": (np.s_[..., GUARDS], np.nan),
    "stuck guards": (np.s_[..., GUARDS], 30),
}


@pytest.mark.parametrize("gap", GAPS)
def test_a_gap_spoils_neither_the_forecast_nor_the_snr(wtmp, gap):
    (where, value), h = GAPS[gap], noisy(CLEAN[:HISTORY], 20)
    h[where] = value
    save("a.npz", h, LINK)
    wtmp("predict a.npz --horizon 4 -o b.npz")
    live = np.isfinite(h[0, 0, 0]) & (h[0, 0, 0] != value)
    assert error_db(np.load("b.npz")["h"][..., live], CLEAN[HISTORY:, ..., live]).max() < -42
    assert abs(int(re.search(r"about (\d+) dB", wtmp("inspect a.npz").out)[1]) - 20) <= 2


def test_guard_tones_do_not_lower_the_similarity(wtmp):
    save("a.npz", np.repeat(CLEAN[:1], 6, 0) * ~GUARDS, LINK)
    wtmp("evaluate a.npz --history 4 --horizon 2 --methods hold --align no")
    assert json.loads(Path("a-evaluation.json").read_text())["methods"]["hold"]["sgcs"] == pytest.approx([1, 1])


def test_users_without_paths_are_named_by_every_command(wtmp):
    users = np.stack([noisy(CLEAN, 20) * k for k in (0, 1, 0)])
    save("a.npz", users, LINK)
    for command in ("inspect", "predict --horizon 1 --method hold -o b.npz", "calibrate -o c.npz"):
        assert "channels 0, 2" in wtmp(f"{command} a.npz").err
    assert "channels 0, 2" in wtmp("evaluate a.npz --history 16 --horizon 4 --methods hold --align no").out
    assert json.loads(Path("a-evaluation.json").read_text())["left_out"] == [0, 2]
    users[0, :2] = users[1, :2]
    save("a.npz", users, LINK)
    assert "samples are: channel 0" in wtmp("predict a.npz --history 4 --horizon 1 --method hold -o b.npz").err


def test_a_batch_keeps_its_order(wtmp):
    users = gaussian(np.random.default_rng(0), 40, 1, 1, 2, 3).repeat(2, 1)
    save("a.npz", users, make_link(2, 1, 3))
    wtmp("predict a.npz --horizon 1 --method hold -o b.npz")
    np.testing.assert_allclose(load("b.npz").h, users[:, 1:], rtol=1e-5)


@pytest.mark.usefixtures("own_shapes")
def test_samples_that_were_drawn_apart_get_a_warning(wtmp):
    link = make_link(16, 1, 4)
    h = np.concatenate([World.separated(seed).channel(link, [0]) for seed in range(8)])
    save("a.npz", noisy(h, 20), link)
    assert re.search("little can be predicted.*separate draws", wtmp("predict a.npz --horizon 4 -o b.npz").err)


def test_inspect_says_how_axes_were_joined(wtmp):
    np.save("a.npy", noisy(CLEAN, 20).reshape(20, 64, 2, 16))
    facts = wtmp("inspect a.npy --layout time,bs,bs,f --carrier-hz 39e9 --slot-s 5e-4 --tone-spacing-hz 1e6").out
    assert "2 make up bs; of those, the earlier is the slower" in facts


def test_progress_in_a_log_comes_in_whole_lines(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_EVERY_S", 0.01)

    def log_until(words):
        while words not in "".join(log):
            time.sleep(0.01)
            log.append(capsys.readouterr().err)

    log = []
    list(progress.progress(map(log_until, ["0/2", "1/2"]), 2, "work"))
    text = "".join(log) + capsys.readouterr().err
    assert text.endswith("\n") and "\r" not in text
    assert all(("compiled" in line) == ("0/2" in line) for line in text.splitlines())
