"""Say what is in a file and how it would be read, and plot its ageing, its delays and its pilots."""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from ..channel import Link, near_field_region
from ..estimation import noise_power
from ..estimation.ageing import correlation
from ..estimation.gaps import Gaps, has_signal, listed
from ..io import display, process
from ..io.formats import opened
from ..io.layouts import AXES
from ..io.pilot_keys import items
from ..model import Pilots
from ..transforms.time_frequency import to_delay
from . import arguments, footprint

_SAMPLES = 64  # from the end of the recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot", "-o", metavar="PNG", help="default: FILE's name with -inspect.png, in the current folder"
    )
    arguments.add_file(parser)


def _array_facts(link: Link) -> dict[str, str]:
    aperture = link.aperture
    if aperture is None:
        return {"array": "no positions, so paths get free signatures; give --array or --positions"}
    lattice = aperture.lattice
    kind = (
        " x ".join(map(str, lattice.shape)) + " grid" if lattice.regular else f"{len(aperture.points)} irregular places"
    )
    if lattice.regular and lattice.step.any():
        kind += f", {' x '.join(f'{step:.3g}' for step in lattice.step)} wavelengths apart"
    size = (np.ptp(aperture.points, axis=0) + lattice.step) * link.wavelength_m
    fresnel, rayleigh = near_field_region(float(np.linalg.norm(size)), 0.0, float(link.wavelength_m))
    return {
        "array": f"{kind}, {'dual' if len(aperture.antenna) == 2 else 'single'} polarisation",
        "aperture": " x ".join(f"{side:.3g}" for side in size) + " m",
        "near field": f"wavefronts are curved within {rayleigh:.3g} m; the Fresnel form holds from {fresnel:.3g} m",
    }


def _joined(axes: tuple[str, ...]) -> dict[str, str]:
    names = " and ".join(f"{axes.count(name)} make up {name}" for name in AXES if axes.count(name) > 1)
    return {"joined axes": f"{names}; of those, the earlier is the slower"} if names else {}


def _spacing(times_ms: np.ndarray, slot_ms: float, pilots: Pilots) -> str:
    if pilots.time_s is None or len(times_ms) < 2:
        return f"{slot_ms:g} ms apart"
    gaps = np.diff(times_ms)
    return f"{gaps.min():g} to {gaps.max():g} ms apart by time_s; predicted in steps of {slot_ms:g} ms"


def _antennas(rows: int, pilots: Pilots) -> str:
    return str(rows) if pilots.combiner is None else f"{pilots.combiner.shape[-1]} behind a combiner of {rows} chains"


def _pilot_facts(gaps: Gaps, pilots: Pilots) -> dict[str, str]:
    if gaps.seen.all():
        return {}
    (antennas, tones), declared = gaps.silent, "" if pilots.observed is None else ", by the key observed"
    silent = [listed(name, which) for name, which in (("tone", tones), ("antenna", antennas)) if which.any()]
    return {
        "measured": f"{gaps.seen.mean():.0%} of the entries{declared}",
        **({"gaps": words} if (words := gaps.described()) else {}),
        **({"silent": f"{' and '.join(silent)}, predicted as zero"} if silent else {}),
    }


def _ageing(similarity: np.ndarray, slot_ms: float) -> str:
    if len(similarity) < 2:
        return "unknown: one sample is too few to predict from"
    lags = np.flatnonzero(np.isfinite(similarity))
    if len(lags) < 2:
        return "unknown: no entry was measured twice"
    below = np.flatnonzero(similarity < 0.5)
    end = (
        f"below 0.5 after {below[0] * slot_ms:g} ms"
        if below.size
        else f"above 0.5 for {(len(similarity) - 1) * slot_ms:g} ms"
    )
    return (
        f"correlation {similarity[lags[1]]:.2f} after {'one slot' if lags[1] == 1 else f'{lags[1]} slots'}, and {end}"
    )


