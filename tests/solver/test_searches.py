"""Work that the search leaves out must not cost a path, and work that cannot pay must be left out."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import World, gaussian, make_link

from wtmp_jax import predict
from wtmp_jax.estimation.history import History
from wtmp_jax.estimation.recording import sampled
from wtmp_jax.solver import loop, restarts
from wtmp_jax.solver.state import Fit

LINK = make_link()


@pytest.mark.parametrize("seed", range(3))
def test_a_search_that_finds_nothing_is_not_repeated(monkeypatch, seed):
    fruitful, search = [], loop.candidates

    def watched(problem, fit, residual):
        found = search(problem, fit, residual)
        fruitful.append(bool(found.energy.max() > 1.2 * problem.least_energy(fit)))
        return found

    monkeypatch.setattr(loop, "candidates", watched)
    paths = predict(World.separated(seed).episode(LINK)[0], LINK, 32, "paths").paths
    assert paths.active.sum() == 4 and fruitful.count(False) == 1


def test_a_path_at_six_thresholds_is_found_beside_strong_ones():
    """It is 39 dB weaker than they are, so its cell does not stand out until they are taken away."""
    weak = np.sqrt(6 * 18.5 * 0.01 / (16 * 128 * 16) * 4)
    worlds = [World.separated(seed).scaled([1, 1, 1, weak]) for seed in range(6)]
    counts = [predict(world.episode(LINK)[0], LINK, 32, "paths").paths.active.sum() for world in worlds]
    assert np.array_equal(counts, [4] * 6)


def kept_by_a_merge():
    rng = np.random.default_rng(0)
    sampling = sampled(History.of(gaussian(rng, 16, 1, 128, 16), LINK))[2]
    table = Fit.empty(sampling, LINK.band.lattice, 64, 1).table
    terms = table.terms.but(delay=np.arange(64, dtype=np.float32) / 64)
    table = table.but(active=np.arange(64) < 40, terms=terms, gains=gaussian(rng, 64, 1).astype(np.complex64))
    return int(jax.jit(restarts._merged)(table, sampling).size)


def test_no_path_is_merged_with_itself_under_the_default_compiler():
    """That one rounds the two sides of a comparison differently. These tests run with other flags."""
    environment = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    environment["PYTHONPATH"] = os.pathsep.join([*map(str, Path(__file__).parents[:2]), *sys.path])
    line = [sys.executable, "-c", "import test_searches; print(test_searches.kept_by_a_merge())"]
    assert subprocess.check_output(line, env=environment, text=True).split() == ["40"]
