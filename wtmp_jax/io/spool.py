"""A batch that is gathered on the disk, one channel at a time, so that memory does not grow with it."""

import contextlib
import math
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._notice import InputError
from .atomic import FilePath


class Spool:
    """Arrays of one shape along a new first axis. `formats.write` copies them row by row."""

    def __init__(self, file: IO[bytes], like: np.ndarray) -> None:
        self._file, self.dtype, self.shape = file, like.dtype, (0, *like.shape)

    def append(self, row: np.ndarray) -> None:
        assert (row.shape, row.dtype) == (self.shape[1:], self.dtype)
        self._file.write(row.tobytes())
        self.shape = self.shape[0] + 1, *self.shape[1:]

    def __iter__(self) -> Iterator[np.ndarray]:
        self._file.seek(0)
        for _ in range(self.shape[0]):
            data = self._file.read(math.prod(self.shape[1:]) * self.dtype.itemsize)
            yield np.frombuffer(data, self.dtype).reshape(self.shape[1:])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        self._file.seek(0)
        return np.fromfile(self._file, self.dtype).reshape(self.shape)


@contextlib.contextmanager
def spooled(rows: Iterable[Mapping[str, np.ndarray]], beside: FilePath) -> Iterator[dict[str, Spool]]:
    """In nameless files in the folder of the output. The system's temporary folder may be memory."""
    spools: dict[str, Spool] = {}
    try:
        with contextlib.ExitStack() as files:
            for row in rows:
                for name, values in row.items():
                    if name not in spools:
                        file = files.enter_context(tempfile.TemporaryFile(dir=Path(beside).resolve().parent))
                        spools[name] = Spool(file, values)
                    spools[name].append(values)
            yield spools
    except OSError as error:
        raise InputError(f"cannot write {beside}: {error.strerror or error}") from error
