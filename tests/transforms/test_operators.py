"""The fast operators against the paper's matrices, built entry by entry."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CARRIER, SLOT, WAVELENGTH, World, gaussian, make_link
from scipy.linalg import block_diag

from wtmp_jax.channel import Sources
from wtmp_jax.transforms import AngularBasis, TimeFrequencyBasis, select_support, wavefront_transform

pytestmark = pytest.mark.usefixtures("x64")


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("paths", [1, 3])
def test_the_wavefront_matrix(paths):
    world, link = World.separated(0, paths), make_link(6, 3)
    points, count = link.bs_positions, 18
    along = points @ world.directions.T
    bends = np.exp(-1j * np.pi * (np.sum(points**2, 1)[:, None] - along**2) / world.distance_m * 30 / WAVELENGTH)
    first = np.exp(2j * np.pi * along[:, 0] / WAVELENGTH) / count**0.5
    rows = [np.eye(count)[n] - first[n] * first.conj() for n in range(count)]
    c = np.diag([row[n] / np.linalg.norm(row) for n, row in enumerate(rows)])
    g, k = np.hstack([c, np.zeros((count, count * (paths - 1)))]), np.hstack([np.eye(count)] * paths)
    b = (g + k) @ np.linalg.inv(np.diag(bends.T.ravel())) @ np.linalg.pinv(k)
    b = np.diag(np.diag(b) / np.abs(np.diag(b)))

    fast = wavefront_transform(Sources.from_angles(world.azimuth_deg, world.elevation_deg, world.distance_m / 30), link)
    h = jnp.asarray(gaussian(np.random.default_rng(0), count, 2))
    close(fast.dense(), b)
    close(np.ravel(fast.apply(h), "F"), block_diag(b, b) @ np.ravel(h, "F"))
    close(fast.invert(fast.apply(h)), h)


def printed_projection(link, samples):
    f = link.subcarrier_hz
    delay_step, doppler_step = 1 / (len(f) * (f[1] - f[0])), CARRIER / (samples * SLOT * (CARRIER + f[0]))
    columns = [
        np.exp(2j * np.pi * ((1 + f / CARRIER) * (n_s - 1) * n_t * doppler_step * SLOT - f * tap * delay_step))
        for n_t in range(1, samples + 1)
        for n_s in range(1, samples + 1)
        for tap in range(len(f))
    ]
    return np.array(columns).T / len(f) ** 0.5


def test_the_time_frequency_projection():
    link, rng = make_link(subcarrier_hz=(np.arange(5) - 2) * 4e8), np.random.default_rng(0)
    basis, dense = TimeFrequencyBasis(link, 4), printed_projection(link, 4)
    h, taps = jnp.asarray(gaussian(rng, 2, 3, 5)), jnp.asarray(gaussian(rng, 16, 5))
    coefficients = np.asarray(h) @ np.linalg.pinv(dense).T
    close(basis.dense(), dense)
    close(basis.project(h).reshape(2, 3, -1), coefficients)
    close(basis.expand(taps), dense @ np.ravel(taps))

    _, first, block = np.unique(np.outer(range(1, 5), range(4)).ravel(), return_index=True, return_inverse=True)
    support = rng.random((3, len(first), 5)) < 0.5
    close(basis.power(h), 16**2 * np.mean(np.abs(coefficients.reshape(2, 3, 16, 5)[:, :, first]) ** 2, 0))
    close(basis.keep(h, jnp.asarray(support)), (coefficients * support[:, block].reshape(3, -1)) @ dense.T)


def test_the_angular_basis():
    def dft(n):
        return np.array([[np.exp(2j * np.pi * i * k / n) for k in range(n)] for i in range(n)]) / n**0.5

    basis, dense = AngularBasis(make_link(5, 3)), np.kron(dft(5), dft(3))
    h = jnp.asarray(gaussian(np.random.default_rng(0), 15, 2))
    close(basis.dense(), dense)
    close(basis.project(h), dense.conj().T @ np.asarray(h))
    close(basis.expand(h), dense @ np.asarray(h))


@pytest.mark.parametrize("seed", range(5))
def test_the_support_is_the_fewest_entries_that_hold_the_share(seed):
    rng = np.random.default_rng(seed)
    strength, share = rng.exponential(size=200) ** 3, rng.uniform(0.3, 0.999)
    falling = np.sort(strength)[::-1]
    weakest = falling[np.searchsorted(np.cumsum(falling), share * falling.sum())]
    np.testing.assert_array_equal(select_support(jnp.asarray(strength), share), strength >= weakest)
