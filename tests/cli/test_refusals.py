"""Each refusal is checked for its status, its wording, and that no file has changed."""

import io
import os
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import World, make_link

from wtmp_jax.cli import main
from wtmp_jax.io import load, save

LINK = make_link(4, 2, 6)
H = World.separated(0, 2).episode(LINK, samples=8)[0]
CLEAN = {"h": H} | {key: getattr(LINK, key) for key in ("bs_positions", "carrier_hz", "subcarrier_hz", "slot_s")}
PREDICT = "predict in.npz --horizon 2 -o out.npz --method hold"


@pytest.fixture
def refused(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("in.npz", **CLEAN)
    Path("out.npz").write_text("an earlier result")

    def files():
        return {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}

    def check(command, cause):
        before = files()
        assert main(command.split()) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert cause in line and files() == before

    return check


def spoiled(value):
    h = H.copy()
    h[3, 0, 5, 2] = value
    return h


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"h": None}, "--variable"),
        ({"carrier_hz": None}, "--carrier-hz"),
        ({"slot_s": None}, "--slot-s"),
        ({"subcarrier_hz": None}, "--tone-spacing-hz"),
        ({"h": H[:, 0]}, "--layout"),
        ({"h": H[None]}, "--layout"),
        ({"h": H[..., None].repeat(2, -1)}, "--layout"),
        ({"h": H[:0]}, "empty"),
        ({"h": H[:1]}, "too short"),
        ({"h": 0 * H}, "all zeros"),
        ({"h": np.abs(H)}, "is real"),
        ({"h": H.astype(str)}, "numbers"),
        ({"h": spoiled(np.nan)}, "NaN at index [3, 0, 5, 2]"),
        ({"h": spoiled(np.inf)}, "infinity at index [3, 0, 5, 2]"),
        ({"h": H[:, :, :7]}, "7 base-station antennas but bs_positions has 8"),
        ({"h": H[..., :5]}, "5 subcarriers but subcarrier_hz has 6"),
        ({"h": None, "H": H, "x/H": H, "h_": H, "Slot_s": 1, "SLOT_S": 1, "slot_s": None}, "could each be slot_s"),
        ({"slot_s": 0}, "slot_s must be positive"),
        ({"slot_s": [1, 2]}, "one number"),
        ({"carrier_hz": np.nan}, "not finite"),
        ({"carrier_hz": "fast"}, "real numbers"),
        ({"bs_positions": np.zeros((8, 2))}, "[bs_antenna, 3]"),
        ({"bs_polarization": np.arange(8)}, "two different values"),
        ({"format_version": 3}, "format version 3"),
        ({"observed": np.ones(5, bool)}, "observed has the shape"),
        ({"observed": np.zeros(8, bool)}, "observed is false everywhere"),
        ({"observed": np.ones(8, bool), "h": spoiled(np.nan)}, "where observed is true"),
        ({"time_s": np.arange(7)}, "time_s has the shape"),
        ({"time_s": -np.arange(8)}, "time_s must rise"),
        ({"combiner": np.ones((8, 3, 8))}, "combiner has the shape"),
        ({"combiner": np.ones((8, 8, 9))}, "combiner has 9"),
        ({"combiner": np.ones((8, 8, 8)), "bs_positions": None}, "combiner needs bs_positions"),
        ({"combiner": np.ones((8, 8, 8))}, "'hold' cannot use combiner"),
    ],
)
def test_bad_contents(refused, changes, cause):
    np.savez("in.npz", **{key: value for key, value in (CLEAN | changes).items() if value is not None})
    refused(PREDICT, cause)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (PREDICT.replace("in.npz", "none.npz"), "No such file"),
        (PREDICT.replace("in.npz", "."), "cannot read"),
        (f"{PREDICT} --horizon 0", "positive"),
        (f"{PREDICT} --horizon -3", "positive"),
        (f"{PREDICT} --horizon 1e9", "100,000"),
        (f"{PREDICT} --slot-s -5e-4", "slot_s must be positive"),
        (f"{PREDICT} --slot-s nan", "finite"),
        (f"{PREDICT} --carrier-hz 39,000", "plain"),
        (f"{PREDICT} --history 9", "too short"),
        (f"{PREDICT} --method magic", "unknown method"),
        (f"{PREDICT} --method linear --set order=many", "type int"),
        (f"{PREDICT} --method linear --set colour=red", "no setting"),
        (f"{PREDICT} --layout time,space", "unknown layout or axis"),
        (f"{PREDICT} --uplink", "rx and tx"),
        (f"{PREDICT} --array 3x2", "--uplink"),
        (f"{PREDICT} --array 4x2 --element-order y,y", "once each"),
        (f"{PREDICT} --positions out.npz -o new.npz", "no rows of numbers"),
        (f"{PREDICT} -o in.npz", "it is the input"),
        (f"{PREDICT} -o nowhere/out.npz", "does not exist"),
        (f"{PREDICT} -o .", "folder"),
        (f"{PREDICT} -o out.txt", ".npz, .mat"),
        (f"{PREDICT} --plot out.png", "needs positions and the method"),
        ("evaluate in.npz --history 8 --horizon 2", "too short"),
        ("evaluate in.npz --history 4 --horizon 2 --json in.npz", "it is the input"),
        ("evaluate in.npz --history 4 --horizon 2 --methods magic", "unknown method"),
        ("simulate sparse -o out.npz --speed-kmh -1", "speed_kmh"),
        ("simulate sparse -o out.npz --columns 99999 --rows 99999", "too large"),
        ("simulate sparse -o out.mat --samples 20000", "2 GiB"),
        (f"{PREDICT} --shift-hz 1e6", "'hold' cannot use shift_hz"),
        (f"{PREDICT} --calibration in.npz", "no calibration"),
        ("calibrate in.npz -o in.npz", "it is the input"),
        ("simulate sparse -o out.npz --jammer-db 3", "needs --bursts"),
        ("simulate sparse -o out.npz --lost 99", "lost must name samples"),
        ("simulate sparse -o out.npz --mast-m 3", "only to the scenarios 'street', 'uma'"),
        ("simulate moon -o out.npz", "invalid choice"),
        ("demo --plot out.npz", ".png"),
    ],
)
def test_bad_commands(refused, command, cause):
    refused(command, cause)


