"""The scenarios by name."""

import dataclasses
from typing import Any

from .._notice import InputError
from .._numerics import require
from .cdl import CDL
from .scene import Scenario
from .street import Street
from .system_level import SystemLevel

_SPARSE = Scenario(clusters=12, rays=1, spreads_deg=(50, 20, 100, 20), distance_m=(10, 45), ue_slants_deg=(0.0,))
_IN_CDL = "clusters", "rays", "spreads_deg", "k_factor_db", "xpr_db"
SCENARIOS = {
    "street": Street(),
    "sparse": _SPARSE,
    "moving": dataclasses.replace(_SPARSE, user_distance_m=(10, 40), squint=True),
    "paper": Scenario(),
    "paper-los": Scenario(clusters=7, k_factor_db=-3.0, spreads_deg=(33.2, 39.8, 140.4, 13.7)),
    **{f"cdl-{model.lower()}": Scenario(cdl=model, distance_m=None) for model in CDL},
    "uma": SystemLevel(),
    "umi": SystemLevel(environment="umi"),
    "rma": SystemLevel(environment="rma", carrier_hz=3.5e9),
    "inh": SystemLevel(environment="inh", speed_kmh=3.0),
}


def scenario(name: str, **changes: Any) -> Scenario:
    """A named scenario with some fields changed, such as `scenario("paper", speed_kmh=60)`."""
    require(name in SCENARIOS, f"unknown scenario {name!r}; choose from {', '.join(SCENARIOS)}")
    for field in changes.keys() - _fields(SCENARIOS[name]):
        owners = [repr(other) for other, scene in SCENARIOS.items() if field in _fields(scene)]
        require(owners, f"a scenario has no setting {field!r}")
        raise InputError(f"{field} applies only to the scenario{'s' * (len(owners) > 1)} {', '.join(owners)}")
    scene, tabled = dataclasses.replace(SCENARIOS[name], **changes), [field for field in changes if field in _IN_CDL]
    require(not (scene.cdl and tabled), f"a CDL model takes {' and '.join(tabled)} from its table")
    return scene


def _fields(scene: Scenario) -> set[str]:
    return {field.name for field in dataclasses.fields(scene)}
