"""What earlier releases promised: names, import paths, arguments, flags, and the channels that seeds draw."""

import importlib
import inspect
import json
from pathlib import Path

import jax
import numpy as np
import pytest

from wtmp_jax.channel import scenario
from wtmp_jax.cli import main

RELEASED = json.loads((Path(__file__).parent / "data" / "released.json").read_text())


@pytest.mark.parametrize("path", RELEASED["names"])
def test_a_name_keeps_its_import_path_and_its_leading_arguments(path):
    module, _, name = path.rpartition(".")
    thing, arguments = getattr(importlib.import_module(module), name), RELEASED["names"][path]
    assert not arguments or list(inspect.signature(thing).parameters)[: len(arguments)] == arguments


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(RELEASED["flags"][command]) <= set(capsys.readouterr().out.replace(",", " ").split())


@pytest.mark.parametrize("name", RELEASED["channels"])
def test_a_seed_draws_the_same_channel(name):
    h = np.asarray(scenario(name, columns=16, tones=5).simulate(jax.random.key(7), 6)).ravel()[::191][:6]
    np.testing.assert_allclose(h, np.array(RELEASED["channels"][name]) @ [1, 1j], atol=5e-4)
