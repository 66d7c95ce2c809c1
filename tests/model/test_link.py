import dataclasses
from operator import attrgetter

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import CARRIER, World, make_link, panel, rays_of
from scipy.spatial.transform import Rotation

from wtmp_jax import Link, predict
from wtmp_jax.estimation import prediction_bound


@pytest.mark.parametrize("seed", range(6))
def test_a_panel_is_recognised_in_any_order_place_and_orientation(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 9, 2)
    positions = Rotation.random(random_state=seed).apply(rng.permutation(panel(*shape))) + rng.normal(size=3)
    lattice = make_link(bs_positions=positions).aperture.lattice
    assert lattice.regular and sorted(lattice.shape) == sorted(shape)


def test_absolute_frequencies_become_offsets():
    np.testing.assert_array_equal(
        make_link(subcarrier_hz=CARRIER + np.array([-1e6, 0, 1e6])).subcarrier_hz, [-1e6, 0, 1e6]
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"slot_s": 0}, "slot_s must be positive"),
        ({"carrier_hz": np.nan}, "carrier_hz .* not finite"),
        ({"carrier_hz": 39}, "must be in Hz"),
        ({"subcarrier_hz": [1e6, 1e6]}, "twice"),
        ({"bs_positions": np.zeros((4, 2))}, r"shape \[bs_antenna, 3\]"),
        ({"bs_positions": np.zeros((4, 3))}, "bs_polarization"),
        ({"bs_polarization": [0, 1]}, "2 entries"),
    ],
)
def test_bad_links_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        make_link(**changes)


LINK = make_link(8, 2, 6)
RAYS = rays_of(World.separated(0))
EDITS = {
    "bs_positions": LINK.bs_positions * 1.02 + 1e-4 * np.random.default_rng(0).normal(size=(16, 3)) * [0, 1, 1] + 0.3,
    "carrier_hz": CARRIER * 1.01,
    "subcarrier_hz": LINK.subcarrier_hz * 1.3 + 2e6,
    "slot_s": 7e-4,
}


def summary(link):
    """Reads the link through what it has derived: the bound uses the sorted sites and tones."""
    return prediction_bound(RAYS, link, 8, 0.01, 4)


@pytest.mark.parametrize("name", EDITS)
def test_every_kind_of_edit_equals_a_new_link(name):
    value, before = EDITS[name], summary(LINK)
    fresh = summary(make_link(8, 2, 6, **{name: value}))
    edits = [lambda x: dataclasses.replace(LINK, **{name: x}), lambda x: eqx.tree_at(attrgetter(name), LINK, x)]
    for edit in edits:
        np.testing.assert_allclose(summary(edit(value)), fresh, rtol=1e-5)
        np.testing.assert_allclose(jax.jit(lambda x, edit=edit: summary(edit(x)))(value), fresh, rtol=1e-2)
    assert np.abs(before / fresh - 1).max() > 1e-3


def test_a_traced_edit_that_is_too_large_is_not_ok():
    h = np.ones((2, 1, 16, 6), np.complex64)
    run = jax.jit(lambda x: predict(h, dataclasses.replace(LINK, bs_positions=x), 1, "hold"))
    result = run(LINK.bs_positions[::-1])
    assert not result.ok and np.isnan(result.h).all() and run(LINK.bs_positions + 5).ok


def test_what_cannot_work_under_a_trace_raises():
    with pytest.raises(ValueError, match="cannot be built from traced values"):
        jax.jit(lambda x: make_link(bs_positions=x))(LINK.bs_positions)
    with pytest.raises(ValueError, match="bs_positions cannot go from the shape"):
        jax.jit(lambda x: dataclasses.replace(LINK, bs_positions=x[:4]))(LINK.bs_positions)
    with pytest.raises(ValueError, match="slot_s must be positive"):
        summary(eqx.tree_at(attrgetter("slot_s"), LINK, -1.0))


def test_links_of_about_one_size_stack():
    links = [LINK, make_link(8, 2, 6, carrier_hz=28e9, slot_s=1e-3, bs_positions=panel(8, 2)[::-1] * 1.2)]
    np.testing.assert_allclose(jax.vmap(summary)(Link.stack(links)), [*map(summary, links)], rtol=1e-2)
    for other, cause in [(make_link(4, 4, 6), "shape"), (make_link(8, 2, 6, carrier_hz=18e9), "wavelengths long")]:
        with pytest.raises(ValueError, match=cause):
            Link.stack([LINK, other])
    with pytest.raises(ValueError, match="stack of several"):
        summary(Link.stack(links))
