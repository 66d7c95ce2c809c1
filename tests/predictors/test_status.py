"""A result says whether its fit converged, and one program for `jit` stays small."""

import jax
import numpy as np
import pytest
from helpers import HORIZON, World, error_db, make_link
from jax.extend.core import jaxprs_in_params

from wtmp_jax import Auto, Paths, Status, Tracker, fit, predict
from wtmp_jax.io import ChannelWarning, save

pytestmark = pytest.mark.slow

LINK = make_link()
H, FUTURE = World.separated(0).episode(LINK)
FADING = World.separated(0, 12, gain=0.5 ** np.arange(12)).episode(LINK, 60)[0]


def test_a_clear_channel_converges_by_every_way_in():
    results = [predict(H, LINK, HORIZON, method) for method in ("auto", "paths", "hold")]
    results += [fit(H, LINK), Tracker(HORIZON).start(H, LINK)[1]]
    assert all(result.status == Status.CONVERGED for result in results)


@pytest.mark.parametrize("method", [Paths(max_rounds=2), Auto(paths=Paths(max_rounds=2))], ids=["paths", "auto"])
def test_running_out_of_rounds_is_reported(method):
    with pytest.warns(ChannelWarning, match="ran out of rounds.*max_rounds"):
        assert predict(FADING, LINK, HORIZON, method).status == Status.OUT_OF_ROUNDS


@pytest.mark.usefixtures("own_shapes")
def test_running_out_of_paths_is_reported():
    with pytest.warns(ChannelWarning, match="ran out of paths.*max_paths"):
        model = fit(World.separated(0, 48).episode(LINK, 30)[0], LINK, method=Paths(max_paths=32))
    assert model.status == Status.OUT_OF_PATHS


@pytest.mark.parametrize("method", ["paths", "auto"])
def test_the_command_names_the_channels_that_did_not_converge_and_saves_each_status(wtmp, method):
    save("a.npz", np.stack([World.separated(0, 1).episode(LINK)[0], FADING]), LINK)
    printed = wtmp(f"predict a.npz --horizon 32 --method {method} --set max_rounds=3 -o b.npz")
    assert "in channel 1, the fit ran out of rounds" in printed.err
    assert np.load("b.npz")["status"].tolist() == [Status.CONVERGED, Status.OUT_OF_ROUNDS]


def test_under_jit_and_vmap_each_channel_has_its_own_result_and_a_wrong_order_is_reported():
    shuffled = H[:, :, np.random.default_rng(0).permutation(128)]
    method = Auto(paths=Paths(max_paths=32, max_rounds=6, calibrated=False))
    result = jax.jit(jax.vmap(lambda h: predict(h, LINK, 4, method)))(np.stack([0 * H, 2 * H, shuffled]))
    assert result.ok.tolist() == [False, True, True] and not result.h[0].any()
    assert result.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.ARRAY_MISMATCH]
    assert error_db(result.h[1], 2 * FUTURE[:4]).max() < -45 and result.expected_nmse[1].max() < 1e-4
    assert result.expected_nmse[2].min() == 1 and not result.paths.free_signatures.any()


def equations(program):
    return sum(1 + sum(map(equations, jaxprs_in_params(each.params))) for each in program.eqns)


def test_auto_traces_to_a_bounded_count_of_equations():
    """Compile time goes with this count. Raise the bound only for a feature that is worth that time."""
    assert equations(jax.make_jaxpr(lambda h: predict(h, LINK, 4))(H).jaxpr) < 36_000
