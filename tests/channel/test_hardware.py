import jax
import numpy as np
import pytest
from helpers import World, make_link

from wtmp_jax import Pilots, Radio
from wtmp_jax.channel import draw_pilots, draw_radio, lasting, measure
from wtmp_jax.evaluation import align

KEY, LINK = jax.random.key(0), make_link(128, 2, 24)
H = World.separated(0).channel(LINK, np.arange(8)).astype(np.complex64)


def test_a_measurement_is_the_stated_product():
    strengths = {"antenna_phase_deg": 9, "ripple_db": 1, "sample_gain_db": 1, "sample_delay_s": 1e-8}
    radio, pilots = draw_radio(KEY, LINK, 8, **strengths), draw_pilots(KEY, LINK, 8, lost=[2], chains=4)
    a, f, g, late, _ = map(np.asarray, vars(radio).values())
    offsets = g[:, None] * np.exp(-2j * np.pi * np.outer(late, LINK.subcarrier_hz))
    expected = np.einsum("tcb,tubf,b,f,tf->tucf", pilots.combiner, H, a, f, offsets)
    expected[2] = np.nan
    np.testing.assert_allclose(measure(KEY, H, LINK, None, radio=radio, pilots=pilots), expected, atol=1e-4)
    np.testing.assert_allclose(lasting(H, radio), H * np.outer(a, f), atol=1e-5)
    assert np.rad2deg(np.std(np.angle(a))) == pytest.approx(9, rel=0.15)
    assert radio.effects == ("uncalibrated", "filtered", "unsynchronised") and not Radio().effects


def test_a_jammer_has_its_power_on_its_cells_alone():
    radio = draw_radio(KEY, LINK, 8, bursts=2)
    added = np.mean(np.abs(measure(KEY, H, LINK, None, radio=radio, jammer_db=7) - H) ** 2, (1, 2))
    assert radio.outliers.sum() == 16 and not added[~radio.outliers].any()
    assert 10 * np.log10(added[radio.outliers].mean() / np.mean(np.abs(H) ** 2)) == pytest.approx(7, abs=0.7)


def test_each_user_antenna_hops_over_the_whole_band_in_bit_reversed_order():
    observed = draw_pilots(KEY, LINK, 8, 2, hops=4, comb=2, in_turn=True).observed[:, :, 0]
    np.testing.assert_array_equal(observed.sum(0), np.tile([1, 0], (2, 12)))
    assert (observed[::2, 0].argmax(1) // 6).tolist() == [0, 2, 1, 3] and not observed[1::2, 0].any()


def test_times_keep_their_digits_under_jit():
    times = 1.8e9 + 255.9 + np.cumsum(np.random.default_rng(0).uniform(1e-4, 0.1, 12))
    np.testing.assert_array_equal(Pilots(time_s=times).time_s, times)
    np.testing.assert_allclose(jax.jit(Pilots.age_s)(Pilots(time_s=times)), times - times[-1], rtol=2e-7)


def test_alignment_undoes_a_gain_a_phase_and_a_delay():
    spoiled = (3e-9j * H * np.exp(-2j * np.pi * 7e-8 * LINK.subcarrier_hz)).astype(H.dtype)
    np.testing.assert_allclose(align(spoiled, H, LINK), H, atol=1e-3)
