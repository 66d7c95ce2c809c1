import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import HISTORY, HORIZON, World, error_db, gaussian, make_link

from wtmp_jax import Pad, Wtmp, predict

LINK = make_link()


def test_four_clean_paths_are_predicted_to_rounding_error(x64):
    h = World.separated(0).channel(LINK, np.arange(HISTORY + HORIZON))
    result = predict(h[:HISTORY], LINK, HORIZON, Wtmp(gamma=1.0))
    assert result.h.dtype == np.complex128
    assert error_db(result.h, h[HISTORY:])[-1] < -80


@pytest.mark.parametrize(
    "method",
    [
        "wtmp",
        "pad",
        "linear",
        Wtmp("omp", refined=False, time_frequency=False),
        Wtmp(wavefront=False, differenced=True),
    ],
    ids=["wtmp", "pad", "linear", "omp-grid-dft", "no-matrix-differenced"],
)
def test_noisy_sparse_channels_are_predicted(method):
    errors = []
    for seed in range(4):
        h, future = World.separated(seed).episode(LINK)
        errors.append(error_db(predict(h, LINK, HORIZON, method).h, future)[[0, -1]])
    assert np.all(np.median(errors, 0) < [-14, -8])


def test_free_poles_and_full_rank_are_why_the_guards_exist():
    h, future = World.clustered(0).episode(LINK)
    assert error_db(predict(h, LINK, HORIZON, Pad(truncate=False, unit_circle=False)).h, future)[-1] > 20
    assert error_db(predict(h, LINK, HORIZON, "pad").h, future)[-1] < 3


def test_linear_needs_no_geometry():
    h, future = World.separated(1, speed=5).episode(LINK)
    twist = gaussian(np.random.default_rng(0), 128, 1).astype(np.complex64)
    assert error_db(predict(h * twist, make_link(bs_positions=None), HORIZON, "linear").h, future * twist)[0] < -20


@pytest.mark.parametrize("method", ["wtmp", "linear"])
def test_gradients_are_finite(method):
    link = make_link(8, 1, 4)
    h, _ = World.separated(0, 2).episode(link, samples=6)
    gradient = jax.jit(jax.grad(lambda x: jnp.sum(predict(x, link, 2, method).h.real ** 2)))(h)
    assert np.isfinite(gradient).all() and np.abs(gradient).max() > 0
