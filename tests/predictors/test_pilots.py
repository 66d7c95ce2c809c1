"""Patterns of pilots, declared and not."""

import jax
import numpy as np
import pytest
from helpers import HISTORY, HORIZON, SLOT, World, aligned_db, error_db, gaussian, make_link, noisy, rays_of

from wtmp_jax import Pilots, Tracker, predict
from wtmp_jax.estimation import noise_power, prediction_bound
from wtmp_jax.io import ChannelWarning

pytestmark = pytest.mark.slow

LINK = make_link()
WORLD = World.separated(0, delay_s=np.array([3e-8, 1.2e-7, 2.5e-7, 3.7e-7]))
H, FUTURE = WORLD.episode(LINK)
T, _, B, F = np.indices(H.shape)
PATTERNS = {
    "lost": ~np.isin(T, (6, 14, 15)),
    "hopping": np.array([0, 2, 1, 3])[T % 4] == F // 4,
    "stepping comb": (T + F) % 2 == 0,
    "subarrays in turn": B // 64 == T % 2,
}


def declared(h, observed):
    return jax.device_get(predict(h, LINK, HORIZON, pilots=Pilots(observed=observed)))


@pytest.mark.parametrize(
    "observed",
    [*PATTERNS.values(), F % 2 == 1, np.random.default_rng(0).random(H.shape) < 0.6],
    ids=[*PATTERNS, "comb", "random"],
)
def test_a_pattern_is_predicted_near_its_bound_whatever_the_other_entries_hold(observed):
    result = declared(np.where(observed, H, np.nan), observed)
    bound = prediction_bound(rays_of(WORLD), LINK, HISTORY, 0.01, HORIZON, pilots=Pilots(observed=observed))
    assert result.ok and error_db(result.h, FUTURE)[0] < 10 * np.log10(bound[0]) + 6
    for other in (0, np.inf, 1e6 * gaussian(np.random.default_rng(1), *H.shape)):
        np.testing.assert_array_equal(declared(np.where(observed, H, other).astype(H.dtype), observed).h, result.h)


def test_the_bound_of_half_the_tones_is_twice_as_high():
    full, half = (
        prediction_bound(rays_of(WORLD), LINK, HISTORY, 0.01, 1, pilots=Pilots(observed=x))
        for x in (F >= 0, (T + F) % 2 == 0)
    )
    assert half / full == pytest.approx(2, rel=0.03)


def test_all_true_observed_gives_the_plain_result():
    assert error_db(declared(H, np.ones(H.shape, bool)).h, np.asarray(predict(H, LINK, HORIZON).h)).max() < -70


