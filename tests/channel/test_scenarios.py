import jax
import numpy as np
import pytest

from wtmp_jax.channel import circular_spread_deg, scenario


def spreads(rays):
    """AOD, ZOD, AOA and ZOA, by annex A of TR 38.901."""
    power = np.sum(np.abs(rays.gain) ** 2, (1, 2))
    angles = [np.deg2rad(a) for side in (rays.departure, rays.arrival) for a in (side.azimuth_deg, side.elevation_deg)]
    return np.rad2deg([np.sqrt(-2 * np.log(np.abs(power @ np.exp(1j * a)) / power.sum())) for a in angles])


@pytest.mark.parametrize(
    ("name", "count", "stated"),
    [("paper", 180, (71.9, 54.4, 120.5, 38.9)), ("paper-los", 141, (33.2, 39.8, 140.4, 13.7))],
)
def test_the_papers_scenarios_have_the_printed_spreads(name, count, stated):
    for seed in range(8):
        rays, upright = (scenario(name, **x).draw(jax.random.key(seed)) for x in ({}, {"ue_slants_deg": (0.0,)}))
        assert rays.gain.shape == (count, 2, 1)
        np.testing.assert_allclose(spreads(upright), stated, rtol=0.01)  # whose antennas favour no ray
        assert 30 <= rays.departure.distance_m.min() < rays.departure.distance_m.max() <= 45
        assert np.sum(np.abs(rays.gain) ** 2) / 2 == pytest.approx(1, rel=1e-4)
        assert np.linalg.norm(rays.velocity) == pytest.approx(120 / 3.6)


@pytest.mark.parametrize(("model", "count"), [("a", 460), ("b", 460), ("c", 480), ("d", 261), ("e", 281)])
def test_cdl_delays_are_normalised_to_the_delay_spread(model, count):
    rays = scenario(f"cdl-{model}", distance_m=(20, 30), ue_slants_deg=(0.0,)).draw(jax.random.key(0))
    power, delay = np.sum(np.abs(rays.gain) ** 2, (1, 2)), np.asarray(rays.delay_s, float)
    assert len(delay) == count and 20 <= rays.departure.distance_m.min() <= 21
    assert np.sqrt(np.cov(delay, aweights=power, ddof=0)) == pytest.approx(300e-9, rel=0.02)


@pytest.mark.parametrize(("ue_deg", "bs_deg"), [(85.0, 0.0), (30.0, 45.0), (30.0, -45.0)])
@pytest.mark.parametrize(("name", "xpr_db"), [("cdl-d", 11), ("cdl-e", 8), ("paper-los", 7)])
def test_each_ray_couples_as_the_standard_says(name, xpr_db, ue_deg, bs_deg):
    """TR 38.901, equations 7.5-28 and 7.5-29: the direct ray has diag(1, -1), and the others leak by 1/XPR."""
    keys = jax.random.split(jax.random.key(0), 1 if name == "paper-los" else 20)

    def direct_over_rest(ue_deg, bs_deg):
        scene = scenario(name, ue_slants_deg=(ue_deg,), bs_slants_deg=(bs_deg,))
        power = np.abs([scene.draw(key).gain[:, 0, 0] for key in keys]) ** 2
        return 1 / np.mean(power[:, 1:].sum(1) / power[:, 0])

    ue, bs = (np.array([np.cos(x), np.sin(x)]) for x in np.deg2rad([ue_deg, bs_deg]))
    leak = 10 ** (-xpr_db / 10)
    expected = (ue @ (bs * [1, -1])) ** 2 / (ue**2 @ [[1, leak], [leak, 1]] @ bs**2)
    assert direct_over_rest(ue_deg, bs_deg) / direct_over_rest(0.0, 0.0) == pytest.approx(expected, rel=0.2)


def test_the_circular_spread_of_two_rays_has_its_closed_form():
    spread = circular_spread_deg(np.float32([170, -170]), np.float32([1, 1]))
    assert spread == pytest.approx(np.rad2deg(np.sqrt(-2 * np.log(np.cos(np.deg2rad(10))))), rel=1e-3)


@pytest.mark.parametrize("changes", [{"columns": 0}, {"speed_kmh": -1}, {"distance_m": (5,)}, {"spreads_deg": (1, 2)}])
def test_a_bad_setting_is_named(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        scenario("paper", **changes)


@pytest.mark.parametrize("changes", [{"clusters": 3}, {"rays": 20}, {"k_factor_db": 0}, {"xpr_db": 9}])
def test_a_setting_that_the_table_of_a_cdl_model_overrides_is_refused(changes):
    with pytest.raises(ValueError, match=f"takes {next(iter(changes))} from its table"):
        scenario("cdl-a", **changes)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("cdl-d", {"bs_slants_deg": (45.0, -45.0), "distance_m": (2, 5)}),
        ("paper-los", {"user_distance_m": (5, 9), "tone_spacing_hz": 3e6}),
        ("paper", {"delay_drift": False, "tones": 1}),
        ("moving", {}),
    ],
)
def test_summing_each_cluster_first_gives_the_same_channel(x64, name, changes):
    scene, key = scenario(name, **{"columns": 8, "tones": 5} | changes), jax.random.key(0)
    by_ray = scene.channel(scene.draw(key, dtype=complex), np.arange(9))
    np.testing.assert_allclose(scene.simulate(key, 9, dtype=complex), by_ray, atol=1e-10)
    np.testing.assert_allclose(scene.simulate(key, 9), by_ray, atol=2e-4)
