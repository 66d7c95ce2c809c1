"""A public class refuses a bad argument when it is built, by the argument's name."""

import dataclasses

import numpy as np
import pytest
from helpers import World, make_link, rays_of

from wtmp_jax import Auto, Linear, Pad, Paths, Radio, Tracker, Wtmp, predict
from wtmp_jax.channel import Scenario, Sources, Street, scenario
from wtmp_jax.estimation import PolarGrid
from wtmp_jax.transforms import AngularBasis, TimeFrequencyBasis, WavefrontTransform

WITH_SETTINGS = (Auto(), Linear(), Pad(), Paths(), Wtmp(), Tracker(4), PolarGrid(), Scenario(), Street())


@pytest.mark.parametrize("good", WITH_SETTINGS, ids=lambda x: type(x).__name__)
@pytest.mark.parametrize("bad", ["twelve", np.nan, {}.keys, 2j])
def test_no_setting_takes_a_value_of_another_kind(good, bad):
    for field in dataclasses.fields(good):
        with pytest.raises(ValueError, match="ingredient" if field.name == "without" else field.name):
            dataclasses.replace(good, **{field.name: bad})


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Tracker(4, "paths"), "method must be a Paths"),
        (lambda: Tracker(4, Auto()), "method must be a Paths"),
        (lambda: Paths(max_paths=2.5), "max_paths must be a whole number"),
        (lambda: Wtmp(gamma=1.5), "gamma"),
        (lambda: Pad(order=0), "order"),
        (lambda: Linear(order=-1), "order"),
        (lambda: scenario("paper", colums=8), "colums"),
        (lambda: Radio(antenna_gain=np.array([1, np.nan])), "antenna_gain"),
        (lambda: Radio(filter="flat"), "filter"),
        (lambda: Sources(np.ones((4, 2)), np.ones(4), np.ones(4, bool)), "direction"),
        (lambda: dataclasses.replace(rays_of(World.separated(0)), delay_s=np.ones(3)), "delay_s"),
        (lambda: AngularBasis("link"), "link"),
        (lambda: TimeFrequencyBasis(make_link(), 2.5), "samples"),
        (lambda: WavefrontTransform(1j), "diagonal"),
        (lambda: predict(np.ones((4, 1, 1, 1)), {"carrier_hz": 1e9}, 1), "link must be"),
    ],
)
def test_a_bad_argument_is_named(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build()


def test_numbers_and_lists_of_any_type_give_the_same_settings():
    assert Paths(max_paths=np.int64(64), max_rounds=5.0, calibrated=0) == Paths(64, 5, calibrated=False)
    assert hash(Scenario(distance_m=[5, np.float32(8)])) == hash(Scenario(distance_m=(5, 8)))
