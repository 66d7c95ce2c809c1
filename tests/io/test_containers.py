"""Channels as MATLAB, Octave, PyTorch and Sionna keep them."""

import gzip
import pickle
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from helpers import CARRIER, SLOT, gaussian

from wtmp_jax import Pilots
from wtmp_jax.io import ChannelWarning, load, save

H = np.exp(0.3j * np.arange(6))[:, None, None, None] * gaussian(np.random.default_rng(0), 1, 2, 8, 4)
LINK = {"carrier_hz": CARRIER, "slot_s": SLOT, "tone_spacing_hz": 1e6}
DATA = Path(__file__).parents[1] / "data"


def cells(items, shape):
    array = np.empty(len(items), object)
    array[:] = list(items)
    return array.reshape(shape)


@pytest.mark.parametrize(
    ("layout", "stored"),
    [
        ("time,ue,subcarrier,bs,bs,bs", H.transpose(0, 1, 3, 2).reshape(6, 2, 4, 2, 2, 2)),
        ("time,time,ue,bs,subcarrier", H.reshape(2, 3, 2, 8, 4)),
        ("bs,time,ue,subcarrier,time,bs", H.reshape(2, 3, 2, 4, 2, 4).transpose(3, 0, 2, 5, 1, 4)),
    ],
)
@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_of_axes_that_share_a_name_the_earlier_is_the_slower(tmp_path, layout, stored, name):
    (scipy.io.savemat if name == "a.mat" else lambda path, x: np.savez(path, **x))(tmp_path / name, {"h": stored})
    recording = load(tmp_path / name, layout=layout, **LINK)
    np.testing.assert_array_equal(recording.h, H)
    for samples in (6, 4):  # whole frames, and not
        mask = np.arange(8)[:, None] > 0
        save(tmp_path / "b.h5", H[:samples], recording.link, like=recording, pilots=Pilots(observed=mask))
        again = load(tmp_path / "b.h5")
        np.testing.assert_array_equal(again.h, H[:samples])
        assert again.axes == recording.axes and np.all(again.pilots.observed == mask)


def test_a_mask_and_a_message_follow_joined_axes():
    stored, options = H.reshape(6, 2, 4, 2, 4).copy(), LINK | {"layout": "time,ue,bs,bs,subcarrier"}
    observed = load({"h": stored, "observed": np.arange(4).reshape(1, 1, 4) > 0}, **options).pilots.observed
    np.testing.assert_array_equal(observed.ravel(), np.arange(8) > 1)
    stored[5, 1, 3, 0, 2] = np.nan
    with pytest.raises(ValueError, match=r"\[5, 1, 3, 0, 2\]"):
        load({"h": stored}, **options)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("shape", [(6, 1), (1, 6)])
def test_one_packet_an_element(tmp_path, shape, compressed):
    times = 7 + SLOT * np.arange(6) ** 1.2
    packets = [
        {"csi": x, "time_s": t, "carrier_hz": CARRIER, "note": "x" * k}
        for k, (x, t) in enumerate(zip(H, times, strict=True))
    ]
    records = np.array([tuple(p.values()) for p in packets], [(name, object) for name in packets[0]])
    for contents in (records.reshape(shape), cells(packets, shape)):
        scipy.io.savemat(tmp_path / "a.mat", {"packets": contents}, do_compression=compressed)
        recording = load(tmp_path / "a.mat", variable="packets.csi", slot_s=SLOT, tone_spacing_hz=1e6)
        np.testing.assert_array_equal(recording.h, H)
        np.testing.assert_allclose(recording.pilots.time_s, times)
        assert recording.link.carrier_hz == CARRIER
    scipy.io.savemat(tmp_path / "a.mat", {"h": cells(H, shape)}, do_compression=compressed)
    np.testing.assert_array_equal(load(tmp_path / "a.mat", **LINK).h, H)


def test_an_empty_element_is_a_lost_packet_and_one_of_another_shape_is_named(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"h": cells([np.zeros((0, 0)), *H[1:]], (6, 1))})
    with pytest.warns(ChannelWarning, match="sample 0"):
        np.testing.assert_array_equal(load(tmp_path / "a.mat", **LINK).h[1:], H[1:])
    scipy.io.savemat(tmp_path / "a.mat", {"h": cells([*H[:5], H[5, :1]], (6, 1))})
    with pytest.raises(ValueError, match=r"element 6 has \(1, 8, 4\)"):
        load(tmp_path / "a.mat", **LINK)


