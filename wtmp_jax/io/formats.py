"""Named arrays in NumPy, MATLAB and HDF5 files. Sizes come from the headers, and nothing is unpickled."""

import contextlib
import math
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .._notice import InputError
from .._numerics import require
from .atomic import FilePath, replacing
from .spool import Spool
from .stored import RefusedError, Variable, decoding, flattened

SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")
_MOST_V5_BYTES = 2**31 - 2**10
_PICKLE = "it holds pickled Python objects, which are never loaded"
_SAVE_DICT = 'save a dict of arrays with np.savez("rec.npz", **arrays)'
_SAVE_V7 = "load it there, and save it again with save('-v7', 'rec.mat')"


class Contents(NamedTuple):
    format: str
    variables: list[Variable]


def _npy(name: str, size: int, opened: Callable[[], IO[bytes]]) -> Variable:
    with opened() as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)

    if dtype.hasobject:
        return Variable.refused(f"{_PICKLE}; {_SAVE_DICT if shape == () else 'join its arrays with np.stack'}", name)

    def fetch() -> np.ndarray:
        require(math.prod(shape) * dtype.itemsize <= size, "it holds fewer bytes than its header says")
        with opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return Variable(name, shape, fetch, dtype)


def _in_memory(name: str, values: Any) -> Variable:
    with decoding(f"cannot read {name}"):
        variable = Variable(name, np.shape(values), partial(np.asarray, values))
    dtype = getattr(values, "dtype", None)
    return variable._replace(dtype=dtype) if isinstance(dtype, np.dtype) else variable


def _not_read(head: bytes) -> str:
    """What a file of another format is, and how to save it instead."""
    if head.startswith(b"\x80") or head.startswith(b"PK"):
        return (
            "it is a PyTorch file or a pickle, and those are never loaded; "
            f'save a tensor with np.save("h.npy", h.detach().cpu().numpy()), or {_SAVE_DICT}'
        )
    if head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        return f"it is in Octave's own {'binary' if head.startswith(b'O') else 'text'} format; {_SAVE_V7}"
    if head.startswith(b"\x1f\x8b"):
        return f"it is compressed by gzip; unpack it or, if it is from Octave, {_SAVE_V7}"
    for order in "<>":
        kind, rows, columns, imaginary, letters = struct.unpack_from(f"{order}5I", head.ljust(20, b"\xff"))
        if kind < 5000 and imaginary < 2 and 1 < letters < 65 and rows * columns:
            return f"it is in MATLAB's format 4, which has only two axes; {_SAVE_V7}"
    return "its format is not .npz, .npy, MATLAB (v5 to v7.3) or HDF5"


def _is_hdf5(path: Path, head: bytes) -> bool:
    import h5py

    return head.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path)


@contextlib.contextmanager
def opened(source: FilePath | Mapping[str, Any]) -> Iterator[Contents]:
    """The variables of a file, whose format is told by its first bytes and not by its name."""
    if isinstance(source, Mapping):
        yield Contents("arrays", [_in_memory(name, x) for name, x in source.items()])
        return
    path = Path(source)
    try:
        with path.open("rb") as file:
            head = file.read(128)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    require(head, f"cannot read {path}: the file is empty")
    with contextlib.ExitStack() as stack:
        with decoding(f"cannot read {path}"):
            if head.startswith(b"PK"):
                archive = stack.enter_context(zipfile.ZipFile(path))
                if any(name.endswith(".pkl") for name in archive.namelist()):
                    raise RefusedError(_not_read(head))
                members = [item for item in archive.infolist() if item.filename.endswith(".npy")]
                contents = Contents(
                    "npz", [_npy(m.filename[:-4], m.file_size, partial(archive.open, m)) for m in members]
                )
            elif head.startswith(b"\x93NUMPY"):
                contents = Contents("npy", [_npy("h", path.stat().st_size, lambda: path.open("rb"))])
            elif _is_hdf5(path, head):
                import h5py  # this and SciPy are imported only for their own formats, so that commands start sooner

                from . import hdf5

                contents = Contents(*hdf5.read(stack.enter_context(h5py.File(path)), head.startswith(b"MATLAB")))
            elif head.startswith(b"MATLAB") or head[126:] in (b"IM", b"MI"):
                from . import matlab

                contents = Contents("MATLAB v5", list(flattened("", matlab.read(path))))
            else:
                raise RefusedError(_not_read(head))
        yield contents


def check_suffix(path: FilePath) -> str:
    suffix = Path(path).suffix.lower()
    require(suffix in SUFFIXES, f"cannot write {path}: its name must end in {', '.join(SUFFIXES)}")
    return suffix


def check_room(path: FilePath, size: int) -> None:
    """Refuse a variable of `size` bytes that the format of `path` cannot hold."""
    fits = check_suffix(path) != ".mat" or size <= _MOST_V5_BYTES
    require(fits, f"cannot write {path}: a .mat variable holds 2 GiB at most; use .h5")


def _write_npz(file: IO[bytes], values: Mapping[str, Any]) -> None:
    np.savez(file, **{name: x for name, x in values.items() if not isinstance(x, Spool)})
    with zipfile.ZipFile(file, "a") as archive:
        for name, spool in ((name, x) for name, x in values.items() if isinstance(x, Spool)):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": spool.dtype.str, "fortran_order": False, "shape": spool.shape}
                np.lib.format.write_array_header_1_0(member, header)
                member.writelines(row.tobytes() for row in spool)


def _write_hdf5(file: IO[bytes], values: Mapping[str, Any]) -> None:
    import h5py

    with h5py.File(file, "w") as root:
        for name, x in values.items():
            if isinstance(x, Spool):
                whole = root.create_dataset(name, x.shape, x.dtype)
                for index, row in enumerate(x):
                    whole[index] = row
            else:
                root[name] = x


def write(path: FilePath, arrays: Mapping[str, Any]) -> None:
    """Write arrays and strings in the format that the name of `path` asks for. Only MATLAB's loads a spool whole."""
    suffix = check_suffix(path)
    as_given = str if suffix == ".mat" else str | Spool
    values: dict[str, Any] = {name: x if isinstance(x, as_given) else np.asarray(x) for name, x in arrays.items()}
    with replacing(path) as file:
        if suffix == ".mat":
            import scipy.io

            check_room(path, max(np.asarray(x).nbytes for x in values.values()))
            scipy.io.savemat(file, values)
        else:
            (_write_npz if suffix == ".npz" else _write_hdf5)(file, values)
