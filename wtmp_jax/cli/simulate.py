"""Write a channel file from a named scenario."""

import argparse
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._numerics import require
from ..channel import add_noise, scenario
from ..channel.catalogue import SCENARIOS
from ..io import process, save
from ..io.atomic import check_output
from ..io.channel_file import MOST
from ..io.formats import MOST_ENTRIES, check_room, check_suffix
from .arguments import count, real, reals, seed, whole


def _or_none(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: None if text.casefold() in ("none", "inf") else parse(text)


_SETTINGS: dict[str, tuple[Callable[[str], Any], str]] = {
    "columns": (count, "of the panel"),
    "rows": (count, "of the panel"),
    "spacing": (real, "of the elements, in wavelengths"),
    "bs_slants_deg": (reals, "one slant, or two such as 45,-45"),
    "ue_slants_deg": (reals, "one slant a user antenna, such as 0,90"),
    "xpr_db": (real, "the cross-polar ratio; CDL has its own"),
    "carrier_hz": (real, "the carrier frequency"),
    "tones": (count, "the number of pilot tones"),
    "tone_spacing_hz": (real, "their spacing"),
    "slot_s": (real, "the time between samples"),
    "speed_kmh": (real, "of the user"),
    "clusters": (count, "the number of clusters; CDL has its own"),
    "rays": (count, "in each cluster; CDL has its own"),
    "spreads_deg": (reals, "the spreads AOD,ZOD,AOA,ZOA; CDL has its own"),
    "k_factor_db": (_or_none(real), "of a line of sight, or none; CDL has its own"),
    "delay_spread_s": (real, "the delay spread"),
    "distance_m": (_or_none(reals), "NEAREST,FARTHEST scatterer from the array, or none for the far field"),
    "user_distance_m": (_or_none(reals), "the same from the user, which makes Dopplers drift, or none"),
    "wavefront": (str, "spherical, fresnel or plane"),
    "partly_hidden": (real, "the chance, from 0 to 1, that a cluster reaches only part of the array"),
    "walls_m": (reals, "street: the y of both walls, such as -13,7"),
    "mast_m": (real, "street: the height of the array"),
    "user_m": (reals, "street: X,Y of the user at the start (default: drawn)"),
    "heading_deg": (real, "street: of the user, from +x toward +y (default: drawn)"),
    "braking_m_s2": (real, "street: how fast the user slows"),
    "bounces": (whole(0, 100), "street: the most reflections in walls"),
    "reflection_db": (real, "street: the loss at a wall or the ground"),
    "scatterers": (whole(0, 100_000), "street: the number of fixed scatterers"),
    "scatterer_db": (real, "street: how far each is below the direct wave"),
}
_SWITCHES = {
    "delay_drift": "delays move with the Doppler",
    "squint": "beams squint over the band",
    "spreading": "amplitudes fall with the distance from their source",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenario", choices=SCENARIOS, metavar="SCENARIO", help=", ".join(SCENARIOS))
    add("-o", "--output", required=True, metavar="FILE", help=".npz, .mat or .h5; h_clean in it is h without noise")
    add("--samples", type=count, default=48, help="default: %(default)s")
    add("--snr-db", type=_or_none(real), default=20.0, help="of the pilots, per entry, or none (default: %(default)s)")
    add("--seed", type=seed, default=0, help="of the channel and the noise (default: 0)")
    add = parser.add_argument_group("changing the scenario", argument_default=argparse.SUPPRESS).add_argument
    for name, (parse, text) in _SETTINGS.items():
        add(f"--{name.replace('_', '-')}", type=parse, metavar="X", help=text)
    for name, text in _SWITCHES.items():
        add(f"--{name.replace('_', '-')}", action=argparse.BooleanOptionalAction, help=text)


def run(options: argparse.Namespace) -> None:
    check_suffix(options.output)
    check_output(options.output)
    scene = scenario(options.scenario, **{k: v for k, v in vars(options).items() if k in _SETTINGS or k in _SWITCHES})
    shape = (
        options.samples,
        len(scene.ue_slants_deg),
        scene.columns * scene.rows * len(scene.bs_slants_deg),
        scene.tones,
    )
    work = scene.ray_count * max(math.prod(shape) // shape[2], shape[2], 4096)
    small = max(math.prod(shape), work) <= MOST_ENTRIES and shape[2] <= MOST["bs"] and shape[3] <= MOST["subcarrier"]
    require(small, f"a channel of shape {shape} with these rays is too large: the limit is {MOST_ENTRIES:,} entries")
    check_room(options.output, 8 * math.prod(shape))
    process.prepare()
    keys = jax.random.split(jax.random.key(options.seed))
    clean = scene.simulate(keys[0], options.samples)
    h = clean if options.snr_db is None else add_noise(keys[1], clean, options.snr_db)
    require(np.isfinite(h).all(), "these settings give a channel that is not finite")
    save(options.output, h, scene.link(), extra={"h_clean": clean})
    print(f"Saved {options.output}: h {shape} as [time, ue_antenna, bs_antenna, subcarrier]")
