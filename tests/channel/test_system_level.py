"""TR 38.901's system-level scenarios, against its tables, Sionna's drops and plain geometry."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import LIGHT_SPEED, error_db
from scipy import stats

from wtmp_jax.channel import scenario
from wtmp_jax.channel.small_scale import LargeScale

SIONNA = json.loads((Path(__file__).parents[1] / "data" / "sionna_spreads.json").read_text())
UPRIGHT = {"ue_slants_deg": (0.0,), "columns": 16, "rows": 8, "tones": 3}


def drops(scene, count):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(scene.draw))(jax.random.split(jax.random.key(0), count)))


def powers(rays):
    return np.abs(rays.gain[..., 0, 0]).astype(float) ** 2


@pytest.mark.parametrize("case", SIONNA, ids=lambda case: f"{case['name']}-{case['line_of_sight']}")
def test_the_spreads_of_the_rays_are_distributed_as_sionnas(case):
    """Both have 4,000 drops, so a quantile of a logarithm has a standard error of up to 0.02."""
    settings = {key: case[key] for key in ("carrier_hz", "user_m", "line_of_sight")}
    rays = drops(scenario(case["name"], **UPRIGHT, **settings), 4000)
    weight, delay = powers(rays), rays.delay_s.astype(float)
    ours = {"delay": np.log10(np.sum(weight * delay**2, 1) - np.sum(weight * delay, 1) ** 2) / 2}
    for side, (x, y, z) in zip(
        "da", (np.moveaxis(s.direction, 2, 0) for s in (rays.departure, rays.arrival)), strict=True
    ):
        for name, rad in ((f"ao{side}", np.arctan2(y, x)), (f"zo{side}", np.arctan2(np.hypot(x, y), z))):
            resultant = np.abs(np.sum(weight * np.exp(1j * rad.astype(float)), 1)) / weight.sum(1)
            ours[name] = np.log10(np.rad2deg(np.sqrt(-2 * np.log(resultant))))
    for name, values in ours.items():
        np.testing.assert_allclose(np.quantile(values, [0.1, 0.5, 0.9]), case[name], atol=0.06, err_msg=name)
    if case["line_of_sight"]:
        k_db = 10 * np.log10(weight[:, 0] / weight[:, 1:].sum(1))
        np.testing.assert_allclose(np.quantile(k_db, [0.1, 0.5, 0.9]), case["k_db"], atol=0.5)


# Tables 7.5-6 to 7.5-10 at 9 GHz and 100 m, worked out by hand: DS, ASD, ZSD, ASA, ZSA, K; and DS against ASA and ZSD
@pytest.mark.parametrize(
    ("name", "direct", "means", "deviations", "correlations"),
    [
        ("uma", False, (-6.598, 1.09, 0.69, 1.801, 1.172, 0), (0.39, 0.44, 0.49, 0.141, 0.17, 0), (0.6, -0.5)),
        ("uma", True, (-7.143, 0.92, 0.54, 1.76, 0.96, 9), (0.595, 0.31, 0.4, 0.19, 0.15, 3.5), (0.8, -0.2)),
        ("umi", False, (-7.09, 1.3, -0.11, 1.69, 0.89, 0), (0.41, 0.43, 0.35, 0.32, 0.3, 0), (0.4, -0.5)),
        ("umi", True, (-7.46, 1.16, -0.21, 1.59, 0.7, 9), (0.39, 0.37, 0.35, 0.281, 0.26, 5), (0.8, 0)),
        ("rma", False, (-7.43, 0.95, 0.261, 1.52, 0.58, 0), (0.48, 0.45, 0.3, 0.13, 0.37, 0), (0, -0.1)),
        ("rma", True, (-7.49, 0.9, 0.203, 1.52, 0.47, 7), (0.55, 0.38, 0.34, 0.24, 0.4, 4), (0, -0.05)),
        ("inh", False, (-7.453, 1.62, 1.08, 1.753, 1.237, 0), (0.155, 0.25, 0.36, 0.179, 0.656, 0), (0, -0.27)),
        ("inh", True, (-7.702, 1.6, 0.798, 1.591, 1.18, 7), (0.18, 0.18, 0.43, 0.239, 0.224, 4), (0.8, 0.1)),
    ],
)
def test_the_large_scale_parameters_follow_the_tables(name, direct, means, deviations, correlations):
    table = scenario(name, line_of_sight=direct, carrier_hz=9e9)._statistics(np.float32(100))
    large = jax.jit(jax.vmap(lambda key: LargeScale.drawn(key, table)))(jax.random.split(jax.random.key(1), 20000))
    x = np.c_[np.log10(large.delay_spread_s), np.log10(large.spreads_deg), large.k_factor_db]
    low, middle = np.quantile(x, stats.norm.cdf([-1, 0]), 0)  # the widest spreads are cut off
    slack = 0.04 * np.array(deviations) + 1e-3
    assert np.all(np.abs(middle - means) < slack) and np.all(np.abs(middle - low - deviations) < slack)
    ranks = [stats.spearmanr(x[:, 0], x[:, k])[0] for k in (3, 2)]
    np.testing.assert_allclose(2 * np.sin(np.pi / 6 * np.array(ranks)), correlations, atol=0.03)
    assert np.all(np.asarray(large.spreads_deg) <= [104, 52, 104, 52])


def test_the_near_field_is_that_of_points_which_a_user_passes(x64):
    scene = scenario("inh", line_of_sight=True, user_m=(4, 1), speed_kmh=90, squint=True, **UPRIGHT)
    rays, link, slots = scene.draw(jax.random.key(2), dtype=complex), scene.link(), np.arange(0, 40, 8)
    sides = rays.departure, rays.arrival
    first, last = (
        np.asarray(x.direction) / np.linalg.norm(x.direction, axis=1, keepdims=True) / np.asarray(x.curvature)[:, None]
        for x in sides
    )
    np.testing.assert_allclose(first[0], [4, 1, -2], atol=1e-5)
    moves = slots[:, None, None] * link.slot_s * np.asarray(rays.velocity)
    length = np.linalg.norm(first - link.bs_positions[:, None], axis=2) - np.linalg.norm(first, axis=1)
    length = length + (np.linalg.norm(last - moves, axis=2) - np.linalg.norm(last, axis=1))[:, None]
    length[..., 0] = np.linalg.norm(first[0] + moves - link.bs_positions, axis=2) - np.linalg.norm(first[0])
    cycles = length[..., None] / LIGHT_SPEED * (link.carrier_hz + link.subcarrier_hz)
    waves = np.exp(-2j * np.pi * (cycles + np.outer(rays.delay_s, link.subcarrier_hz)))
    assert (
        error_db(scene.channel(rays, slots), np.einsum("r,tbrf->tbf", rays.gain[:, 0, 0], waves)[:, None]).max() < -60
    )


@pytest.mark.parametrize(
    ("name", "specular", "beta"), [("uma", 2, (1.93, 1.33)), ("umi", 2, (1.53, 1.42)), ("inh", 4, (1.25, 1.27))]
)
def test_a_source_lies_at_a_share_of_its_path_that_has_the_beta_distribution(name, specular, beta):
    scene = scenario(name, user_m=(200, 0), mast_m=1.5 - (name == "inh") / 2, **UPRIGHT)
    rays = drops(scene, 300)
    length, power = 200 + LIGHT_SPEED * rays.delay_s[:, ::20], powers(rays)[:, ::20]
    near, far = (1 / side.curvature[:, ::20] / length for side in (rays.departure, rays.arrival))
    strong = power >= np.sort(power, 1)[:, -specular, None]
    np.testing.assert_allclose([near[strong], far[strong]], 1, rtol=1e-4)
    np.testing.assert_allclose((near + far)[~strong], 1, atol=0.006)
    assert stats.kstest(near[~strong], stats.beta(*beta).cdf).statistic < 0.03


def test_without_the_near_field_the_same_rays_are_plane_waves():
    near, far = (scenario("umi", line_of_sight=True, near_field=x).draw(jax.random.key(0)) for x in (True, False))
    assert far.mirror is None and not np.any(far.departure.curvature) and not np.any(far.arrival.curvature)
    np.testing.assert_allclose(far.gain, near.gain, atol=1e-6)


def test_limited_clusters_have_the_chance_and_the_area_of_the_tables():
    rays = drops(scenario("uma", nonstationary=True, **UPRIGHT), 500)
    power, edges = powers(rays)[:, ::20], (rays.visibility, rays.visibility.across)
    width, height = (np.clip(x.upper, 0, 1)[:, ::20] - np.clip(x.lower, 0, 1)[:, ::20] for x in edges)
    limited, heard = width < 1, power > 0
    assert limited.mean() == pytest.approx(0.56, abs=0.03)
    assert limited.mean(1).var() == pytest.approx(0.2**2 + (0.56 * 0.44 - 0.2**2) / 20, rel=0.2)
    below_db = 10 * np.log10((power.max(1, keepdims=True) / np.where(heard, power, 1))[limited & heard])
    error = (width * height)[limited & heard] - 0.15 * np.exp(-below_db / 33) - 0.45
    assert abs(error.mean()) < 0.003 and error.var() == pytest.approx(0.0015, rel=0.1)


@pytest.mark.parametrize(("rows", "tilt_deg"), [(8, 20.0), (1, 0.0)])
def test_a_limited_ray_fades_with_the_distance_from_its_rectangle(rows, tilt_deg):
    scene = scenario("uma", nonstationary=True, tilt_deg=tilt_deg, row_spacing=0.8, **UPRIGHT | {"rows": rows})
    rays = scene.draw(jax.random.key(1))
    ray = int(np.argmax((np.asarray(rays.visibility.lower) > 0) & (powers(rays) > 0)))
    alone = jax.tree.map(lambda x: x[ray : ray + 1] if len(x) == scene.ray_count else x, rays)
    power = np.abs(scene.channel(alone, [0])[0, 0, :, 0]).reshape(16, rows) ** 2 / powers(alone)
    outside = [
        size * (np.maximum(edges.lower[ray] - place, 0) + np.maximum(place - edges.upper[ray], 0))
        for edges, place, size in (
            (rays.visibility, np.linspace(0, 1, 16), 15 * 0.5),
            (rays.visibility.across, np.linspace(0, 1, rows), (rows - 1) * 0.8),
        )
    ]
    distance = np.hypot(outside[0][:, None], outside[1])
    np.testing.assert_allclose(power, np.exp(-13 * distance / distance.max()), rtol=0.03)


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("uma", {"clusters": 3}, "tables"),
        ("umi", {"xpr_db": 3}, "tables"),
        ("rma", {"carrier_hz": 39e9}, "30 GHz"),
        ("inh", {"user_m": (0, 0)}, "user_m"),
        ("uma", {"nonstationary": True, "partly_hidden": 0.5}, "not both"),
        ("paper", {"line_of_sight": True}, "only to the scenarios 'uma'"),
        ("uma", {"bounces": 1}, "only to the scenario 'street'"),
    ],
)
def test_a_setting_that_cannot_be_used_is_refused(name, changes, cause):
    with pytest.raises(ValueError, match=cause):
        scenario(name, **changes)
