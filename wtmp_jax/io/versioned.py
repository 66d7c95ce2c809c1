"""Reads a JSON file of results that has a `format_version`."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from .._notice import InputError
from .atomic import FilePath

_Out = TypeVar("_Out")


def read_versioned(path: FilePath, newest: int, parse: Callable[[dict[str, Any]], _Out], wrong: str) -> _Out:
    """`wrong` follows the path in the message for a file of another kind, and may show the `{error}`."""
    try:
        saved = json.loads(Path(path).read_bytes())
        version = int(saved.pop("format_version"))
        if version <= newest:
            return parse(saved)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} {wrong.format(error=error)}") from error
    raise InputError(f"{path} has format version {version}, newer than the {newest} of this release; upgrade wtmp-jax")
