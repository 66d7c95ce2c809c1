import dataclasses
import importlib
import inspect
import json
import runpy
import sys
from pathlib import Path

import common
import jax
import networks
import numpy as np
import pytest
import run_all
import small_arrays
import trials
from benchmarks import report
from helpers import gaussian, make_link

MINE = """
import jax.numpy as jnp
from my_helpers import WEIGHT, last

def f(h, link, horizon):
    return WEIGHT * jnp.repeat(last(h), horizon, 0)
"""
HELPERS = "import numpy as np\nWEIGHT = float(np.loadtxt('weight.txt'))\ndef last(h):\n    return h[-1:]\n"


@pytest.mark.parametrize(
    ("name", "text"), [("my_helpers.py", HELPERS.replace("h[-1:]", "h[:1] + 0")), ("weight.txt", "0.5")]
)
def test_saved_numbers_are_not_reused_after_an_added_predictor_has_changed(tmp_path, monkeypatch, capsys, name, text):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "argv", ["experiment", "--quick", "--add", "mine:f"])
    for file, contents in {"mine.py": MINE, "my_helpers.py": HELPERS, "weight.txt": "1"}.items():
        (tmp_path / file).write_text(contents)
    calls = []

    def launch():
        importlib.invalidate_caches()
        try:
            common.launch(
                lambda run: run.sweep(
                    "a", lambda keys, methods: calls.append(1) or {"x": [0.0]}, 1, methods=run.methods()
                )
            )
        finally:
            del sys.modules["mine"], sys.modules["my_helpers"]

    launch()
    launch()
    assert len(calls) == 2  # the two drops of the first run
    (tmp_path / name).write_text(text)
    with pytest.raises(SystemExit, match="2"):
        launch()
    assert "other settings (added)" in capsys.readouterr().err


@pytest.mark.parametrize("script", run_all.SCRIPTS, ids=lambda script: script.__name__)
def test_a_script_runs_an_added_predictor_or_refuses_it(script, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "argv", ["experiment", "--out", str(tmp_path), "--add", "no_such_module:f"])
    monkeypatch.setattr(common, "prepare", lambda short_run: None)
    with pytest.raises(SystemExit, match="2"):
        runpy.run_path(script.__file__, run_name="__main__")
    compares = any(call in inspect.getsource(script) for call in ("run.methods(", "both_histories("))
    assert ("cannot load" if compares else "cannot run a predictor from --add") in capsys.readouterr().err


# From 2,000 draws of Sionna 2.2.0's uplink CDL, with the benchmark's arrays, at 100 ns and 10 m/s: the correlation
# over 1 and 3 steps, over 1 and 4 MHz, and between neighbouring columns, rows and slants.
SIONNA = {
    "A": [0.827, 0.081, 0.998, 0.979, 0.961, 0.984, 0.822],
    "C": [0.820, 0.043, 0.988, 0.833, 0.727, 0.986, 0.664],
    "D": [0.834, 0.109, 0.980, 0.956, 0.984, 0.999, 0.988],
}


@pytest.mark.parametrize("model", SIONNA)
def test_the_small_array_benchmark_has_the_correlations_of_sionna(model):
    scene = dataclasses.replace(small_arrays.SCENE, cdl=model, tones=6, tone_spacing_hz=1e6)
    link, keys = scene.link(), jax.random.split(jax.random.key(0), 300)
    h = np.asarray(jax.lax.map(lambda key: small_arrays.both_bands(key, 100, 10, scene=scene)[0, :4, 0], keys))
    _, y, z = np.asarray(link.bs_positions).T.round(4)
    h = h[:, :, np.lexsort((link.bs_polarization, z, y))].reshape(len(h), 4, 4, 4, 2, -1)
    lags = [(np.moveaxis(h, axis, 0), lag) for axis, lag in [(1, 1), (1, 3), (5, 1), (5, 4), (2, 1), (3, 1), (4, 1)]]
    found = np.abs([np.mean(x[lag:] * x[:-lag].conj()) for x, lag in lags]) / np.mean(np.abs(h) ** 2)
    # The heading is drawn once a channel, so the correlations over time have the widest sampling error.
    np.testing.assert_array_less(np.abs(found - SIONNA[model]), [0.04, 0.12, 0.01, 0.03, 0.03, 0.01, 0.04])


def test_the_performance_table_is_that_of_the_result_file():
    docs = Path(__file__).parents[1] / "docs"
    page, results = (docs / "performance.md").read_text(), json.loads((docs / "figures/benchmark.json").read_text())
    assert report.with_table(page, results) == page and not results["setup"]["quick"]
    row = {"run_s": [0.2, 0.25, 0.3], "baseline": "slow", "baseline_s": [1, 2, 3], "peak_mb": 1536}
    assert "| a | 250 ms (200 to 300) | slow, 2 s | 8.0× as fast |  | 1.5 GB |" in report.table(
        {"parts": {"": {"a": row}}}
    )


NUMPY = """
import numpy as np

def plain(h, link, horizon):
    return np.tile(np.asarray(h)[-1], (horizon, 1, 1, 1))

def traced(h, link, horizon):
    return h.at[:].set(h[-1])[:1].repeat(horizon, 0)

def faulty(h, link, horizon):
    raise RuntimeError("no weights")
"""


def test_added_predictors_may_be_numpy_and_one_that_fails_costs_no_other(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "argv", ["x", "--quick", *(f"--add=in_numpy:{x}" for x in ("plain", "traced", "faulty"))])
    (tmp_path / "in_numpy.py").write_text(NUMPY)
    results = {}

    def trial(keys, scene, methods):
        return trials.errors(trials.simulate(keys, scene), scene, methods)

    with pytest.raises(SystemExit, match="2"):
        common.launch(
            lambda run: results.update(run.sweep("a", trial, 1, scene=run.scene("sparse"), methods=run.methods("hold")))
        )
    assert "in_numpy:faulty raised RuntimeError at in_numpy.py line 11: no weights" in capsys.readouterr().err
    np.testing.assert_allclose([results["plain"], results["traced"]], [results["hold"]] * 2, rtol=1e-4)


@pytest.mark.parametrize("kind", [networks.Recurrent, networks.Transformer])
def test_a_network_learns_to_continue_a_wave(kind):
    link, rng = make_link(4, 1, 4), np.random.default_rng(0)
    turns = rng.uniform(-0.1, 0.1, (40, 1, 1, 1, 1)) * np.arange(6)[:, None, None, None]
    h = (gaussian(rng, 40, 1, 1, 4, 4) * np.exp(2j * np.pi * turns)).astype(np.complex64)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        data = networks.examples(jax.random.key(0), [(x[:4], x[4:]) for x in h[:32]], link)
        forecast = networks.as_predictor(networks.trained(kind, jax.random.key(1), data, 120))
        errors = np.array([forecast(x[:4], link, 2) - x[4:] for x in h[32:]])
    assert np.mean(abs(errors) ** 2) < 0.03 * np.mean(abs(h) ** 2)  # holding the last sample scores 0.3