def test_cells_and_struct_arrays_of_matlab_v73(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        records = [np.rec.fromarrays([x.real.T, x.imag.T], names="real,imag") for x in H]
        references = [file.create_dataset(f"#refs#/{k}", data=x).ref for k, x in enumerate(records)]
        for name, shape in (("h", (1, 6)), ("packets/csi", (6, 1))):
            file.create_dataset(name, data=np.reshape(references, shape), dtype=h5py.ref_dtype)
        file.create_dataset("frames", data=np.reshape(references, (2, 3)).T, dtype=h5py.ref_dtype)
        file.create_dataset("slot_s", data=np.ones((6, 1), np.uint32)).attrs["MATLAB_object_decode"] = 3
    with open(tmp_path / "a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for options in ({}, {"variable": "csi"}, {"variable": "frames", "layout": "time,time,ue,bs,subcarrier"}):
        np.testing.assert_array_equal(load(tmp_path / "a.mat", **LINK, **options).h, H)
    with pytest.raises(ValueError, match="slot_s: it is an object"):
        load(tmp_path / "a.mat", **LINK | {"slot_s": None})


def test_a_workspace_with_an_object_before_the_channel(tmp_path):
    def tagged(code, data):
        return struct.pack("<II", code, len(data)) + data.ljust(-(-len(data) // 8) * 8, b"\0")

    opaque = tagged(6, struct.pack("<II", 17, 0)) + b"".join(tagged(1, x) for x in (b"when", b"MCOS", b"datetime"))
    scipy.io.savemat(tmp_path / "a.mat", {"h": H})
    plain = (tmp_path / "a.mat").read_bytes()
    (tmp_path / "a.mat").write_bytes(plain[:128] + tagged(14, opaque) + plain[128:])
    np.testing.assert_array_equal(load(tmp_path / "a.mat", **LINK).h, H)
    with pytest.raises(ValueError, match="when: it is an object"):
        load(tmp_path / "a.mat", variable="when", **LINK)


@pytest.mark.parametrize("variable", ["h", "run.csi", "packets.csi", "list"])
def test_what_octave_wrote_as_hdf5(variable):
    """The file is from Octave 7.3: h = reshape(1:24, 3, 1, 2, 4) * (1 + 2i), and the same in each container."""
    recording = load(DATA / "octave.h5", variable=variable)
    np.testing.assert_array_equal(recording.h, np.arange(1, 25).reshape(3, 1, 2, 4, order="F") * (1 + 2j))
    np.testing.assert_array_equal(recording.link.subcarrier_hz, 1e6 * np.arange(4))


def torch_archive(path):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("archive/data.pkl", pickle.dumps({}))


@pytest.mark.parametrize(
    ("write", "advice"),
    [
        (lambda path: np.save(path, {"h": H}), r"pickled.*np\.savez\("),
        (lambda path: np.save(path, cells(H, 6)), r"pickled.*np\.stack"),
        (torch_archive, r"PyTorch.*\.cpu\(\)\.numpy\(\)"),
        (lambda path: path.write_bytes(pickle.dumps(H)), "pickle"),
        (lambda path: path.write_text("# Created by Octave 9.2.0\n# name: h\n"), "Octave's own text.*-v7"),
        (lambda path: path.write_bytes(b"Octave-1-L\0"), "Octave's own binary.*-v7"),
        (lambda path: path.write_bytes(gzip.compress(b"# Created by Octave")), "gzip.*-v7"),
        (lambda path: scipy.io.savemat(path, {"h": H[0, 0]}, False, "4"), "format 4.*-v7"),
    ],
)
def test_another_format_is_refused_with_the_way_to_save_it(tmp_path, write, advice):
    write(tmp_path / "a.npy")
    with pytest.raises(ValueError, match=advice):
        load(tmp_path / "a.npy", **LINK)


@pytest.mark.parametrize("options", [{}, {"variable": "a", "layout": "sionna"}])
def test_sionnas_impulse_response_is_not_taken_for_a_channel(options):
    response = {"a": gaussian(np.random.default_rng(0), 1, 1, 1, 1, 8, 23, 16), "tau": np.ones((1, 1, 1, 23))}
    with pytest.raises(ValueError, match="cir_to_ofdm_channel"):
        load(response, **LINK, **options)
