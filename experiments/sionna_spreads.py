"""Prints the quantiles of the spreads that Sionna's system-level rays have, for tests/data/sionna_spreads.json.

It needs Sionna 2.2 and PyTorch, but not this package: python experiments/sionna_spreads.py > FILE
"""

import json
from typing import Any

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import tr38901

DROPS, QUANTILES = 4000, (0.1, 0.5, 0.9)
# The model, the carrier, the heights of the array and the user, and the user's x and y
CASES = {
    "uma": ("UMa", 39e9, 25.0, 1.5, (80.0, 30.0)),
    "umi": ("UMi", 7e9, 10.0, 1.5, (40.0, -20.0)),
    "rma": ("RMa", 3.5e9, 35.0, 1.5, (400.0, 100.0)),
    "inh": ("InH", 15e9, 3.0, 1.0, (10.0, 4.0)),
}
_SUBDELAYS = 1.28 * np.array([0] * 8 + [1] * 4 + [2] * 4 + [1] * 2 + [0] * 2)


def _model(name: str, direct: bool) -> Any:
    kind, carrier_hz, mast_m, height_m, user_m = CASES[name]
    array = tr38901.PanelArray(1, 1, "single", "V", "omni", carrier_hz)
    walls = {"o2i_model": "low"} if name in ("uma", "umi") else {}
    model = getattr(tr38901, kind)(carrier_hz, ut_array=array, bs_array=array, direction="downlink", **walls)
    user, mast, zero = (torch.tensor(x).repeat(DROPS, 1, 1) for x in ([*user_m, height_m], [0, 0, mast_m], [0.0] * 3))
    model.set_topology(user, mast, zero, zero, zero, torch.full((DROPS, 1), name == "inh"), los=direct)
    return model


def spreads(name: str, direct: bool) -> dict[str, np.ndarray]:
    """Of each drop: the common logarithms of the delay spread and of the four circular spreads, and K in dB."""
    model = _model(name, direct)
    scene, large = model._scenario, model._lsp_sampler()
    rays = model._ray_sampler(large)
    power, delay_s = (x.numpy()[:, 0, 0, :, None].astype(float) for x in (rays.powers, rays.delays))
    strongest = power >= np.sort(power, 1)[:, -2:-1]
    delay_s = delay_s + strongest * _SUBDELAYS * 1e-9 * scene.get_param("cDS").numpy().max()
    k_factor = large.k_factor.numpy()[:, 0].astype(float) * direct

    def with_direct(first: Any, rest: np.ndarray) -> np.ndarray:
        return np.c_[np.broadcast_to(first, (DROPS, 1)), rest.reshape(DROPS, -1)]

    weight = with_direct(k_factor, np.repeat(power / 20, 20, 2))
    weight, delay_s = weight / weight.sum(1, keepdims=True), with_direct(0.0, delay_s)
    found = {"delay": np.sqrt(np.sum(weight * delay_s**2, 1) - np.sum(weight * delay_s, 1) ** 2)}
    for angle in ("aod", "zod", "aoa", "zoa"):
        rad = with_direct(np.deg2rad(getattr(scene, f"los_{angle}").numpy()[:, 0]), getattr(rays, angle).numpy())
        found[angle] = np.rad2deg(np.sqrt(-2 * np.log(np.abs(np.sum(weight * np.exp(1j * rad), 1)))))
    found = {key: np.log10(x) for key, x in found.items()}
    return found | ({"k_db": 10 * np.log10(weight[:, 0] / (1 - weight[:, 0]))} if direct else {})


if __name__ == "__main__":
    config.seed = 0
    rows = [
        {"name": name, "carrier_hz": case[1], "user_m": case[4], "line_of_sight": direct}
        | {key: np.quantile(x, QUANTILES).round(3).tolist() for key, x in spreads(name, direct).items()}
        for name, case in CASES.items()
        for direct in (False, True)
    ]
    print("[\n" + ",\n".join(map(json.dumps, rows)) + "\n]")