def run(options: argparse.Namespace) -> None:
    from ..evaluation import plots

    with opened(options.file) as (kind, variables):
        print(f"{options.file} ({kind}) holds:")
        for variable in variables[:40]:
            print(f"  {variable.name} {variable.shape}")
        print(f"  and {len(variables) - 40} more\n" if len(variables) > 40 else "", flush=True)
    recording, path = arguments.read(options), options.plot or f"{Path(options.file).stem}-inspect.png"
    display.check_plot(path, (options.file, options.positions))
    process.prepare()
    link, (*batch, samples, users, antennas, tones) = recording.link, recording.h.shape
    whole, pilots = next(x for x in items(recording.h, recording.pilots) if has_signal(*x))
    footprint.check_memory({footprint.SIZES: whole.nbytes + 5 * whole[-_SAMPLES:].nbytes})
    gaps = Gaps.of(whole, pilots.observed)
    end = np.flatnonzero(gaps.seen.any((1, 2, 3)))[-1] + 1
    window = slice(max(end - _SAMPLES, 0), end)
    h, seen = np.where(gaps.seen, whole, 0)[window], gaps.seen[window]
    h, slot_ms = (h / np.abs(h).max()).astype(np.complex64), 1e3 * float(link.slot_s)
    times_ms = slot_ms * np.arange(samples) if pilots.time_s is None else 1e3 * (pilots.time_s - pilots.time_s[0])
    step_ms = float(np.mean(np.diff(times_ms))) if samples > 1 else slot_ms
    noise, similarity = float(noise_power(h, link, pilots=pilots.samples(window))), correlation(h)
    if pilots.combiner is not None:
        noise *= float(np.mean(np.sum(np.abs(pilots.combiner) ** 2, 2)))
    snr_db = 10 * np.log10(max(np.mean(np.abs(h) ** 2, where=seen) / noise - 1, 1e-3))
    lowest, highest, spacing = link.subcarrier_hz.min(), link.subcarrier_hz.max(), float(link.band.spacing_hz)
    facts = {
        "channel": f"{recording.variable}, read as [{', '.join(recording.axes)}] in {recording.h.dtype}",
        **_joined(recording.axes),
        **(
            {"extra axes": f"{tuple(batch)}, predicted one by one; SNR and ageing are of the first with a signal"}
            if batch
            else {}
        ),
        "time": f"{samples} samples, " + _spacing(times_ms, slot_ms, pilots),
        "antennas": f"{_antennas(antennas, pilots)} at the base station, {users} at the user",
        **_pilot_facts(gaps, pilots),
        "carrier": f"{link.carrier_hz / 1e9:g} GHz",
        "tones": f"{tones}, from {lowest / 1e6:g} to {highest / 1e6:g} MHz"
        + (f", {spacing / 1e3:g} kHz apart" if tones > 1 else ""),
        **_array_facts(link),
        "SNR": f"about {snr_db:.0f} dB per entry",
        "ageing": _ageing(similarity, step_ms) if pilots.combiner is None else "not seen through a combiner",
    }

    figure, (left, right, third) = plots.panels(3)
    plots.pilot_pattern(third, gaps.seen[window], times_ms[window], link.subcarrier_hz)
    left.plot(step_ms * np.arange(len(h)), similarity, marker=".")
    left.set(xlabel="Age (ms)", ylabel="Correlation", ylim=(0, 1.05), title="How fast the channel ages")
    profile = np.mean(np.abs(np.asarray(to_delay(jnp.asarray(h), link))) ** 2, (0, 1, 2))
    right.plot(
        1e9 * np.arange(len(profile)) / len(profile) / spacing,
        10 * np.log10(profile / profile.max() + 1e-12),
        marker=".",
    )
    right.set(xlabel="Delay (ns)", ylabel="Power (dB)", title="Delay profile")
    display.save_plot(figure, path)
    for name, fact in facts.items():
        print(f"{name:12}{fact}")
    print(f"\nSaved {path}")
