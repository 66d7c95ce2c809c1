import numpy as np
import pytest
from helpers import CARRIER, SLOT, WAVELENGTH, error_db, make_link, noisy

from wtmp_jax import predict

LINK = make_link(16, 4, 12)
# Direction cosines along y and z, the delay in µs, the Doppler in Hz, and the gain. The first wave shares its direction
# with the second, and its delay and Doppler with the third: only the right pairing predicts them.
WAVES = [
    (0.31, 0.1, 0.2, 410, 1),
    (0.31, 0.1, 0.9, -730, 0.7j),
    (-0.52, -0.33, 0.2, 410, -0.5),
    (0.05, 0.6, 1.4, 90, 0.3),
]


def channel(samples):
    t, (_, y, z), f = SLOT * np.arange(samples), np.asarray(LINK.bs_positions).T / WAVELENGTH, LINK.subcarrier_hz
    h = 0
    for across, up, delay_us, doppler_hz, gain in WAVES:
        cycles = doppler_hz * np.outer(t, 1 + f / CARRIER) - 1e-6 * delay_us * f
        h = h + gain * np.exp(2j * np.pi * (cycles[:, None] + (across * y + up * z)[None, :, None]))
    return h[:, None].astype(np.complex64)


@pytest.mark.parametrize(("samples", "limit_db"), [(2, -40), (16, -50)])
def test_plane_waves_with_drifting_delays_are_continued(samples, limit_db):
    h = channel(samples + 32)
    assert error_db(predict(h[:samples], LINK, 32, "mdmp").h, h[samples:]).max() < limit_db


def test_it_gains_on_the_noise():
    h = channel(24)
    assert error_db(predict(noisy(h[:16], 10), LINK, 8, "mdmp").h, h[16:]).max() < -25


def test_an_uneven_array_is_refused():
    moved = LINK.bs_positions + np.random.default_rng(0).normal(0, WAVELENGTH / 4, (64, 3)) * [0, 1, 1]
    with pytest.raises(ValueError, match="evenly spaced"):
        predict(channel(4), make_link(16, 4, 12, bs_positions=moved), 2, "mdmp")


def test_missing_elements_and_tones_are_avoided():
    antennas, tones = np.delete(np.arange(64), [9, 30]), np.delete(np.arange(12), 6)
    link = make_link(bs_positions=LINK.bs_positions[antennas], subcarrier_hz=LINK.subcarrier_hz[tones])
    h = channel(24)[:, :, antennas][..., tones]
    assert error_db(predict(noisy(h[:16], 20), link, 8, "mdmp").h, h[16:]).max() < -25
