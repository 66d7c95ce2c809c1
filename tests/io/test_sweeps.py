import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from wtmp_jax.evaluation import sharded_map
from wtmp_jax.io import read_sweep, sweep


def trial(keys):
    return {"x": jax.vmap(jax.random.uniform)(keys)}


def test_an_interrupted_sweep_resumes_with_the_same_numbers(tmp_path):
    whole, calls = sweep(trial, tmp_path / "whole.json", drops=5, settings={}, batch=2), []

    def failing(keys):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return trial(keys)

    with pytest.raises(KeyboardInterrupt):
        sweep(failing, tmp_path / "cut.json", drops=5, settings={})
    assert len(read_sweep(tmp_path / "cut.json")[1]["x"]) == 2
    np.testing.assert_array_equal(sweep(failing, tmp_path / "cut.json", drops=5, settings={})["x"], whole["x"])
    assert len(calls) == 6 and len(set(whole["x"])) == 5


@pytest.mark.parametrize(("change", "cause"), [({"settings": {"speed": 2}}, "speed"), ({"seed": 1}, "seed")])
def test_other_settings_are_never_mixed_in(tmp_path, change, cause):
    path = tmp_path / "a.json"
    sweep(trial, path, drops=1, settings={"speed": 1})
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"other settings .{cause}"):
        sweep(trial, path, drops=2, **{"settings": {"speed": 1}} | change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(("text", "cause"), [("my notes", "not a saved sweep"), ('{"format_version": 2}', "version 2")])
def test_a_foreign_file_is_left_alone(tmp_path, text, cause):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(ValueError, match=cause):
        sweep(trial, tmp_path / "a.json", drops=1, settings={})
    assert (tmp_path / "a.json").read_text() == text


def test_a_sweep_of_version_1_opens():
    settings, results = read_sweep(Path(__file__).parents[1] / "data" / "sweep-v1.json")
    assert settings == {"seed": 0, "speed": 3} and results["x"].tolist() == [[0, 1], [0, 1]]


@pytest.mark.parametrize("per_device", [1, 3])
def test_sharded_map_takes_any_count(per_device):
    result = sharded_map(lambda x, a, name: {name: a * x}, np.arange(7.0), np.float32(2), "y", per_device=per_device)
    assert result["y"].tolist() == [0, 2, 4, 6, 8, 10, 12]


def workers(*argument_lists):
    command = [sys.executable, Path(__file__).with_name("sweep_worker.py")]
    started = [subprocess.Popen([*command, *map(str, a)], stdout=subprocess.PIPE, text=True) for a in argument_lists]
    try:
        return [(process.communicate(timeout=200)[0].splitlines(), process.returncode) for process in started]
    finally:
        for process in started:
            process.kill()


def two_hosts(path, die_at):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    return workers(*([path, 2, 7, die_at, port, index] for index in range(2)))


def test_several_devices_and_two_hosts_give_the_numbers_of_one_device_and_survive_a_death(tmp_path):
    [(one, _), (three, _)] = workers([tmp_path / "one.json", 1, 7, -1], [tmp_path / "three.json", 3, 7, -1])
    expected = json.loads(one[-1])
    assert np.shape(expected) == (7, 5) and json.loads(three[-1]) == expected

    assert all(status for _, status in two_hosts(tmp_path / "hosts.json", die_at=2))
    assert read_sweep(tmp_path / "hosts.json")[1]["nmse"].tolist() == expected[:4]
    for lines, status in two_hosts(tmp_path / "hosts.json", die_at=-1):
        assert status == 0 and json.loads(lines[-1]) == expected
