"""Writes files so that an interrupt leaves the old one whole."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from .._interrupt import creating, unfinished
from .._notice import InputError
from .._numerics import require

FilePath = str | os.PathLike[str]


def check_output(path: FilePath, inputs: Iterable[FilePath | None] = ()) -> None:
    """Refuse, before any long work, an output that cannot be written or that is one of the inputs."""
    target = Path(path).resolve()
    require(target.parent.is_dir(), f"cannot write {path}: the folder {Path(path).parent} does not exist")
    if target.exists():
        require(target.is_file(), f"cannot write {path}: it is a folder or a device")
        for source in inputs:
            same = source is not None and os.path.exists(source) and target.samefile(source)
            require(not same, f"cannot write {path}: it is the input; choose another output")
        require(os.access(target, os.W_OK), f"cannot write {path}: it is read-only")
    with _temporary(path):
        pass


@contextlib.contextmanager
def _temporary(path: FilePath) -> Iterator[tuple[BinaryIO, Path]]:
    temporary = Path(path).resolve().with_name(f".wtmp-{secrets.token_hex(6)}.part")
    try:
        with creating:
            unfinished.add(temporary)
            file = open(temporary, "x+b")  # noqa: SIM115
        with file:
            yield file, temporary
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
        unfinished.discard(temporary)


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` only once the block has ended well."""
    target = Path(path).resolve()
    with _temporary(path) as (file, temporary):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