@pytest.mark.parametrize(
    "observed", [T == 15, F == 3, B == 0, B // 2 % 4 == 0, (T > 13) & (F < 2), T % 4 == 3], ids=range(6)
)
def test_a_thin_pattern_is_never_confidently_wrong(observed):
    with pytest.warns(ChannelWarning, match="little can be predicted.*pilots measure too little"):
        result = declared(H, observed)
    assert np.all(error_db(result.h, FUTURE) < 10 * np.log10(result.expected_nmse) + 10)


@pytest.mark.parametrize("method", ["hold", "linear", "pad", "wtmp", "auto"])
@pytest.mark.parametrize(("pattern", "words"), [("lost", "samples 6, 14 to 15"), ("hopping", "tones 0 to 15")])
def test_every_method_leaves_out_gaps_that_are_not_declared(method, pattern, words):
    seen, results = PATTERNS[pattern], []
    for blank in (0, np.nan):
        with pytest.warns(ChannelWarning, match=words):
            results.append(predict(np.where(seen, H, blank).astype(H.dtype), LINK, HORIZON, method))
    np.testing.assert_array_equal(results[0].h, results[1].h)
    if method == "hold":
        np.testing.assert_allclose(results[0].h[0], np.take_along_axis(H, np.max(T * seen, 0)[None], 0)[0], atol=1e-5)
    else:
        assert results[1].ok and error_db(results[1].h, FUTURE)[0] < (-42 if method == "auto" else -11)


def test_stuck_tones_are_predicted_as_zero_and_a_lone_zero_is_a_measurement():
    h = np.where(F < 2, 30 + 5j, H).astype(H.dtype)
    h[3, 0, 5, 7] = 0
    with pytest.warns(ChannelWarning, match=r"measured: tones 0 to 1 \(in every sample, and predicted as zero\)$"):
        result = predict(h, LINK, HORIZON)
    assert not result.h[..., :2].any() and error_db(result.h[..., 2:], FUTURE[..., 2:])[0] < -45


@pytest.mark.parametrize("seen", PATTERNS.values(), ids=PATTERNS)
def test_gaps_do_not_lower_the_noise(seen):
    assert 10 * np.log10(noise_power(H * seen, LINK)) == pytest.approx(-20, abs=1.5)


@pytest.mark.usefixtures("own_shapes")
class TestTimesBandsAndCombiners:
    """Two user antennas, and every key at once, so that one program serves all."""

    link = make_link(32, 1)
    gains = gaussian(np.random.default_rng(0), 2, 3)
    even_s = SLOT * np.arange(HISTORY)
    uneven_s = SLOT * np.cumsum(np.resize([0.5, 0.25, 2.25, 1.0], HISTORY))

    def channel(self, times_s, shift_hz=0.0):
        link = make_link(32, 1, subcarrier_hz=self.link.subcarrier_hz + shift_hz)
        return np.concatenate([World.separated(1, 3, gain=g).channel(link, times_s / SLOT) for g in self.gains], 1)

    def run(self, times_s, origin_s=0.0, combiner=None, observed=True, shift_hz=1e-3, snr_db=35):
        combiner = np.broadcast_to(np.eye(32) if combiner is None else combiner, (HISTORY, 32, 32)).astype(np.complex64)
        h = (combiner[:, None] @ noisy(self.channel(times_s), snr_db)).astype(np.complex64)
        pilots = Pilots(observed=np.broadcast_to(observed, h.shape), time_s=origin_s + times_s, combiner=combiner)
        link = make_link(32, 1, slot_s=SLOT / 2)
        result = predict(h, link, 8, "paths", pilots=pilots, shift_hz=shift_hz)
        return np.asarray(result.h), self.channel(times_s[-1] + link.slot_s * np.arange(1, 9), shift_hz)

    def test_uneven_times_and_steps_between_them_whatever_the_origin(self):
        ours, truth = self.run(self.uneven_s)
        assert error_db(ours, truth).max() < -52 and error_db(self.run(self.uneven_s, 1024.5)[0], ours).max() < -80
        assert error_db(self.run(self.uneven_s, 1.8e9)[0], ours).max() < -45  # such stamps are good to 0.2 µs

    @pytest.mark.parametrize("jitter", [0, 2e-3, 0.1])
    def test_times_that_stray_from_the_slots(self, jitter):
        ours, truth = self.run(self.even_s + SLOT * jitter * np.random.default_rng(0).normal(size=HISTORY))
        assert error_db(ours, truth).max() < -50

    def test_another_band(self):
        assert error_db(*self.run(self.uneven_s, shift_hz=1e8)).max() < -35

    def test_user_antennas_that_sound_in_turn(self):
        observed = np.arange(HISTORY)[:, None, None, None] % 2 == np.arange(2)[:, None, None]
        # Each antenna alone leaves half a cycle of Doppler open, so this takes a drift that is known well.
        assert error_db(*self.run(self.even_s, observed=observed, snr_db=45)).max() < -55

    def test_a_hybrid_array(self):
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random((HISTORY, 1, 32)))
        assert (
            error_db(*self.run(self.uneven_s, combiner=phases * (np.arange(32) // 8 == np.arange(32)[:, None]))).max()
            < -42
        )

    def test_an_identity_combiner_and_even_times_give_the_plain_result(self):
        plain = predict(noisy(self.channel(self.even_s), 35), self.link, 4, "paths").h
        assert error_db(self.run(self.even_s)[0][1::2], np.asarray(plain)).max() < -60


@pytest.mark.parametrize("method", ["hold", "linear", "auto"])
def test_times_that_are_the_slots_change_nothing(method):
    pilots = Pilots(time_s=1.8e9 + SLOT * np.arange(HISTORY))
    np.testing.assert_array_equal(*(predict(H, LINK, HORIZON, method, pilots=x).h for x in (None, pilots)))


def test_the_tracker_follows_hopping_pilots_and_a_wandering_clock():
    slots, tracker = np.arange(HISTORY + 12), Tracker(HORIZON)
    observed = np.array([0, 2, 1, 3])[slots % 4, None, None, None] == np.arange(16) // 4
    phases = np.exp(0.2j * np.random.default_rng(0).normal(size=(len(slots), 1, 1, 1)))
    h = np.where(observed, noisy(WORLD.channel(LINK, slots) * phases, 25), np.nan).astype(np.complex64)
    state, _ = tracker.start(h[:HISTORY], LINK, pilots=Pilots(observed=observed[:HISTORY]))
    for k in slots[HISTORY:]:
        state, result = tracker.step(state, h[k], Pilots(observed=observed[k]))
    assert result.radio.unsteady and aligned_db(result.h[:1], WORLD.channel(LINK, [len(slots)]))[0] < -40
    with pytest.raises(ValueError, match="time_s with every sample"):
        tracker.step(state, h[-1], Pilots(time_s=1.0))


@pytest.mark.parametrize("wander_rad", [0.2, 0.5])
def test_a_wandering_clock_under_hopping_adds_no_paths(wander_rad):
    """The phases of the hops look like a delay, which the slope within each hop has to put right."""
    for seed in range(4):
        phases = np.exp(1j * wander_rad * np.random.default_rng(seed).normal(size=(HISTORY, 1, 1, 1)))
        h = noisy(WORLD.channel(LINK, np.arange(HISTORY)) * phases, 25).astype(np.complex64)
        result = predict(h, LINK, HORIZON, "paths", pilots=Pilots(observed=PATTERNS["hopping"]))
        assert result.paths.active.sum() == 4 and aligned_db(result.h[:1], FUTURE[:1])[0] < -45


def test_one_measured_tone_gives_no_delay():
    found = predict(H, LINK, HORIZON, "paths", pilots=Pilots(observed=F == 3)).paths
    assert np.all(found.delay_error_s[found.active] * np.ptp(LINK.subcarrier_hz) > 1)


def lone_nan():
    return np.where((T == 3) & (B == 5) & (F == 2), np.nan, H)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Pilots(time_s=[0, 2, 1]), "time_s must rise, but sample 2"),
        (lambda: Pilots(time_s=[0, np.nan]), "time_s holds"),
        (lambda: Pilots(observed=[0, 2]), "observed must hold"),
        (lambda: Pilots(combiner=np.full((2, 2, 2), np.inf)), "combiner holds"),
        (lambda: declared(H, np.ones(5, bool)), "observed has the shape"),
        (lambda: declared(H, False), "observed is false everywhere"),
        (lambda: declared(lone_nan(), True), "NaN at index .* where observed is true"),
        (lambda: declared(np.where(T == 3, np.nan, H), True), "where observed is true"),
        (lambda: predict(H, LINK, 1, pilots=Pilots(time_s=[0, 1])), "time_s has the shape"),
        (lambda: predict(H, LINK, 1, pilots=Pilots(combiner=np.ones((16, 4, 128)))), "combiner has the shape"),
        (lambda: predict(H[:, :, :4], LINK, 1, pilots=Pilots(combiner=np.ones((16, 4, 9)))), "combiner has 9"),
        (
            lambda: predict(H, make_link(bs_positions=None), 1, pilots=Pilots(combiner=np.ones((16, 128, 9)))),
            "combiner needs bs_positions",
        ),
        (lambda: predict(H, LINK, 1, "linear", pilots=Pilots(time_s=np.arange(16))), "'linear' cannot use time_s"),
        (
            lambda: predict(H, LINK, 1, "hold", pilots=Pilots(combiner=np.ones((16, 128, 128)))),
            "'hold' cannot use combiner",
        ),
        (lambda: predict(H, LINK, 1, "wtmp", shift_hz=1e6), "'wtmp' cannot use shift_hz"),
        (lambda: predict(H, LINK, 1, lambda h, *_: h[:1], shift_hz=1e6), "cannot use shift_hz"),
        (lambda: predict(H, LINK, 1, shift_hz=np.nan), "shift_hz must be a finite"),
    ],
)
def test_bad_pilots_name_their_key(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
