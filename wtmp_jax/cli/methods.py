"""Methods as a command line names them. This is the only place where a name can import code."""

import pkgutil
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from .._notice import InputError
from .._numerics import require
from ..io import process
from ..predictors import METHODS
from ..predictors.base import Predictor
from ..predictors.own import Own, described

OWN = "your own function of (h, link, horizon) as MODULE:FUNCTION"


def listed(words: Iterable[str] | None, usual: Iterable[str], more: Iterable[str] | None) -> dict[str, str]:
    """Each method by the label of its row, from `name` or `label=name`. Commas may part them too."""
    rows: dict[str, str] = {}
    for item in filter(str.strip, ",".join([*(words or usual), *(more or ())]).split(",")):
        label, _, name = map(str.strip, item.rpartition("="))
        require(rows.setdefault(label or name, name) == name, f"two methods are called {label or name!r}")
    require(rows, "the list of methods is empty")
    return rows


def imported(name: str) -> Callable[..., Any]:
    """`module:function`, from the current folder or the installed packages, or `folder/file.py:function`."""
    module, _, attribute = name.rpartition(":")
    require(module and attribute, f"cannot load {name!r}: write it as MODULE:FUNCTION")
    folder, is_file = Path.cwd(), module.endswith(".py")
    if is_file:
        require(Path(module).is_file(), f"cannot load {name!r}: there is no file {module}")
        folder, module = Path(module).resolve().parent, Path(module).stem
    sys.path.insert(0, str(folder))
    try:
        function = pkgutil.resolve_name(f"{module}:{attribute}")
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load {name!r}: {described(error)}") from error
    finally:
        sys.path.remove(str(folder))
        sys.path.append(str(folder))  # for the module's later imports, and behind the program's own
    file, loaded = folder / f"{module}.py", getattr(sys.modules.get(module), "__file__", None)
    taken = file.is_file() and not (loaded and file.samefile(loaded))
    require(not taken, f"cannot load {name!r}: another module is already called {module}; rename {file.name}")
    require(callable(function) and not isinstance(function, type), f"cannot load {name!r}: it is not a function")
    return function  # type: ignore[no-any-return]


def named(name: str, more: Iterable[str] = ()) -> Callable[..., Any]:
    """`more` are names that the caller has dealt with."""
    if ":" in name:
        process.prepare()  # the module may start JAX
        return imported(name)
    require(name in METHODS, f"unknown method {name!r}; choose from {', '.join([*METHODS, *more])}, or name {OWN}")
    return METHODS[name]


def runner(name: str, more: Iterable[str] = ()) -> Predictor | Own:
    method = named(name, more)
    return method if isinstance(method, Predictor) else Own(name, method)


def report(failed: Mapping[str, str], kept: bool) -> None:
    require(not failed, "; ".join(failed.values()) + ". The other methods' results are saved" * kept)