def test_an_output_that_links_to_the_input(refused):
    os.symlink("in.npz", "link.npz")
    refused(f"{PREDICT} -o link.npz", "it is the input")


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.h5", "a.npy"])
@pytest.mark.parametrize("share", [0, 0.01, 0.3, 0.6])
def test_cut_and_empty_files(refused, name, share):
    np.save(name, H) if name == "a.npy" else save(name, H, LINK)
    os.truncate(name, int(share * os.path.getsize(name)))
    refused(PREDICT.replace("in.npz", name), "cut short" if share else "empty")


@pytest.mark.parametrize(
    ("content", "cause"), [(b"1,2,3\n", "its format is not"), (pickle.dumps(CLEAN), "pickle")], ids=["text", "pickle"]
)
def test_other_formats(refused, content, cause):
    Path("in.npz").write_bytes(content)
    refused(PREDICT, cause)


class Trap:
    def __reduce__(self):
        return Path.write_text, (Path("unpickled"), "")


def test_nothing_is_unpickled(refused):
    np.savez("in.npz", **CLEAN | {"h": np.full((2, 1, 8, 6), Trap())})
    refused(PREDICT, "pickled")


def test_sizes_are_refused_from_the_header(refused):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c8", "fortran_order": False, "shape": (10**9, 1, 8, 6)})
    with zipfile.ZipFile("in.npz", "w") as archive:
        archive.writestr("h.npy", header.getvalue())
    refused(PREDICT, "too large")
    with h5py.File("in.npz", "w") as file:
        file.create_dataset("h", (4, 1, 10**7, 6), np.complex64)
    refused(PREDICT, "the limit is 65,536")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0,l,2", "'l' is not a number"),
        ("#N/A,1,2", "'#N/A' is not a number"),
        ("0,1,#DIV/0!", "'#DIV/0!' is not a number"),
        ("0,,2", "column 2 has no value"),
        ("0,1", "column 3 has no value"),
    ],
)
def test_a_typing_error_in_a_table_is_located(refused, row, cause):
    Path("a.csv").write_text(f"x,y,z\n0,1,2\n{row}\n")
    refused(f"{PREDICT} --positions a.csv", f"line 3: {cause}")


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt(), 130), (OSError(28, "No space left on device"), 2)])
def test_a_failed_write_leaves_the_old_output_whole(tmp_path, monkeypatch, error, status):
    monkeypatch.chdir(tmp_path)
    for name in ("in.npz", "out.npz"):
        save(name, H, LINK)

    def fail(file, **_):
        file.write(b"half")
        raise error

    monkeypatch.setattr(np, "savez", fail)
    assert main(PREDICT.split()) == status
    np.testing.assert_array_equal(load("out.npz").h, H)
    assert sorted(os.listdir()) == ["in.npz", "out.npz"]
