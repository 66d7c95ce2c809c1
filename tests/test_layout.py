"""What the architecture page says of the package."""

import ast
import graphlib
import json
import os
import re
import shutil
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pytest

from wtmp_jax.model.effects.base import Effect, Parameter

ROOT = Path(__file__).parents[1]
LAYERS = "model", "channel", "transforms", "estimation", "solver", "uncertainty", "predictors"
CUBIC = """
import numpy as np
from .base import Effect, Parameter

trials = np.outer([-1, 1], {0} * 2.0 ** -np.arange(0, 8, 0.125)).reshape(-1, 1)
EFFECT = Effect("{1}", "{2}", lambda x, a: a * {3} ** 3, {{"{1}": Parameter(0.0, {0})}}, trials, phase=True)
"""
# Three of four paths get one effect each, here in NumPy.
CHECK = """
import json
import numpy as np
from helpers import HISTORY, HORIZON, World, error_db, make_link, noisy
from wtmp_jax import predict

link, world, t = make_link(), World.separated(0), np.arange(HISTORY + HORIZON)[:, None, None, None]
x = np.repeat(np.linspace(0, 1, 64), 2)[:, None]
profiles = np.exp(-0.002 * t**2), np.exp(2j * np.pi * 1e-4 * (t - 7.5) ** 3), np.exp(2j * np.pi * 0.8 * x**3), 1
alone = (world.scaled(on).channel(link, t.ravel()) for on in np.eye(4))
h = sum(path * profile for path, profile in zip(alone, profiles))
result = predict(noisy(h[:HISTORY], 20), link, HORIZON, "paths")
found = result.paths
rows = np.abs(np.asarray(found.azimuth_deg)[None, :4] - world.azimuth_deg[:, None]).argmin(1)
values = [np.asarray(found.effects[name])[rows, 0].tolist() for name in ("decay", "jerk", "coma")]
gain, doppler = abs(found.gain[rows[0], 0, 0] / world.gain[0]), found.doppler_hz[rows[1]] - world.doppler_hz[1]
print(json.dumps([int(found.active.sum()), error_db(result.h, h[HISTORY:])[7], values, float(gain), float(doppler)]))
"""


def imports():
    """{module: the modules of the package that it imports}."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "wtmp_jax").rglob("*.py")
    }

    def of(name, path):
        package = name if path.stem == "__init__" else name.rpartition(".")[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = resolve_name("." * node.level + (node.module or ""), package)
                yield from (x if (x := f"{source}.{alias.name}") in files else source for alias in node.names)

    return {name: set(of(name, path)) - {name} for name, path in files.items()}


def test_imports_point_one_way_and_make_no_circle():
    def layer(name):
        folder = [*name.split("."), ""][1]
        return LAYERS.index(folder) if folder in LAYERS else -1 if folder.startswith("_") else len(LAYERS)

    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    core = [name for name in graph if 0 <= layer(name) < len(LAYERS)]
    assert [(name, other) for name in core for other in graph[name] if layer(other) > layer(name)] == []


@pytest.mark.example
def test_an_effect_is_fitted_and_reported_once_its_file_is_there(tmp_path):
    folder = shutil.copytree(ROOT / "wtmp_jax", tmp_path / "wtmp_jax") / "model/effects"
    page = (ROOT / "docs/architecture.md").read_text()
    (folder / "decay.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    (folder / "jerk.py").write_text(CUBIC.format(1e-3, "jerk", "time", "(x - 7.5)"))
    (folder / "coma.py").write_text(CUBIC.format(4.0, "coma", "array", "x"))
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    printed = subprocess.check_output([sys.executable, "-c", CHECK], cwd=tmp_path, env=environment)
    count, error_db, values, gain, doppler_hz = json.loads(printed)
    assert count == 4 and error_db < -35
    np.testing.assert_allclose(values, np.eye(3, 4) * [[0.002], [1e-4], [0.8]], rtol=0.1)
    assert gain == pytest.approx(np.exp(-0.002 * 15**2), rel=0.02)
    assert doppler_hz == pytest.approx(3e-4 * 7.5**2 / 0.5e-3, rel=0.1)


@pytest.mark.parametrize(("over", "trials", "cause"), [("tones", [[1]], "'array' or 'time'"), ("time", [1], "shape")])
def test_a_malformed_effect_is_refused(over, trials, cause):
    with pytest.raises(ValueError, match=cause):
        Effect("mine", over, np.multiply, {"a": Parameter(0, 1)}, np.array(trials))
