"""Write a channel file from a named scenario."""

import argparse
import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from .._numerics import require
from ..channel import (
    Scenario,
    draw_pilots,
    draw_radio,
    estimated,
    lasting,
    measure,
    scenario,
    with_changes,
    with_common_gain,
    with_diffuse,
)
from ..channel.scenarios import SCENARIOS
from ..io import process, save
from ..io.atomic import check_output
from ..io.channel_file import MOST, save_batch
from ..io.formats import check_room, check_suffix
from ..io.memory import gigabytes
from ..io.progress import progress
from ..io.stored import MOST_ENTRIES
from ..model import Pilots
from . import footprint
from .arguments import Range, count, real, real_or_range, reals, seed, whole


def _or_none(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: None if text.casefold() in ("none", "inf") else parse(text)


_OF_DROPS, _OF_RANGES = 100, 101  # branches of a seed's key, past those of the channel and the noise
_Flags = dict[str, tuple[Callable[[str], Any], str]]  # by keyword: its parser and its help
_SETTINGS: _Flags = {
    "columns": (count, "of the panel"),
    "rows": (count, "of the panel"),
    "spacing": (real, "of the elements, in wavelengths"),
    "row_spacing": (real, "that of the rows, if it differs"),
    "element_pattern": (str, "isotropic, or 3gpp for that of TR 38.901"),
    "tilt_deg": (real, "how far the panel is turned down"),
    "bs_slants_deg": (reals, "one slant, or two such as 45,-45"),
    "ue_slants_deg": (reals, "one slant a user antenna, such as 0,90"),
    "ue_columns": (count, "positions of the user's antennas, along y; each has all the slants"),
    "ue_spacing": (real, "of those, in wavelengths"),
    "xpr_db": (real, "the cross-polar ratio; CDL has its own"),
    "carrier_hz": (real, "the carrier frequency"),
    "tones": (count, "the number of pilot tones"),
    "tone_spacing_hz": (real, "their spacing"),
    "slot_s": (real, "the time between samples"),
    "speed_kmh": (real_or_range, "of the user, or a range such as 30:120 that each drop draws from"),
    "heading_deg": (real, "of the user, from +x toward +y (default: drawn)"),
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
    "mast_m": (real, "street, uma, umi, rma, inh: the height of the array"),
    "user_m": (reals, "the same: X,Y of the user at the start (default: drawn)"),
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
    "line_of_sight": "uma, umi, rma, inh: there is a direct ray (default: no)",
    "near_field": "the same: spherical waves, and a user who passes the scatterers (default: yes)",
    "nonstationary": "the same: clusters may reach only a rectangle of the array (default: no)",
}

_CHANGES: _Flags = {
    "blocked_at": (real, "the first sample in which the strongest cluster is blocked"),
    "blocked_for": (real, "the samples that this lasts (default: for good)"),
    "blockage_db": (real, "its depth (default: 20)"),
    "born_at": (real, "the first sample that has the second strongest cluster"),
    "transition": (real, "the samples that a blockage or a birth takes (default: none)"),
    "fade_db": (real, "what the strongest cluster loses with each sample"),
}
_COMMON: _Flags = {
    "gain_step_at": (whole(0, 10**9), "the first sample after a step in the gain of all paths"),
    "gain_step_db": (real, "that step"),
    "phase_walk_deg": (real, "the standard deviation of each step of a common phase that walks"),
}
_DIFFUSE: _Flags = {
    "diffuse_db": (real, "the power of diffuse multipath, relative to the rays'"),
    "decay_s": (real, "the delay over which that falls to 1/e (default: 2e-7)"),
}
_RECEIVER: _Flags = {
    "interpolated": (count, "only every so many tones are measured, with straight lines between them"),
    "denoised_s": (real, "only the delays from 0 to this are kept"),
    "clipped_at": (real, "I and Q are limited to so many of their standard deviations"),
}
_RADIO: _Flags = {
    "antenna_phase_deg": (real, "of each antenna's phase error"),
    "antenna_gain_db": (real, "of each antenna's gain error"),
    "ripple_db": (real, "of a filter common to all antennas"),
    "sample_phase_deg": (real, "of each sample's own phase"),
    "sample_gain_db": (real, "of each sample's own gain"),
    "sample_delay_s": (real, "of each sample's own timing"),
    "bursts": (whole(0, 100_000), "the number of samples that a jammer falls on"),
}
_PILOTS: _Flags = {
    "lost": (lambda text: tuple(map(whole(0, 100_000), text.split(","))), "the samples that are missing, such as 3,9"),
    "hops": (count, "each sample sounds one of so many parts of the band"),
    "comb": (count, "only every so many tones carry a pilot"),
    "jitter": (real, "the share of a slot, below 0.5, by which each time may be off"),
    "chains": (count, "of a hybrid array, whose phases change with every sample"),
}


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name, value in vars(options).items() if name in names}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenario", choices=SCENARIOS, metavar="SCENARIO", help=", ".join(SCENARIOS))
    add(
        "-o",
        "--output",
        required=True,
        metavar="FILE",
        help=".npz, .mat or .h5; h_clean in it is the whole channel, without noise",
    )
    add("--samples", type=count, default=48, help="default: %(default)s")
    add("--drops", type=count, metavar="N", help="write a batch of N channels; each is the same whatever N is")
    add(
        "--snr-db",
        type=_or_none(real_or_range),
        default=20.0,
        help="of the pilots, per entry: a number, a range such as 0:25, or none (default: %(default)s)",
    )
    add("--seed", type=seed, default=0, help="of the channel and the noise (default: 0)")
    groups = {"changing the scenario": _SETTINGS, "the radio, by standard deviations": _RADIO, "the pilots": _PILOTS}
    groups |= {"a channel that changes": _CHANGES | _COMMON | _DIFFUSE, "the receiver's estimates": _RECEIVER}
    adders = [parser.add_argument_group(title, argument_default=argparse.SUPPRESS).add_argument for title in groups]
    for add, settings in zip(adders, groups.values(), strict=True):
        for name, (parse, text) in settings.items():
            add(f"--{name.replace('_', '-')}", type=parse, metavar="X", help=text)
    for name, text in _SWITCHES.items():
        adders[0](f"--{name.replace('_', '-')}", action=argparse.BooleanOptionalAction, help=text)
    adders[1]("--jammer-db", type=real, metavar="X", help="of the bursts, over the channel (default: 10)")
    adders[2]("--in-turn", action="store_true", help="one user antenna sounds in each sample")


