"""`wtmp simulate --drops`."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from wtmp_jax.cli import main
from wtmp_jax.io import load

SMALL = "simulate sparse --columns 8 --tones 6 --samples 12"
VARIED = f"{SMALL} --speed-kmh 10:60 --snr-db -5:20 --lost 3 --jitter 0.2 --antenna-phase-deg 5"


@pytest.mark.parametrize("suffix", ["npz", "h5", "mat"])
def test_a_drop_is_the_same_in_any_batch_and_format(wtmp, suffix):
    wtmp(f"{VARIED} -o one.npz")
    wtmp(f"{VARIED} --drops 2 -o few.npz")
    wtmp(f"{VARIED} --drops 4 -o more.{suffix}")
    for variable in ("h", "h_clean"):
        one, few, more = (load(name, variable=variable) for name in ("one.npz", "few.npz", f"more.{suffix}"))
        np.testing.assert_array_equal(more.h[:2], few.h)
        np.testing.assert_array_equal(more.h[0], one.h)
        np.testing.assert_array_equal(more.pilots.time_s[:2], few.pilots.time_s)
    assert len(np.unique(more.h[:, 0, 0, 0, 0])) == 4
    assert (
        "Windows: 4. Scored against h_clean"
        in wtmp(f"evaluate more.{suffix} --history 8 --horizon 2 --methods hold --align no").out
    )


def test_the_saved_speeds_and_snrs_are_those_of_the_drops(wtmp):
    head_on = "street --columns 8 --tones 16 --bounces 0 --reflection-db 99 --user-m 500,0 --heading-deg 180"
    wtmp(f"simulate {head_on} --drops 8 --speed-kmh 2:20 --snr-db 0:25 -o set.npz")
    saved = np.load("set.npz")
    clean, axes = saved["h_clean"], (1, 2, 3, 4)
    snr_db = 10 * np.log10(np.sum(abs(clean) ** 2, axes) / np.sum(abs(saved["h"] - clean) ** 2, axes))
    np.testing.assert_allclose(snr_db, saved["true_snr_db"], atol=0.2)
    doppler_hz = np.angle(np.sum(clean[:, 1:] * clean[:, :-1].conj(), axes)) / (2 * np.pi * saved["slot_s"])
    np.testing.assert_allclose(3.6 * doppler_hz * 299_792_458 / 39e9, saved["true_speed_kmh"], rtol=0.01)
    assert 2 <= saved["true_speed_kmh"].min() < 11 < saved["true_speed_kmh"].max() <= 20


@pytest.mark.parametrize("suffix", ["npz", "h5"])
def test_the_batch_is_never_held_whole(wtmp, suffix):
    command = f"simulate sparse --columns 32 --tones 32 --samples 32 -o set.{suffix} --drops"
    wtmp(f"{command} 2")
    tracemalloc.start()
    try:
        wtmp(f"{command} 40")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < Path(f"set.{suffix}").stat().st_size / 5


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--drops 99999 --samples 999", "--drops is too large"),
        ("--snr-db 20:5", "LOWEST"),
        ("--speed-kmh -5:5", "zero or more"),
    ],
)
def test_a_bad_batch_is_refused(tmp_path, capsys, flags, cause):
    assert main([*f"{SMALL} {flags} -o".split(), str(tmp_path / "set.npz")]) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())
