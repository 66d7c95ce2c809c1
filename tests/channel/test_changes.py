"""The simulator's changes, diffuse multipath and receivers, against their formulas."""

import jax
import numpy as np
import pytest
from helpers import SLOT, World, error_db, gaussian, make_link, rays_of
from scipy import special

from wtmp_jax.channel import estimated, synthesize, with_changes, with_common_gain, with_diffuse

LINK, SLOTS, KEY = make_link(), np.arange(48), jax.random.key(0)


def test_the_strongest_cluster_is_blocked_and_fades_and_the_next_one_is_born():
    world = World.separated(0, gain=np.array([0.5, 1, 0.7, 0.7], complex))
    world.delay_s[3] = world.delay_s[0]  # together they are stronger than the third ray
    rays = with_changes(rays_of(world), blocked_at=5, blocked_for=3, blockage_db=12, born_at=9, fade_db=0.5)
    born = SLOTS >= 9
    envelopes = born, 10 ** (-(0.5 * SLOTS + 12 * np.isin(SLOTS, (5, 6, 7))) / 20), SLOTS >= 0, born
    alone = (world.scaled(on).channel(LINK, SLOTS) for on in np.eye(4))
    h = sum(path * x[:, None, None, None] for path, x in zip(alone, envelopes, strict=True))
    assert error_db(synthesize(rays, LINK, SLOTS), h).max() < -60


def test_a_transition_takes_as_many_slots_as_asked():
    rays = with_changes(rays_of(World.separated(0, 1)), blocked_at=10.5, blockage_db=10, transition=4)
    level_db = 20 * np.log10(abs(synthesize(rays, LINK, SLOTS)[:, 0, 0, 0]))
    assert np.asarray(level_db)[[8, 10, 12]] == pytest.approx([-1, -5, -9], abs=0.01)


def test_the_common_gain_steps_and_walks():
    gain = np.ravel(with_common_gain(KEY, np.ones((4000, 1, 1, 1)), gain_step_at=7, gain_step_db=6, phase_walk_deg=5))
    assert abs(gain[[6, 7]]) == pytest.approx([1, 10**0.3], rel=1e-5)
    assert np.std(np.angle(gain[1:] / gain[:-1], deg=True)) == pytest.approx(5, rel=0.05)


def test_diffuse_multipath_has_its_power_and_clarkes_correlation_and_an_exponential_profile():
    x = np.asarray(with_diffuse(KEY, np.ones((48, 1, 128, 16)), LINK, -10, doppler_hz=0.1 / SLOT, decay_s=1e-7)) - 1
    lags = np.arange(8)
    by_time = [np.mean(x[lag:] * x[: 48 - lag].conj()) for lag in lags]
    by_tone = [np.mean(x[..., lag:] * x[..., : 16 - lag].conj()) for lag in lags]
    np.testing.assert_allclose(by_time, 0.1 * special.j0(2 * np.pi * 0.1 * lags), atol=0.005)
    np.testing.assert_allclose(by_tone, 0.1 / (1 + 2j * np.pi * 1.1e6 * 1e-7 * lags), atol=0.007)


def test_a_receiver_denoises_interpolates_and_clips():
    noise, wave = gaussian(np.random.default_rng(0), 16, 1, 128, 16), np.exp(-2j * np.pi * 1e-7 * LINK.subcarrier_hz)
    np.testing.assert_allclose(estimated(wave[None, None, None], LINK, denoised_s=2e-7)[0, 0, 0], wave, atol=2e-3)
    assert np.mean(abs(estimated(noise, LINK, denoised_s=2e-7)) ** 2) < 0.6
    straight = np.asarray(estimated(noise, LINK, interpolated=3))
    np.testing.assert_allclose(straight[..., 4], (2 * noise[..., 3] + noise[..., 6]) / 3, atol=1e-5)
    limited = np.asarray(estimated(noise, LINK, clipped_at=1.0)).real
    assert np.mean(abs(limited) == limited.max()) == pytest.approx(special.erfc(2**-0.5), abs=0.01)


def test_flags_add_the_changes_to_a_scenario_and_predict_names_them(wtmp):
    size = "--columns 64 --tones 16 --tone-spacing-hz 1.1e6 --clusters 4 --delay-spread-s 1e-7"
    wtmp(f"simulate sparse {size} --blocked-at 13 --born-at 9 --clipped-at 2 --diffuse-db -45 -o a.npz")
    with np.load("a.npz") as file:
        np.savez("b.npz", **{**file, "h": file["h"][:16], "h_clean": file["h_clean"][:16]})
        printed = wtmp("predict b.npz --horizon 4 -o next.npz").out
        assert error_db(np.load("next.npz")["h"], file["h_clean"][16:20]).max() < -35
    assert "rose by" in printed and "fell by" in printed and np.load("next.npz")["path_step_db"].min() < -18


@pytest.mark.parametrize("keywords", [{"blockage_db": 3}, {"transition": 2}, {"blocked_at": 3, "blocked_for": -1}])
def test_a_setting_that_would_do_nothing_is_refused(keywords):
    with pytest.raises(ValueError, match=r"need|positive"):
        with_changes(rays_of(World.separated(0)), **keywords)
