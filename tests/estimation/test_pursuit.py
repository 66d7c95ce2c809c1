import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import WAVELENGTH, World, direction, gaussian, make_link, noisy, slope

from wtmp_jax.channel import Sources
from wtmp_jax.estimation import SphericalGrid, noise_power, omp, refine, refinement_loss, somp

LINK = make_link(128, 2, 8)


def history(world, snr_db=20, seed=0):
    return noisy(world.channel(LINK, np.arange(8)), snr_db, seed)


def misses(found, world):
    """In the direction cosine along y and in curvature, for the estimate nearest to each true path."""
    cosine, curvature = (np.asarray(x)[np.asarray(found.active)] for x in (found.direction[:, 1], found.curvature))
    nearest = np.abs(cosine - world.directions[:, 1:2]).argmin(1)
    return cosine[nearest] - world.directions[:, 1], curvature[nearest] - 1 / world.distance_m


def far(seed, paths=4):
    return World.separated(seed, paths, distance_m=np.random.default_rng(seed).uniform(4, 12, paths))


@pytest.mark.parametrize("paths", [1, 3, 6])
def test_the_number_of_paths_comes_from_the_data(paths):
    assert somp(history(far(paths, paths)), LINK, refined=True, max_paths=16).active.sum() == paths


def test_noise_alone_gives_no_path():
    noise = gaussian(np.random.default_rng(0), 8, 1, 256, 8)
    assert not somp(noise, LINK, refined=True, max_paths=16).active.any()


@pytest.mark.parametrize("snr_db", [0, 20, 40])
def test_the_noise_level_is_read_off_the_history(snr_db):
    assert 10 * np.log10(noise_power(history(far(0), snr_db), LINK)) == pytest.approx(-snr_db, abs=1)


@pytest.mark.parametrize("screen", [True, False])
def test_an_explicit_grid_gives_the_atoms_of_a_dense_dictionary(screen):
    axes = np.array([70, 85, 100.0]), np.arange(-60, 60, 0.7), np.geomspace(3, 40, 14)
    zenith, azimuth, distance = (x.ravel() for x in np.meshgrid(*axes))
    points = direction(azimuth, 90 - zenith) * distance[:, None]
    dictionary = np.exp(-2j * np.pi * np.linalg.norm(LINK.bs_positions[:, None] - points, axis=2) / WAVELENGTH)
    for seed in range(6):
        h, chosen = history(far(seed)), []
        y = residual = h[-1, 0, :, 0]
        for _ in range(4):
            chosen.append(np.abs(residual.conj() @ dictionary).argmax())
            residual = y - dictionary[:, chosen] @ np.linalg.lstsq(dictionary[:, chosen], y)[0]
        found = omp(h, LINK, grid=SphericalGrid(*axes, screen=screen), max_paths=4)
        np.testing.assert_allclose(found.direction * found.distance_m[:, None], points[chosen], atol=1e-3)


def test_the_papers_grid_is_searched_without_its_dictionary():
    grid, link = SphericalGrid.paper(), make_link(256, 2, 2)
    truth = grid.azimuth_deg[600], 90 - grid.zenith_deg[13], grid.distance_m[20]
    world = World.separated(
        0, 1, **dict(zip(["azimuth_deg", "elevation_deg", "distance_m"], np.array(truth)[:, None], strict=True))
    )
    found = omp(world.channel(link, np.arange(4)), link, grid=grid, max_paths=1)
    np.testing.assert_allclose([found.azimuth_deg[0], found.elevation_deg[0], found.distance_m[0]], truth, atol=1e-2)


def test_refinement_cuts_both_errors_tenfold():
    before, after = [], []
    for seed in range(20):
        world = far(seed)
        h = history(world, seed=seed)
        start = somp(h, LINK, max_paths=4)
        before.append(misses(start, world))
        after.append(misses(refine(start, h, LINK)[0], world))
    coarse, fine = (np.sqrt(np.mean(np.square(errors), (0, 2))) for errors in (before, after))
    assert np.all(coarse > 10 * fine)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.sgd(1e4)], ids=["lbfgs", "diverging"])
def test_no_optimiser_makes_the_fit_worse(optimizer):
    h = history(far(0))
    start = somp(h, LINK, max_paths=4)
    end, losses = refine(start, h, LINK, optimizer=optimizer, steps=10)
    assert refinement_loss(end, h, LINK) == pytest.approx(np.nanmin(losses), rel=1e-3)
    assert refinement_loss(end, h, LINK) <= refinement_loss(start, h, LINK) * (1 + 1e-5)


def test_far_field_paths_end_at_zero_curvature():
    world = World.separated(0, distance_m=np.full(4, 1e6))
    h = history(world)
    cosine, curvature = misses(refine(somp(h, LINK, max_paths=4), h, LINK)[0], world)
    assert np.abs(cosine).max() < 1e-4 and np.abs(curvature).max() < 2e-3


def test_the_gradient_of_the_loss_matches_finite_differences(x64):
    world = far(3, 2)
    h = world.channel(LINK, np.arange(2))

    def loss(x):
        return refinement_loss(Sources.from_angles(*x.reshape(3, 2)), h, LINK)

    start = np.r_[world.azimuth_deg + 0.1, world.elevation_deg + 2, world.distance_m + 1]
    expected = [slope(loss, start, step) for step in np.eye(6)]
    np.testing.assert_allclose(jax.grad(loss)(jnp.asarray(start)), expected, rtol=1e-5, atol=1e-9)
