"""Values, tone axes and time stamps that only look right."""

import numpy as np
import pytest
from helpers import World, make_link, noisy

from wtmp_jax import Pilots
from wtmp_jax.io import ChannelWarning, load

LINK = make_link(8, 2, subcarrier_hz=(np.arange(32) - 16) * 360e3)
SETTINGS = {key: getattr(LINK, key) for key in ("bs_positions", "carrier_hz", "subcarrier_hz", "slot_s")}
SEEDS = range(4)


def channel(seed):
    return noisy(World.separated(seed, 3 + seed).channel(LINK, np.arange(16)), 25, seed)


def read(h, **options):
    return load(SETTINGS | {"h": h}, **options).h


def pairs(first, second):
    return np.stack([first, second], -1)


def counts(h, scale=20):
    return np.round(scale * pairs(h.real, h.imag)).astype(int)


MISREAD = {
    "uint8": (lambda h: counts(h).astype("i1").view("u1"), r"unsigned.*np\.int8"),
    "offset binary": (lambda h: (counts(h) + 2048).astype("u2"), "subtract the offset"),
    "12 bits in a wider integer": (lambda h: counts(h, 300) % 2**12, "12 bits.*subtract 4096"),
    "16 bits as floats": (lambda h: (counts(h, 300) % 2**16).astype(float), "16 bits.*subtract 65536"),
    "radians": (lambda h: pairs(abs(h), np.angle(h)), r"magnitude and phase.*1j \* phase"),
    "dB and degrees": (lambda h: pairs(20 * np.log10(abs(h)), np.angle(h, deg=True)), "/ 20.*deg2rad"),
    "phase first": (lambda h: pairs(np.angle(h), abs(h)), "phase and magnitude"),
    "two streams in dB": (lambda h: 40 + 20 * np.log10(pairs(abs(h), abs(h[:, :, ::-1]))), "streams of amplitudes"),
    "interleaved": (lambda h: h.view(np.float32), r"h\.reshape\(\*h\.shape\[:-1\], -1, 2\)"),
}


@pytest.mark.parametrize("kind", MISREAD)
def test_an_encoding_that_is_not_iq_is_refused_with_its_remedy(kind):
    encode, remedy = MISREAD[kind]
    for seed in SEEDS:
        with pytest.raises(ValueError, match=remedy):
            read(encode(channel(seed)))


@pytest.mark.parametrize("scale", [3, 20, 3000])
def test_signed_pairs_are_read_as_they_are(scale):
    for seed in range(10):
        stored = counts(channel(seed), scale).astype(np.int16)
        np.testing.assert_array_equal(read(stored), stored[..., 0] + 1j * stored[..., 1])


@pytest.mark.parametrize("guards", [0, 3])
@pytest.mark.parametrize("seed", SEEDS)
def test_tones_in_fft_order_are_named_unless_they_are_declared(seed, guards):
    stored = np.fft.ifftshift(channel(seed) * (abs(np.arange(32) - 16) <= 16 - guards), -1)
    with pytest.warns(ChannelWarning, match="--tone-order fft"):
        read(stored)
    np.testing.assert_array_equal(read(stored, tone_spacing_hz=360e3, tone_order="fft"), stored)


@pytest.mark.parametrize("seed", SEEDS)
def test_delay_taps_are_named(seed):
    with pytest.warns(ChannelWarning, match="impulse response.*--tone-order fft"):
        read(np.fft.ifft(channel(seed)))


@pytest.mark.parametrize("tones", [[0, 1], [16], [5, 30, 31]])
@pytest.mark.parametrize("seed", SEEDS)
def test_tones_of_changing_junk_are_named_and_become_gaps(seed, tones):
    h, junk = channel(seed), np.isin(np.arange(32), tones)
    spoilt = h.copy()
    spoilt[..., junk] = np.random.default_rng(seed).choice([-6, 2j, 3 + 5j, 7], (16, 1, 1, len(tones)))
    with pytest.warns(ChannelWarning, match=f"not measured: tones? {tones[0]}"):
        np.testing.assert_array_equal(read(spoilt), h * ~junk)


def test_a_preset_is_named_when_scenes_are_stacked_first():
    scenes = channel(0)[:, None, :, None, :, None]  # each [rx, rx_ant, tx, tx_ant, time, freq]
    with pytest.raises(ValueError, match=r"--layout sionna-rt has 6 axes.*give --layout time,"):
        read(scenes, layout="sionna-rt")
    with pytest.warns(ChannelWarning, match=r"--layout sionna reads.*one sample each.*give --layout time,"):
        read(scenes, layout="sionna")


STEPS = 5e-3 * np.arange(16)


@pytest.mark.parametrize("later", [np.float32, np.float64])
def test_stamps_that_single_precision_made_coarse_are_named(later):
    with pytest.warns(ChannelWarning, match=r"time_s is coarse.*only to 0\.0039 s"):
        Pilots(time_s=(40_000 + STEPS).astype(np.float32).astype(later))


@pytest.mark.parametrize(
    ("stamps", "remedy"),
    [
        (np.repeat(STEPS, 2), "sample 1 has the stamp of the one before: keep one packet"),
        ((1.7e9 + STEPS).astype(np.float32), "sample 1 .*double precision"),
        ((4294.93 + STEPS) % (2**32 * 1e-6), r"sample 8 .*np\.unwrap"),
        (STEPS[[0, 2, 1, 3, 4, 5]], r"sample 2 .*np\.argsort"),
    ],
)
def test_stamps_that_do_not_rise_are_refused_with_the_remedy(stamps, remedy):
    with pytest.raises(ValueError, match=remedy):
        Pilots(time_s=stamps)
