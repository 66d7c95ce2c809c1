"""The tables that the commands print."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping

import numpy as np

from ..estimation import FoundPaths
from ..estimation.gaps import GAP_WARNING, listed
from ..io.display import print_table
from ..model import Radio


def print_by_horizon(title: str, values: Mapping[str, np.ndarray], slot_s: float, digits: int = 1) -> None:
    """One row a name, at horizons that double."""
    horizon = len(next(iter(values.values())))
    shown = sorted({horizon, *(2**k for k in range(horizon.bit_length()))})
    rows = [[title, *(f"{1e3 * slot_s * k:g} ms" for k in shown)]]
    print_table(rows + [[name, *(f"{row[k - 1]:.{digits}f}" for k in shown)] for name, row in values.items()])


def path_columns(found: FoundPaths) -> dict[str, np.ndarray]:
    """The arrays of the paths by name, as they are saved."""
    names = [name for name, value in vars(found).items() if hasattr(value, "shape")]
    return {name: np.asarray(getattr(found, name)) for name in ("active", "azimuth_deg", "elevation_deg", *names)}


def _with_error(value: float, error: float) -> str:
    if not np.isfinite(error):
        return "?"
    digits = int(np.clip(np.ceil(-np.log10(max(error, 1e-9))), 0, 4))
    return f"{value:.{digits}f} +-{error:.{digits}f}"


def _seen_by(share: float, axis: np.ndarray, span_m: np.ndarray) -> str:
    if share == 1:
        return "all"
    name = "xyz"[np.abs(axis).argmax()] if np.abs(axis).max() > 0.999 else f"({', '.join(f'{x:.2f}' for x in axis)})"
    return f"{share:.0%}: {span_m[0]:.3f} to {span_m[1]:.3f} m along {name}"


def _print_sources(column: Mapping[str, np.ndarray], count: int) -> None:
    rows = [["path", *(f"velocity {axis} (m/s)" for axis in "xyz"), "source", "seen by"]]
    for i in range(count):
        velocity = map(_with_error, column["velocity_m_s"][i], column["velocity_error_m_s"][i])
        seen = _seen_by(*(column[f"visible_{name}"][i] for name in ("share", "axis", "span_m")))
        rows.append([str(i + 1), *velocity, "moving" if column["moving"][i] else "fixed", seen])
    print_table(rows)


def _print_changes(column: Mapping[str, np.ndarray], count: int) -> None:
    for i in range(count):
        step_db, age_s, fade_db_s = (float(column[name][i]) for name in ("step_db", "step_age_s", "fade_db_s"))
        if step_db:
            way = "rose" if step_db > 0 else "fell"
            print(f"Path {i + 1} {way} by {abs(step_db):.1f} dB, {1e3 * age_s:.3g} ms before the last sample.")
        if fade_db_s:
            print(f"Path {i + 1} {'fades' if fade_db_s > 0 else 'grows'} by {abs(fade_db_s) / 1e3:.3g} dB/ms.")


def print_paths(found: FoundPaths, most: int) -> None:
    column, count = path_columns(found), int(np.sum(found.active))
    if not count:
        print("No path stands above the noise.")
        return

    def cell(name: str, unit: str, index: int, factor: float = 1.0) -> str:
        return _with_error(*(factor * float(column[key][index]) for key in (f"{name}_{unit}", f"{name}_error_{unit}")))

    places = ["azimuth (deg)", "elevation (deg)", "distance (m)"]
    rows = [["path", "gain (dB)", *places, "delay (ns)", "Doppler (Hz)", "rate (Hz/ms)"]]
    for i in range(shown := min(count, most)):
        gain_db = 20 * np.log10(np.sqrt(np.mean(np.abs(column["gain"][i].astype(complex)) ** 2)) + 1e-300)
        place = [cell("azimuth", "deg", i), cell("elevation", "deg", i), cell("distance", "m", i)]
        doppler = cell("doppler", "hz", i) + (" " if column["dealiased"][i] else "*")
        rate = cell("doppler_rate", "hz_s", i, 1e-3) if found.doppler_drift else "-"
        rows.append([str(i + 1), f"{gain_db:.1f}", *place, cell("delay", "s", i, 1e9), doppler, rate])
    print(f"The strongest {most} of {count} paths:" if count > most else f"{count} paths:")
    print_table(rows)
    if column["moving"][:shown].any() or (column["visible_share"][:shown] < 1).any():
        print()
        _print_sources(column, shown)
    elif not found.free_signatures:
        print("None of these sources is seen to move (velocity 0 m/s), and each is seen by all of the array.")
    _print_changes(column, shown)
    print("+- is a standard error, ? cannot be fixed from the data, and * is known only up to an alias or an offset.")
    print(found.ambiguity)


def _spread(gain: np.ndarray) -> str:
    gain = gain[gain != 1] if np.any(gain != 1) else gain
    phase_deg = np.rad2deg(np.angle(gain * np.mean(gain).conj()))
    return f"{np.std(20 * np.log10(np.abs(gain))):.2f} dB and {np.std(phase_deg):.1f} deg RMS"


def print_radio(radio: Radio) -> None:
    """A line for each effect that was found."""
    antennas, response, gain, delay_s, outliers = map(np.asarray, vars(radio).values())
    if radio.uncalibrated:
        print(f"The antennas are not calibrated: their gains differ by {_spread(antennas)}.")
    if radio.filtered:
        print(f"The tones pass a common filter, with a ripple of {_spread(response)}.")
    if radio.unsynchronised:
        print(
            f"The samples are unsynchronised, by {_spread(gain)}, and by {1e9 * np.std(delay_s):.2f} ns in timing.\n"
            "The prediction continues the last measured one, and the expected error is that after alignment."
        )
    if radio.unsteady:
        print(f"The samples' common gain changes, by {_spread(gain)}. The expected error includes its next values.")
    if radio.jammed:
        samples = listed("sample", outliers.sum(1) > 0)
        print(f"Outliers, as from a jammer, were left out: {outliers.sum()} tones in {samples} of the history.")


@contextlib.contextmanager
def gaps_named_already() -> Iterator[None]:
    """Loading a file names its gaps, so the parts of it need not."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", GAP_WARNING)
        yield
