"""Named arrays in NumPy, MATLAB and HDF5 files. Sizes come from the headers, and nothing is unpickled."""

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._numerics import require
from .atomic import FilePath, replacing

if TYPE_CHECKING:  # h5py and scipy.io are imported only for their own formats, so that commands start sooner
    import h5py

MOST_ENTRIES = 2**30
SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")
_MOST_V5_BYTES = 2**31 - 2**10


class Variable(NamedTuple):
    """An array that has not been read yet."""

    name: str
    shape: tuple[int, ...]
    fetch: Callable[[], Any]

    def read(self, most: int = MOST_ENTRIES) -> np.ndarray:
        entries = math.prod(self.shape)
        require(
            entries <= most, f"{self.name} is too large: {entries:,} entries {self.shape}, and the limit is {most:,}"
        )
        with _decoding(f"cannot read {self.name}"):
            return np.asarray(self.fetch())


class Contents(NamedTuple):
    format: str
    variables: list[Variable]


@contextlib.contextmanager
def _decoding(what: str) -> Iterator[None]:
    """The decoders raise many kinds of error on a damaged file; all become one message."""
    try:
        yield
    except _RefusedError as error:
        raise ValueError(f"{what}: {error}") from None
    except MemoryError:
        raise ValueError(f"{what}: it does not fit in memory") from None
    except Exception as error:
        raise ValueError(f"{what}: the file is cut short or damaged ({error or type(error).__name__})") from error


class _RefusedError(Exception):
    """The file is whole, but holds something that is not read."""


def _npy(name: str, size: int, opened: Callable[[], IO[bytes]]) -> Variable:
    with opened() as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)

    def fetch() -> np.ndarray:
        if dtype.hasobject:
            raise _RefusedError("it holds pickled Python objects, which are never loaded; save plain arrays")
        require(math.prod(shape) * dtype.itemsize <= size, "it holds fewer bytes than its header says")
        with opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return Variable(name, shape, fetch)


def _fields(name: str, value: Any) -> Iterator[Variable]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}/{field}", value[field].flat[0])
    else:
        yield Variable(name, np.shape(value), lambda: value)


def _matlab(path: Path) -> Iterator[Variable]:
    import scipy.io

    def fetch(name: str) -> Any:
        return scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]

    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        if kind == "struct" and math.prod(shape) == 1:
            yield from _fields(name, fetch(name))
        else:
            yield Variable(name, shape, partial(fetch, name))


def _hdf5(file: "h5py.File", matlab: bool) -> list[Variable]:
    import h5py

    found = []

    def fetch(item: h5py.Dataset) -> Any:
        if item.external or item.is_virtual:
            raise _RefusedError("its values lie in another file")
        values = np.asarray(item[()])
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            return "".join(map(chr, values.ravel()))
        return values.T if matlab else values

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            found.append(Variable(name, item.shape[::-1] if matlab else item.shape, partial(fetch, item)))
        for key in [] if matlab else item.attrs:  # settings are often kept as attributes
            found.append(
                Variable(f"{name}/{key}".lstrip("/"), item.attrs.get_id(key).shape or (), partial(item.attrs.get, key))
            )

    visit("", file)
    file.visititems(visit)
    return found


def _is_hdf5(path: Path, head: bytes) -> bool:
    import h5py

    return head.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path)


@contextlib.contextmanager
def opened(source: FilePath | Mapping[str, Any]) -> Iterator[Contents]:
    """The variables of a file, whose format is told by its first bytes and not by its name."""
    if isinstance(source, Mapping):
        yield Contents("arrays", [Variable(name, np.shape(x), partial(np.asarray, x)) for name, x in source.items()])
        return
    path = Path(source)
    try:
        with path.open("rb") as file:
            head = file.read(128)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    require(head, f"cannot read {path}: the file is empty")
    with contextlib.ExitStack() as stack:
        with _decoding(f"cannot read {path}"):
            if head.startswith(b"PK"):
                archive = stack.enter_context(zipfile.ZipFile(path))
                members = [item for item in archive.infolist() if item.filename.endswith(".npy")]
                contents = Contents(
                    "npz", [_npy(m.filename[:-4], m.file_size, partial(archive.open, m)) for m in members]
                )
            elif head.startswith(b"\x93NUMPY"):
                contents = Contents("npy", [_npy("h", path.stat().st_size, lambda: path.open("rb"))])
            elif _is_hdf5(path, head):
                import h5py

                matlab = head.startswith(b"MATLAB")
                contents = Contents(
                    "MATLAB v7.3" if matlab else "HDF5", _hdf5(stack.enter_context(h5py.File(path)), matlab)
                )
            elif head.startswith(b"MATLAB") or head[126:] in (b"IM", b"MI"):
                contents = Contents("MATLAB v5", list(_matlab(path)))
            else:
                raise _RefusedError("its format is not .npz, .npy, MATLAB (v5 to v7.3) or HDF5")
        yield contents


def check_suffix(path: FilePath) -> str:
    suffix = Path(path).suffix.lower()
    require(suffix in SUFFIXES, f"cannot write {path}: its name must end in {', '.join(SUFFIXES)}")
    return suffix


def check_room(path: FilePath, size: int) -> None:
    """Refuse a variable of `size` bytes that the format of `path` cannot hold."""
    fits = check_suffix(path) != ".mat" or size <= _MOST_V5_BYTES
    require(fits, f"cannot write {path}: a .mat variable holds 2 GiB at most; use .h5")


def write(path: FilePath, arrays: Mapping[str, Any]) -> None:
    """Write arrays and strings in the format that the name of `path` asks for."""
    suffix = check_suffix(path)
    values: dict[str, Any] = {name: x if isinstance(x, str) else np.asarray(x) for name, x in arrays.items()}
    with replacing(path) as file:
        if suffix == ".npz":
            np.savez(file, **values)
        elif suffix == ".mat":
            import scipy.io

            check_room(path, max(np.asarray(x).nbytes for x in values.values()))
            scipy.io.savemat(file, values)
        else:
            import h5py

            with h5py.File(file, "w") as root:
                root.update(values)
