"""Monte Carlo sweeps that save as they go, and resume."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.typing import ArrayLike
from tqdm import tqdm

from .._numerics import require
from .atomic import FilePath, check_output, replacing
from .versioned import read_versioned

FORMAT_VERSION = 1


def read_sweep(path: FilePath) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The settings of a saved sweep, and its results, each with one row a drop."""

    def parse(saved: dict[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return saved["settings"], {name: np.array(rows, float) for name, rows in saved["results"].items()}

    return read_versioned(path, FORMAT_VERSION, parse, "is not a saved sweep ({error})")


def _write(path: FilePath, settings: Mapping[str, Any], results: Mapping[str, list]) -> None:
    rows = ",\n".join(f"  {json.dumps(name)}: {json.dumps(values)}" for name, values in results.items())
    with replacing(path) as file:
        head = f'{{"format_version": {FORMAT_VERSION},\n "settings": {json.dumps(settings)},\n'
        file.write(f'{head} "results": {{\n{rows}\n}}}}\n'.encode())


def _from_first_host(value: Any) -> Any:
    """Only the first process touches the file, so the hosts need no common disk."""
    if jax.process_count() == 1:
        return value
    data = np.frombuffer(json.dumps(value).encode(), np.uint8)
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(data))))
    return json.loads(np.asarray(multihost_utils.broadcast_one_to_all(np.resize(data, size)), np.uint8).tobytes())


def _resume(path: FilePath, settings: dict[str, Any]) -> dict[str, list] | str:
    """The results so far, or why the sweep cannot go on."""
    try:
        check_output(path)
        saved, results = read_sweep(path) if Path(path).exists() else (settings, {})
    except ValueError as error:
        return str(error)
    changed = [key for key in {**saved, **settings} if saved.get(key) != settings.get(key)]
    if changed:
        return f"{path} was made with other settings ({', '.join(changed)}); choose another file or remove it"
    return {name: rows.tolist() for name, rows in results.items()}


def sweep(
    trial: Callable[[Array], Mapping[str, ArrayLike]],
    path: FilePath,
    *,
    drops: int,
    settings: Mapping[str, Any],
    seed: int = 0,
    batch: int = 1,
) -> dict[str, np.ndarray]:
    """Run `trial` on `drops` random drops, and keep the results in the JSON file `path`.

    The file is replaced whole after each batch. A later call goes on from there, also to more drops, but
    refuses a file made with another seed or other settings. The key of a drop depends on the seed and its
    number alone, so the results do not depend on the batch, the devices or interruptions.

    Args:
        trial: from keys [batch] to real arrays with one row a key. Use `evaluation.sharded_map` inside it.
        settings: everything that the results depend on. What JSON cannot hold is compared by its `repr`.
    """
    require(drops >= 1 and batch >= 1, f"drops and batch must be at least 1, not {drops} and {batch}")
    first_host = jax.process_index() == 0
    settings = json.loads(
        json.dumps({"seed": seed, **settings}, default=lambda x: x.tolist() if hasattr(x, "tolist") else repr(x))
    )
    results = _from_first_host(_resume(path, settings) if first_host else None)
    require(not isinstance(results, str), results)
    done = min(map(len, results.values()), default=0)
    with tqdm(total=drops, initial=min(done, drops), desc=Path(path).stem, unit="drop", disable=not first_host) as bar:
        for start in range(done, drops, batch):
            count = min(batch, drops - start)
            keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), start + jnp.arange(batch))
            new = trial(keys)
            require(not results or set(new) == set(results), f"{path} holds other results than this trial returns")
            for name, rows in new.items():
                require(
                    np.shape(rows)[:1] == (batch,) and np.isrealobj(rows),
                    f"the result {name!r} must have one real row a key",
                )
                rounded = np.vectorize(lambda x: float(f"{x:.7g}"))(np.asarray(rows, float)[:count])
                results.setdefault(name, []).extend(rounded.tolist())
            if first_host:
                _write(path, settings, results)
            bar.update(count)
    return {name: np.array(rows[:drops]) for name, rows in results.items()}
