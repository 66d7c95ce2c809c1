import jax
import numpy as np
import pytest
from helpers import LIGHT_SPEED, error_db
from scipy.optimize import minimize

from wtmp_jax.channel import scenario


def shortest(start, end, mirrors):
    """The length of the path that touches each plane (axis, offset) in turn, by Fermat's principle."""

    def length(x):
        points = [np.insert(pair, axis, offset) for pair, (axis, offset) in zip(x.reshape(-1, 2), mirrors, strict=True)]
        return np.linalg.norm(np.diff([start, *points, end], axis=0), axis=1).sum()

    guess = [
        np.delete(start + (end - start) * (k + 1) / (len(mirrors) + 1), axis) for k, (axis, _) in enumerate(mirrors)
    ]
    return minimize(length, np.ravel(guess), tol=1e-12).fun if mirrors else length(np.zeros(0))


def test_each_ray_takes_the_shortest_way_by_its_walls(x64):
    street = {"walls_m": (-9.0, 5.0), "mast_m": 6.0, "user_m": (20.0, -2.0), "heading_deg": 0.0, "braking_m_s2": 8.0}
    scene = scenario("street", columns=3, rows=2, spacing=20, tones=2, speed_kmh=72, **street)
    rays, link, time_s = scene.draw(jax.random.key(0), dtype=complex), scene.link(), np.array([0, 0.1])
    users = np.array([20, -2, -4.5]) + np.outer(20 * time_s - 4 * time_s**2, [1, 0, 0])
    walls = [[], [(1, -9)], [(1, 5)], [(1, 5), (1, -9)], [(1, -9), (1, 5)]]

    def by_way_of(planes, ground, user, element):
        orders = [[*planes[:k], (2, -6), *planes[k:]] for k in range(len(planes) + 1)] if ground else [planes]
        return min(shortest(element, user, order) for order in orders)

    lengths = np.array(
        [[[by_way_of(w, g, u, p) for p in link.bs_positions] for u in users] for w in walls for g in (0, 1)]
    )
    lengths = lengths[np.abs(lengths[:, 0].mean(1)[None] - LIGHT_SPEED * rays.delay_s[:, None]).argmin(1)]
    for index, length in enumerate(lengths):
        h = np.asarray(
            scene.channel(
                jax.tree.map(lambda x, k=index: x[k : k + 1] if x.shape[:1] == (10,) else x, rays),
                time_s / scene.slot_s,
            )
        )
        wave = np.exp(-2j * np.pi * length[..., None] * (link.carrier_hz + link.subcarrier_hz) / LIGHT_SPEED)
        wave = (wave / length[..., None])[:, None]
        assert error_db(h, wave * np.vdot(wave, h) / np.vdot(wave, wave)).max() < -45
    assert len(np.unique(lengths[:, 0, 0].round(3))) == 10


def test_scatterers_stand_still_and_images_share_the_speed():
    rays = scenario("street", scatterers=3, bounces=1).draw(jax.random.key(1))
    np.testing.assert_allclose(np.linalg.norm(rays.source_velocity_m_s, axis=1), [120 / 3.6] * 6 + [0] * 3, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_partly_hidden_cluster_fades_toward_one_end(seed):
    small = {"clusters": 1, "rays": 3, "columns": 101, "rows": 1, "tones": 1}
    whole, hidden = (scenario("paper", partly_hidden=p, **small).simulate(jax.random.key(seed), 1) for p in (0, 1))
    ratio = np.sort(np.abs(hidden / whole)[0, 0, :, 0])
    assert 0.2 <= np.mean(ratio > 0.95) <= 0.82 and ratio[0] == pytest.approx(np.exp(-6.5), rel=0.02)
    assert np.abs(np.angle(hidden / whole)).max() < 1e-2


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("street", {"clusters": 3}),
        ("street", {"walls_m": (2, 5)}),
        ("street", {"user_m": (10, 50)}),
        ("paper", {"mast_m": 3}),
        ("paper", {"partly_hidden": 2}),
    ],
)
def test_a_setting_that_does_not_fit_is_named(name, changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        scenario(name, **changes)
