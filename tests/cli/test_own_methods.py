"""A user's function, named on the command line."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import World, make_link

from wtmp_jax.cli import main
from wtmp_jax.io import load, save

MINE = """
import numpy as np

def halved(h, link, horizon):
    assert type(h) is np.ndarray
    h *= 0.5
    return np.repeat(h[-1:], horizon, 0)

def raises(h, link, horizon):
    return h["oops"]

def exits(h, link, horizon):
    raise SystemExit(0)

def short(h, link, horizon):
    return h[-1]

def nothing(h, link, horizon):
    pass

def nan(h, link, horizon):
    return np.nan * h[:horizon]

def choosy(h, link, horizon):
    return h[:horizon] * (np.nan if abs(h).max() > 50 else 1)
"""
LINK = make_link(4, 2, 6)
H = np.stack([gain * World.separated(k, 2).episode(LINK, samples=12)[0] for k, gain in enumerate([1, 100, 1])])
EVALUATE = "evaluate in.npz --history 6 --horizon 2 --stride 2 --align no"
FAULTS = {
    "raises": "IndexError at my_methods.py line 10",
    "exits": "SystemExit",
    "short": "the shape",
    "nothing": "NoneType",
    "nan": "NaN",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("my_methods.py").write_text(MINE)
    Path("broken.py").write_text("def f(:")
    Path("json.py").write_text("def loads(h, link, horizon): ...")
    save("in.npz", H, LINK)
    yield
    sys.modules.pop("my_methods", None)


@pytest.mark.parametrize("module", ["my_methods", "./my_methods.py"])
def test_predict_runs_it_on_each_channel(wtmp, module):
    wtmp(f"predict in.npz --horizon 2 --method {module}:halved -o out.npz")
    np.testing.assert_allclose(load("out.npz").h, H[:, [-1, -1]] / 2, rtol=1e-6)


def test_predict_keeps_the_channels_that_it_did_not_fail_on(capsys):
    assert main(["predict", "in.npz", "--horizon", "2", "--method", "my_methods:choosy", "-o", "out.npz"]) == 2
    assert "my_methods:choosy returned NaN" in capsys.readouterr().err
    h = np.load("out.npz")["h"]
    assert np.isnan(h[1]).all() and np.array_equal(h[::2], H[::2, :2])


@pytest.mark.parametrize("command", [EVALUATE, "benchmark 3gpp --drops 2"])
def test_each_failure_is_named_and_the_others_are_kept(command, capsys):
    names = " ".join(f"my_methods:{name}" for name in (*FAULTS, "halved"))
    assert main(f"{command} --json out.json --plot out.svg --methods {names} hold".split()) == 2
    printed, saved = capsys.readouterr(), json.loads(Path("out.json").read_text())
    assert list(saved["methods"]) == ["my_methods:halved", "hold"] and "my_methods:halved" in printed.out
    for name, cause in FAULTS.items():
        assert cause in saved["failed"][f"my_methods:{name}"] and f"my_methods:{name} r" in printed.err
    assert "<svg" in Path("out.svg").read_text()


def test_evaluate_keeps_every_window_and_the_released_keys(wtmp):
    wtmp(f"{EVALUATE} --methods hold --add my_methods:halved --plot out.pdf")
    saved = json.loads(Path("in-evaluation.json").read_text())
    assert {"format_version", "aligned", "left_out", "windows"} <= set(saved) and saved["windows"] == 9
    row, places = (
        saved["methods"]["my_methods:halved"],
        zip(saved["window_channel"], saved["window_start"], strict=True),
    )
    pairs = [(H[k, start + 5] / 2, H[k, start + 6 : start + 8]) for k, start in places]
    errors = np.array([np.sum(abs(y - x) ** 2, (1, 2, 3)) / np.sum(abs(y) ** 2, (1, 2, 3)) for x, y in pairs])
    np.testing.assert_allclose(row["nmse_db_by_window"], 10 * np.log10(errors), atol=1e-4)
    np.testing.assert_allclose(row["nmse_db"], 10 * np.log10(errors.mean(0)), atol=1e-4)
    np.testing.assert_allclose(row["sgcs"], np.mean(row["sgcs_by_window"], 0))
    assert np.all(np.diff([row["nmse_db_low"], row["nmse_db"], row["nmse_db_high"]], axis=0) > 0)
    assert b"/Type3" not in Path("out.pdf").read_bytes()


def test_a_file_cannot_name_code(wtmp):
    save("named.npz", H[0], LINK, extra={"method": "my_methods:raises"})
    wtmp("predict named.npz --horizon 2 --method hold -o out.npz")
    assert "my_methods" not in sys.modules


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("benchmark rural", "csi-4cast"),
        ("benchmark 3gpp --methods magic", "unknown method 'magic'"),
        ("benchmark 3gpp --add absent:f", "No module named 'absent'"),
        ("benchmark 3gpp --add absent.py:f", "no file absent.py"),
        ("benchmark 3gpp --add my_methods:absent", "no attribute 'absent'"),
        ("benchmark 3gpp --add my_methods:np", "not a function"),
        ("benchmark 3gpp --add my_methods:", "MODULE:FUNCTION"),
        ("benchmark 3gpp --add broken:f", "SyntaxError"),
        ("benchmark 3gpp --add json:loads", "rename json.py"),
        ("benchmark 3gpp --add hold=my_methods:halved", "two methods"),
        ("benchmark 3gpp --drops 1001", "up to 1,000"),
        ("benchmark 3gpp --table out.docx", ".md or .tex"),
        ("benchmark 3gpp --json in.npz", "not the result of a benchmark"),
        (f"{EVALUATE} --methods absent:f", "No module named 'absent'"),
        ("predict in.npz --horizon 2 -o out.npz --method magic", "unknown method 'magic'"),
        ("predict in.npz --horizon 2 -o out.npz --method my_methods:halved --set a=1", "--set"),
        ("predict in.npz --horizon 2 -o out.npz --method my_methods:halved --shift-hz 1e6", "no keyword shift_hz"),
    ],
)
def test_a_bad_request_gets_one_message_and_writes_nothing(command, cause, capsys):
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_a_changed_helper_is_scored_anew_and_fresh_keeps_the_other_rows(wtmp, monkeypatch):
    Path("my_methods.py").write_text("import my_limits\ndef f(h, link, horizon):\n    return h[:horizon]")
    Path("my_limits.py").write_text("LIMIT = 1")
    monkeypatch.delitem(sys.modules, "my_limits", raising=False)
    command = "benchmark 3gpp --drops 2 --json a.json --methods Ours=my_methods:f"
    assert "\nOurs " in wtmp(f"{command} hold").out
    assert "scores of Ours, hold already" in wtmp(f"{command} hold").err
    Path("my_limits.py").write_text("LIMIT = 2")
    assert "scores of hold already" in wtmp(f"{command} hold").err
    assert "already" not in wtmp(f"{command} --fresh").err
    assert list(json.loads(Path("a.json").read_text())["scores"]) == ["Ours", "hold"]
    del sys.modules["my_limits"]