def _channel(options: argparse.Namespace, scene: Scenario, key: Array, pilots: Pilots, speed_kmh: float) -> Array:
    """Without the radio and the noise."""
    link, changes, keys = scene.link(), _given(options, *_CHANGES), jax.random.split(jax.random.fold_in(key, 3))
    slots = np.arange(options.samples) if pilots.time_s is None else pilots.time_s / scene.slot_s
    if changes or pilots.time_s is not None or speed_kmh != scene.speed_kmh:
        h = scene.channel(with_changes(scene.draw(key, speed_kmh=speed_kmh), **changes), slots)
    else:
        h = scene.simulate(key, options.samples)
    if "diffuse_db" in options:
        doppler_hz = speed_kmh / 3.6 / link.wavelength_m
        h = with_diffuse(keys[0], h, link, doppler_hz=doppler_hz, slots=slots, **_given(options, *_DIFFUSE))
    return with_common_gain(keys[1], h, **common) if (common := _given(options, *_COMMON)) else h


def _drop(options: argparse.Namespace, scene: Scenario, number: int) -> tuple[np.ndarray, Pilots, dict[str, Any]]:
    """The measured channel, its pilots, and the truth. The first drop is the one that the seed gives by itself."""
    key = jax.random.key(options.seed)
    key = jax.random.fold_in(jax.random.fold_in(key, _OF_DROPS), number) if number else key
    keys, shares = jax.random.split(key), np.asarray(jax.random.uniform(jax.random.fold_in(key, _OF_RANGES), (2,)))
    given = {"speed_kmh": getattr(options, "speed_kmh", scene.speed_kmh), "snr_db": options.snr_db}
    drawn = {
        name: x.at(float(at)) if isinstance(x, Range) else x
        for (name, x), at in zip(given.items(), shares, strict=True)
    }
    link, others = scene.link(), jax.random.split(jax.random.fold_in(keys[1], 2))
    radio = draw_radio(others[0], link, options.samples, **_given(options, *_RADIO))
    pilots = draw_pilots(others[1], link, options.samples, scene.ue_antennas, **_given(options, *_PILOTS, "in_turn"))
    require(pilots.observed is None or pilots.observed.any(), "--lost leaves no sample")
    clean = _channel(options, scene, keys[0], pilots, drawn["speed_kmh"])
    measured = measure(
        keys[1], clean, link, drawn["snr_db"], radio=radio, pilots=pilots, **_given(options, "jammer_db")
    )
    h = np.asarray(estimated(measured, link, **_given(options, *_RECEIVER)))
    require(
        np.isfinite(h).all(where=True if pilots.observed is None else pilots.observed),
        "these settings give a channel that is not finite",
    )
    varied = options.drops is not None or drawn != given
    parts = vars(radio) | {name: float(x) for name, x in drawn.items() if varied and x is not None}
    truth = {f"true_{name}": part for name, part in parts.items() if part is not None}
    return h, pilots, {"h_clean": lasting(clean, radio), **truth}


