import dataclasses

import numpy as np
import pytest
from helpers import gaussian, make_link

from wtmp_jax import Pilots, predict
from wtmp_jax.predictors.doubts import doubt

DRAWS = gaussian(np.random.default_rng(0), 16, 1, 8, 8)
SPARSE = np.arange(DRAWS.size).reshape(DRAWS.shape) % 3 == 0


def expecting(nmse):
    return dataclasses.replace(predict(DRAWS, make_link(8, 1, 8), 1, "hold"), expected_nmse=np.array([nmse]))


@pytest.mark.parametrize(
    ("h", "pilots", "cause"),
    [
        (DRAWS, Pilots(), "separate draws"),
        (DRAWS[:1] + 0.3 * DRAWS, Pilots(), "no method explains how they change"),
        (DRAWS[:3], Pilots(), "3 samples are too few"),
        (DRAWS, Pilots(observed=SPARSE), "measure too little"),
    ],
)
def test_a_hopeless_forecast_is_put_down_to_its_cause(h, pilots, cause):
    assert cause in doubt(h, pilots, expecting(0.9))
    assert doubt(h, pilots, expecting(0.1)) == ""
