"""How hard `wtmp predict` has its programs optimised."""

import numpy as np
import pytest
from helpers import gaussian, make_link

from wtmp_jax.cli import forecasts
from wtmp_jax.io import save
from wtmp_jax.predictors import METHODS


@pytest.mark.parametrize(
    ("flags", "batch", "hasty"),
    [("--xla_backend_optimization_level=0", (), False), (None, (), True), (None, (2,), False)],
)
def test_one_small_channel_is_compiled_in_haste_unless_the_user_names_a_level(wtmp, monkeypatch, flags, batch, hasty):
    asked = []
    monkeypatch.setattr(type(METHODS["hold"]), "costly_to_compile", True)
    monkeypatch.setattr(forecasts, "prepare_ahead", lambda _, hasty: asked.append(hasty))
    if flags:
        monkeypatch.setenv("XLA_FLAGS", flags)
    else:
        monkeypatch.delenv("XLA_FLAGS")
    save("a.npz", gaussian(np.random.default_rng(0), *batch, 2, 1, 2, 3), make_link(2, 1, 3))
    wtmp("predict a.npz --horizon 1 --method hold -o b.npz")
    assert asked == [hasty]