def _check_batch(options: argparse.Namespace, entries: int) -> None:
    drops, most = options.drops or 1, MOST_ENTRIES // entries
    require(
        drops <= most, f"--drops is too large: a file holds {MOST_ENTRIES:,} entries, or {most:,} of these channels"
    )
    check_room(options.output, 8 * entries * drops)
    if options.drops:  # h and h_clean, first gathered and then written
        need, free = 4 * 8 * entries * drops, shutil.disk_usage(Path(options.output).resolve().parent).free
        require(need <= free, f"this needs {gigabytes(need)} of disk, and {gigabytes(free)} are free; lower --drops")


def run(options: argparse.Namespace) -> None:
    check_suffix(options.output)
    check_output(options.output)
    settings = _given(options, *_SETTINGS, *_SWITCHES)
    if isinstance(speeds := settings.get("speed_kmh"), Range):
        settings["speed_kmh"] = speeds.low
    scene = scenario(options.scenario, **settings)
    require("jammer_db" not in options or getattr(options, "bursts", 0), "--jammer-db needs --bursts")
    require("decay_s" not in options or "diffuse_db" in options, "--decay-s needs --diffuse-db")
    for name, sample in _given(options, "blocked_at", "born_at", "gain_step_at").items():
        require(0 <= sample < options.samples, f"--{name.replace('_', '-')} must be from 0 to {options.samples - 1}")
    require(
        not (_given(options, "interpolated", "denoised_s") and _given(options, "hops", "comb")),
        "--interpolated and --denoised-s need all tones, so they do not go with --hops or --comb",
    )
    require(
        "in_turn" not in options or scene.ue_antennas > 1, "--in-turn needs several --ue-slants-deg or --ue-columns"
    )
    shape = (
        options.samples,
        scene.ue_antennas,
        scene.columns * scene.rows * len(scene.bs_slants_deg),
        scene.tones,
    )
    work = scene.ray_count * max(math.prod(shape) // shape[2], shape[2], 4096)
    small = max(math.prod(shape), work) <= MOST_ENTRIES and shape[2] <= MOST["bs"] and shape[3] <= MOST["subcarrier"]
    require(small, f"a channel of shape {shape} with these rays is too large: the limit is {MOST_ENTRIES:,} entries")
    _check_batch(options, math.prod(shape))
    process.prepare()
    whole_batch = 4 * 8 * math.prod(shape) * (options.drops or 0) * (check_suffix(options.output) == ".mat")
    needs = {footprint.SIMULATED: 1e8 + 4.5 * 8 * math.prod(shape), footprint.RAYS: 8 * work}
    footprint.check_memory(needs | {footprint.MATLAB_BATCH: whole_batch})
    if options.drops is None:
        h, pilots, truth = _drop(options, scene, 0)
        save(options.output, h, scene.link(), pilots=pilots, extra=truth)
        print(f"Saved {options.output}: h {h.shape} as [time, ue_antenna, bs_antenna, subcarrier]")
    else:
        drops = (_drop(options, scene, number) for number in range(options.drops))
        save_batch(options.output, scene.link(), progress(drops, options.drops, "simulating"))
        print(f"Saved {options.output}: {options.drops} drops as h[drop, time, ue_antenna, bs_antenna, subcarrier]")
