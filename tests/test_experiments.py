import importlib
import sys

import common
import pytest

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
