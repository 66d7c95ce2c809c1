"""The suites. `docs/claims.md` says how each differs from its source."""

import dataclasses
from typing import Any

import numpy as np

from .._numerics import require
from ..channel import Scenario, scenario
from .recipes import NMSE_BY_ANTENNA, NMSE_BY_RECORD, NMSE_DB, SGCS, Case, Column, Suite, Uplink

_BASELINES = "hold", "linear", "kalman", "pad", "mdmp", "wtmp"
_ONE_ANTENNA: dict[str, Any] = {"ue_slants_deg": (0.0,)}
_PLANE_WAVES: dict[str, Any] = {"near_field": False, "delay_drift": False}  # the model of TR 38.901's clause 7.5
_TO_16_MS = Column("0.5 ms", step=1), Column("4 ms", step=8), Column("16 ms", step=32)

_PAPER = Suite(
    "paper", 1, (Case("paper", scenario("paper"), 16, 32),), 12, NMSE_DB, _TO_16_MS, (*_BASELINES, "paths", "auto"), 32
)
_STREETS = dataclasses.replace(
    _PAPER, name="streets", cases=(Case("street", scenario("street"), 16, 32, (20, 150)),), drops=24
)


def _urban(environment: str, ghz: float, columns: int, kmh: float, slot_ms: float) -> Case:
    sizes = {"columns": columns, "rows": 512 // columns, "tones": 32, "slot_s": slot_ms / 1e3, **_ONE_ANTENNA}
    return Case(environment, scenario(environment, carrier_hz=ghz * 1e9, speed_kmh=kmh, **sizes), 16, 8)


_URBAN = Suite(
    "urban",
    1,
    (_urban("uma", 39, 256, 120, 0.5), _urban("umi", 7, 64, 60, 1)),
    4,
    NMSE_DB,
    (Column("1 slot", step=1), Column("4 slots", step=4), Column("8 slots", step=8)),
    (*_BASELINES, "auto"),
    8,
)

CSI_4CAST_SCENE = Scenario(
    columns=4,
    rows=4,
    bs_slants_deg=(-45.0, 45.0),
    carrier_hz=2.4e9,
    tones=300,
    tone_spacing_hz=30e3,
    slot_s=2.352e-3,
    distance_m=None,
    delay_spread_s=1.0,
    delay_drift=False,
    **_ONE_ANTENNA,
)


def cdl_case(model: str, speed_m_s: float) -> Uplink:
    """As in the TDD test of CSI-4CAST (arXiv 2510.12996)."""
    scene, kmh = dataclasses.replace(CSI_4CAST_SCENE, cdl=model), 3.6 * speed_m_s
    return Uplink(f"CDL-{model}, {speed_m_s:g} m/s", scene, 16, 4, (kmh, kmh), (0, 5, 10, 15, 20, 25))


_CDL = {model: tuple(cdl_case(model, speed) for speed in (1, 10, 30)) for model in "ACD"}
_CSI_4CAST = Suite(
    "csi-4cast",
    1,
    sum(_CDL.values(), ()),
    8,
    NMSE_BY_ANTENNA,
    (*(Column(f"CDL-{model}", tuple(case.name for case in cases)) for model, cases in _CDL.items()), Column("all")),
    (*_BASELINES, "auto"),
    published={
        "CSI-4CAST": {"CDL-A": 0.156, "CDL-C": 0.207, "CDL-D": 0.022, "all": 0.128},
        "LLM4CP": {"all": 0.148},
        "PAD": {"all": 0.241},
    },
)

# WiFo's table 1 (arXiv 2412.08908): GHz, tones, kHz between them, samples, ms between them, rows, columns, the
# environment and whether it has a line of sight. Then the NMSE of WiFo-Base.
_WIFO_SETS = (
    (1.5, 128, 90, 24, 1.0, 1, 4, "umi", False, 0.082),
    (1.5, 128, 180, 24, 0.5, 2, 4, "rma", False, 0.260),
    (1.5, 64, 90, 16, 1.0, 1, 8, "inh", True, 0.016),
    (1.5, 32, 180, 16, 0.5, 4, 8, "uma", True, 0.048),
    (2.5, 64, 180, 24, 0.5, 2, 2, "rma", False, 0.494),
    (2.5, 128, 90, 24, 1.0, 2, 4, "umi", True, 0.095),
    (2.5, 32, 360, 16, 0.5, 4, 8, "uma", True, 0.081),
    (2.5, 64, 90, 16, 1.0, 4, 4, "inh", False, 0.018),
    (4.9, 128, 180, 24, 1.0, 1, 4, "umi", False, 0.347),
    (4.9, 64, 180, 24, 0.5, 2, 4, "rma", True, 0.467),
    (4.9, 64, 90, 16, 0.5, 4, 4, "uma", False, 0.227),
    (4.9, 32, 180, 16, 1.0, 4, 8, "inh", True, 0.023),
    (5.9, 64, 90, 24, 0.5, 2, 8, "rma", True, 0.482),
    (5.9, 128, 180, 24, 1.0, 2, 4, "umi", False, 0.369),
    (5.9, 64, 90, 16, 1.0, 4, 4, "inh", True, 0.029),
    (5.9, 32, 360, 16, 0.5, 4, 8, "uma", False, 0.318),
)
_WIFO_SPEEDS_KMH = {"umi": (3, 50), "rma": (120, 300), "inh": (0, 10), "uma": (30, 100)}


def _wifo() -> Suite:
    cases, theirs = list[Case](), {}
    for ghz, tones, khz, samples, ms, rows, columns, environment, direct, nmse in _WIFO_SETS:
        link = {"carrier_hz": ghz * 1e9, "tones": tones, "tone_spacing_hz": khz * 1e3, "slot_s": ms / 1e3}
        scene = scenario(
            environment, rows=rows, columns=columns, line_of_sight=direct, **link | _PLANE_WAVES | _ONE_ANTENNA
        )
        name, half = f"D{len(cases) + 1}", samples // 2
        cases.append(Case(name, scene, half, half, _WIFO_SPEEDS_KMH[environment], noisy_future=True))
        theirs[name] = direct, nmse
    sets = {
        title: tuple(name for name in theirs if theirs[name][0] == direct)
        for title, direct in (("line of sight", True), ("none", False))
    }
    base = {title: float(np.mean([theirs[name][1] for name in names])) for title, names in sets.items()}
    others = {"LLM4CP": 0.236, "3D ResNet": 0.289, "Transformer": 0.325, "LSTM": 0.561, "PAD": 1.359}
    published = {"WiFo-Base": base | {"all": 0.210}} | {name: {"all": nmse} for name, nmse in others.items()}
    shown = *(Column(title, names) for title, names in sets.items()), Column("all")
    return Suite("wifo", 1, tuple(cases), 3, NMSE_BY_RECORD, shown, ("hold", "kalman", "mdmp", "auto"), 0, published)


def _reports(kmh: float) -> Case:
    panel = {"columns": 8, "rows": 2, "row_spacing": 0.8, "bs_slants_deg": (-45.0, 45.0), "element_pattern": "3gpp"}
    link = {"carrier_hz": 2e9, "tones": 13, "tone_spacing_hz": 720e3, "slot_s": 5e-3}
    return Case(f"{kmh:g} km/h", scenario("uma", tilt_deg=12, **panel | link | _PLANE_WAVES), 5, 4, (kmh, kmh))


_3GPP = Suite(
    "3gpp",
    1,
    (_reports(30), _reports(60)),
    64,
    SGCS,
    (Column("30 km/h", ("30 km/h",)), Column("60 km/h", ("60 km/h",)), Column("all")),
    (*_BASELINES, "auto"),
)

SUITES = {suite.name: suite for suite in (_PAPER, _STREETS, _URBAN, _CSI_4CAST, _wifo(), _3GPP)}


def suite_named(name: str) -> Suite:
    require(isinstance(name, str) and name in SUITES, f"unknown suite {name!r}; choose from {', '.join(SUITES)}")
    return SUITES[name]
