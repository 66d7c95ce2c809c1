"""What captures get wrong along the tone axis: junk on some tones, halves that are swapped, and taps in their place.

A channel is smooth over frequency, so each tone follows from its neighbours. The tests here measure that by least
squares, with the samples and the antennas as examples.
"""

import numpy as np

_NEIGHBOURS = 8  # tones from which another is predicted
_EXAMPLES = 3  # for each of those, at least
_MOST_ENTRIES = 2**15  # of the part of a channel that is looked at, unless that leaves too few examples
_STANDS_OUT = 10.0  # times the usual error
_SMOOTH = 0.25  # of the usual power: with a larger usual error, no tone follows from its neighbours
_UNEXPLAINED = 0.5  # of a tone's power


def excerpt(h: np.ndarray, seen: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[time, antenna, tone] of h[time, ue, bs, subcarrier], with the tones in rising `order`, and which are live.

    It holds only samples and antennas that have all of the live tones, and so may be empty.
    """
    h, seen = (x.reshape(len(x), -1, x.shape[-1]) for x in (h, seen))
    live, rows = np.asarray(seen.any((0, 1))), max(_MOST_ENTRIES // h.shape[-1], 8 * _NEIGHBOURS)
    whole = np.asarray(seen[..., live].all(-1))
    times = np.flatnonzero(whole.any(1))
    antennas = np.flatnonzero(whole[times].all(0))
    times = times[:: len(times) // max(16, rows // max(len(antennas), 1)) or 1]
    antennas = antennas[:: len(antennas) * len(times) // rows or 1]
    part = np.where(live, h[np.ix_(times, antennas)], 0)[..., order].astype(complex)
    return part / (np.abs(part).max(initial=0) or 1), live[order]


def _weights(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Least squares for inputs[..., example, input] and targets[..., example, 1]."""
    products = inputs.conj().mT @ inputs
    ridge = 1e-9 * np.einsum("...ii->...i", products).real[..., None] + 1e-30
    return np.linalg.solve(products + ridge * np.eye(inputs.shape[-1]), inputs.conj().mT @ targets)


def junk(x: np.ndarray, live: np.ndarray) -> np.ndarray:
    """[tone]: those of an `excerpt` whose changes are, in most samples, far from what their neighbours say.

    The strong taps of an impulse response stand out too, but their leakage into the next ones explains most of them.
    """
    tones, found = np.flatnonzero(live), np.zeros(len(live), bool)
    count = min(_NEIGHBOURS, len(tones) // 2, (len(x) - 1) * x.shape[1] // _EXAMPLES)
    if count < 2:
        return found
    series = (x - x.mean(0)).reshape(-1, len(live)).T
    own, power = series[tones, :, None], np.median(np.mean(np.abs(x[..., tones]) ** 2, (0, 1)))

    def usual(values: np.ndarray) -> np.ndarray:
        return np.median(np.mean(np.abs(values.reshape(len(tones), len(x), -1)) ** 2, 2), 1)  # type: ignore[no-any-return]

    for _ in range(2):  # junk on one tone can explain that on the next, until it is left out
        trusted = np.flatnonzero(live & ~found)
        first = np.clip(np.searchsorted(trusted, tones) - count // 2, 0, max(len(trusted) - count - 1, 0))
        inputs = series[trusted[np.minimum(first[:, None] + np.arange(count + 1), len(trusted) - 1)]].mT
        inputs = inputs * np.any(inputs != own, 1, keepdims=True)  # neither the tone itself, nor a copy
        error = usual(own - inputs @ _weights(inputs, own))
        floor = max(np.median(error), 1e-6 * power)
        unexplained = error > _UNEXPLAINED * np.minimum(usual(own), power)
        found[tones] = unexplained & (error > _STANDS_OUT * floor) & (floor < _SMOOTH * power)
    plain = np.zeros_like(found)
    plain[tones] = found[tones] & (error > _UNEXPLAINED * usual(own))
    return found & (not holds_taps(x, live & ~plain))


def _miss(rows: np.ndarray, live: np.ndarray, joint: int, skipped: int) -> float:
    """How badly the first live tone from `joint` on follows from those before it, across `skipped` absent tones.

    It is the error over that of the same prediction within the two halves. NaN if there are too few examples.
    """
    size, order = len(live), (np.arange(len(live)) + joint) % len(live)
    ahead, behind = np.flatnonzero(live[order])[0], np.flatnonzero(live[order[::-1]])[: min(_NEIGHBOURS, size // 6)]
    lags = ahead + skipped + 1 + behind
    targets = np.arange(lags.max(), size)
    places = np.c_[targets, targets[:, None] - lags]
    places = places[live[places].all(1) & ((targets < size // 2) | (targets - lags.max() >= (size + 1) // 2))]
    if len(places) < 2 or len(places) * len(rows) < _EXAMPLES * _NEIGHBOURS:
        return np.nan
    examples, across = rows[:, places].reshape(-1, 1 + len(lags)), rows[:, np.r_[order[ahead], order[::-1][behind]]]
    weights = _weights(examples[:, 1:], examples[:, :1])
    usual, there = (np.mean(np.abs(x[:, :1] - x[:, 1:] @ weights) ** 2) for x in (examples, across))
    power = np.mean(np.abs(examples) ** 2)
    return float(there / max(usual, 1e-6 * power)) if _STANDS_OUT * usual < power else np.nan


def halves_swapped(x: np.ndarray, live: np.ndarray) -> bool:
    """Whether the last tone of an `excerpt` runs on into the first, while the band breaks or ends in its middle."""
    rows, size = x.reshape(-1, len(live)), len(live)
    power = np.sum(np.abs(rows) ** 2, 0)
    live = live & (_STANDS_OUT * power > np.median(power))  # a guard band may hold noise
    if size < 12 or live.sum() < _NEIGHBOURS:
        return False
    ends = [_miss(rows, live, 0, skipped) for skipped in (0, 1)]  # the file may lack the tone at DC
    middles = [_miss(rows, live, joint, 0) for joint in {size // 2, (size + 1) // 2}]
    middle = live[size // 2 - size // 24 - 1 : size // 2 + size // 24 + 2]
    if not middle.any() and live[:2].any() and live[-1]:  # a guard band, unless the ends plainly do not meet
        return not all(end > _STANDS_OUT for end in ends)
    return any(end < _STANDS_OUT**0.5 for end in ends) and not all(miss < _STANDS_OUT for miss in middles)


def holds_taps(x: np.ndarray, live: np.ndarray) -> bool:
    """Whether the power of an `excerpt` gathers in far fewer of its tones than of their Fourier transform."""
    rows = x.reshape(-1, len(live))[:, live]
    if rows.shape[1] < 8 or not len(rows):
        return False
    powers = (np.mean(np.abs(each) ** 2, 0) for each in (rows, np.fft.fft(rows)))
    tones, transform = (power.sum() ** 2 / np.sum(power**2) for power in powers)
    return bool(2 * tones < transform)
