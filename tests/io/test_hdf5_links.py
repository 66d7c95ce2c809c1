"""Links, odd element types and sizes in HDF5 files. No file may make the loader read another."""

import h5py
import numpy as np
import pytest
from helpers import World, make_link

from wtmp_jax.io import load

LINK = make_link(4, 2, 6)
H = World.separated(0, 2).episode(LINK, samples=8)[0]
FLAGS = {"carrier_hz": 39e9, "slot_s": 5e-4, "tone_spacing_hz": 1e6}


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File("other.h5", "w") as other:
        other["runs/value"] = H
    H.tofile("other.bin")
    with h5py.File("in.h5", "w") as file:
        yield file


def read(file, **options):
    file.close()
    return load("in.h5", **FLAGS | options).h


@pytest.mark.parametrize("name", ["soft", "hard", "twice", "latest/first", "runs/relative"])
def test_a_link_within_the_file_can_be_named(file, name):
    file["runs/first"], file["runs/second"] = H, 2 * H
    file["soft"], file["twice"], file["latest"] = map(h5py.SoftLink, ("/runs/first", "soft", "runs"))
    file["hard"], file["runs/relative"] = file["runs/first"], h5py.SoftLink("first")
    file["runs/circle"], file["loop"] = h5py.SoftLink("/runs"), h5py.SoftLink("loop")
    np.testing.assert_array_equal(read(file, variable=name), H)


def test_pairs_of_an_array_type_are_read(file):
    file.create_dataset("h", H.shape, np.dtype((np.float32, (2,))))[...] = np.stack([H.real, H.imag], -1)
    np.testing.assert_array_equal(read(file), H)


def by_link(group, name):
    group[name] = h5py.ExternalLink("other.h5", "runs/value")


def through_a_soft_link(group, name):
    group.file["#away"] = h5py.ExternalLink("other.h5", "runs")
    group[name] = h5py.SoftLink("/#away/value")


def as_raw_storage(group, name):
    group.create_dataset(name, H.shape, H.dtype, external=[("other.bin", 0, H.nbytes)])


def as_a_virtual_dataset(group, name):
    layout = h5py.VirtualLayout(H.shape, H.dtype)
    layout[...] = h5py.VirtualSource("other.h5", "runs/value", H.shape)
    group.create_virtual_dataset(name, layout)


@pytest.mark.parametrize("octave", [False, True])
@pytest.mark.parametrize("point", [by_link, through_a_soft_link, as_raw_storage, as_a_virtual_dataset])
def test_values_in_another_file_are_refused(file, point, octave):
    if octave:
        group = file.create_group("h")
        group.attrs["OCTAVE_NEW_FORMAT"], group["type"] = np.uint8(1), np.bytes_("complex matrix")
    point(*((group, "value") if octave else (file, "h")))
    with pytest.raises(ValueError, match="another file"):
        read(file)


@pytest.mark.parametrize(
    ("name", "shape", "dtype"),
    [
        ("h", (64, 1, 1024, 1024), [("real", "f4"), ("imag", "f4"), ("note", "S60000")]),
        ("bs_positions", (8, 3), "S100000000"),
        ("time_s", (2**29,), "f8"),
        ("observed", (2**29,), "i1"),
    ],
)
def test_the_size_limit_holds_in_bytes_and_for_every_variable(file, name, shape, dtype):
    if name != "h":
        file["h"] = H
    file.create_dataset(name, shape, dtype)
    with pytest.raises(ValueError, match=f"{name}.*too large"):
        read(file)
