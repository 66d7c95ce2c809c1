"""Pairs of numbers that are no I and Q, though they have the shape of those.

Each other reading of the pairs competes with the plain one by Whittle's likelihood. A channel is a sum of few waves, so
the right reading has the emptiest spectrum. With P the periodogram of the decoded values and J the Jacobian of the
decoding, the cost of a reading in nats per entry is

    mean(log P) - mean(log |J|).
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from .._notice import InputError
from .._numerics import NEPERS_PER_DB, hann, require

_MARGIN, _BY_CHANCE = 0.1, 4.0  # nats per entry that another reading must gain, and nats per root of the entries
_ONE_TURN = 1.0  # nats per entry in favour of a phase that ends at ±π, as I or Q would only by a rare chance
_SHAPE = 16, 2, 32, 64  # the corner of a channel that is looked at
_AS_COMPLEX = "If they are I and Q after all, save them as complex numbers"


def refuse_unsigned(name: str, dtype: np.dtype) -> None:
    require(
        dtype.kind != "u",
        f"{name} holds unsigned integers ({dtype.name}), but I and Q take both signs; read the capture as signed, as "
        f"with .view(np.int{8 * dtype.itemsize}), or subtract the offset if zero is stored as the middle of the range",
    )


def _spectrum_cost(x: np.ndarray, seen: np.ndarray) -> float:
    window = reduce(np.multiply.outer, map(hann, x.shape))
    power = np.abs(np.fft.fftn(np.where(seen, x - x[seen].mean(), 0) * window)) ** 2
    return float(np.mean(np.log(power + 1e-10 * np.mean(power) + 1e-300)))


def _wrapped(a: np.ndarray, b: np.ndarray, seen: np.ndarray) -> Iterator[tuple[float, str]]:
    both = np.stack([a, b])
    if both.min() >= 0 and np.all(both % 1 == 0):
        bits = int(both.max()).bit_length()
        signed = both - 2.0**bits * (both >= 2.0 ** (bits - 1))
        yield (
            _spectrum_cost(signed[0] + 1j * signed[1], seen),
            f"signed integers of {bits} bits that were read as unsigned; subtract {2**bits} from each real and "
            f"imaginary part from {2 ** (bits - 1)} up",
        )


def _amplitudes(x: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Each way to read x as an amplitude: that, its derivative by x, and whether x is then in dB."""
    if x.min() >= 0:
        yield x, np.ones_like(x), False
    if x.max() < 400:
        yield (amplitude := np.exp(NEPERS_PER_DB * x)), NEPERS_PER_DB * amplitude, True


def _mean_log(x: np.ndarray, seen: np.ndarray) -> float:
    return float(np.mean(np.log(np.maximum(x[seen], np.min(x, where=x > 0, initial=np.inf)))))


def _spans_one_turn(radians: np.ndarray) -> bool:
    ends = np.array([radians.min(), radians.max()]) / np.pi
    return any(np.allclose(ends, turn, 0, 0.02) for turn in ((-1, 1), (0, 2)))


def _polar(a: np.ndarray, b: np.ndarray, seen: np.ndarray) -> Iterator[tuple[float, str]]:
    for size, angle, order in ((a, b, "magnitude and phase"), (b, a, "phase and magnitude")):
        jump = np.abs(np.diff(angle[seen])).max(initial=0) if angle.shape[-1] == 1 else np.abs(np.diff(angle)).max()
        for amplitude, slope, in_db in _amplitudes(size):
            for radians, phase in ((1.0, "phase"), (np.pi / 180, "np.deg2rad(phase)")):
                turns = max(radians * jump / (2 * np.pi), 1)  # so many phases decode alike
                cost = _spectrum_cost(amplitude * np.exp(1j * radians * angle), seen)
                cost -= _ONE_TURN * _spans_one_turn(radians * angle)
                formula = f"{'10 ** (magnitude / 20)' if in_db else 'magnitude'} * np.exp(1j * {phase})"
                yield (
                    cost - _mean_log(amplitude * slope * radians / turns, seen),
                    f"{order}, and not I and Q; save {formula}. {_AS_COMPLEX}",
                )


def _two_streams(a: np.ndarray, b: np.ndarray, seen: np.ndarray) -> Iterator[tuple[float, str]]:
    def cost(x: np.ndarray) -> float:
        """The amplitude or the power of a few waves is smooth. As half of a pair, a real value has half the power."""
        return min(
            (
                (_spectrum_cost(amplitude**k, seen) + np.log(2)) / 2 - _mean_log(k * amplitude ** (k - 1) * slope, seen)
                for amplitude, slope, _ in _amplitudes(x)
                for k in (1, 2)
            ),
            default=np.inf,
        )

    yield cost(a) + cost(b), f"two streams of amplitudes, but a channel needs its phase. {_AS_COMPLEX}"


def check_encoding(name: str, h: np.ndarray, observed: np.ndarray | None, paired: bool) -> None:
    """Refuse h[time, ue, bs, subcarrier] if its parts are likelier something else than I and Q.

    Only those that were `paired` along an axis can be polar, or two streams.
    """
    seen = np.isfinite(h) & (h != 0) & (True if observed is None else observed)
    live = [np.flatnonzero(seen.any(tuple({0, 1, 2, 3} - {axis})))[:size] for axis, size in enumerate(_SHAPE)]
    seen, h = seen[np.ix_(*live)], h[np.ix_(*live)]
    if not seen.any():
        return
    h = np.where(seen, h, h[seen][0]).astype(complex)
    kinds = (_wrapped, _polar, _two_streams) if paired else (_wrapped,)
    with np.errstate(all="ignore"):
        readings = [reading for kind in kinds for reading in kind(h.real, h.imag, seen) if np.isfinite(reading[0])]
        if readings and min(readings)[0] < _spectrum_cost(h, seen) - _MARGIN - _BY_CHANCE / np.sqrt(seen.sum()):
            raise InputError(f"the values of {name} look like {min(readings)[1]}")
