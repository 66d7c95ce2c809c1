"""How a history changes from sample to sample. A NumPy array stays one, so a file is checked without compiling."""

from typing import Any

import numpy as np


def _unit_samples(h: Any) -> Any:
    xp = h.__array_namespace__()
    h = h / xp.astype(xp.maximum(xp.max(abs(h)), np.finfo(h.dtype).tiny), h.dtype)
    norms = xp.sqrt(xp.sum(abs(h) ** 2, axis=(1, 2, 3), keepdims=True))
    return h / xp.astype(xp.maximum(norms, 1e-15), h.dtype)


def correlation(h: np.ndarray) -> np.ndarray:
    """The mean size of the normalised product of two samples of h[time, ue, bs, subcarrier], by their lag.

    Only entries that are zero in neither sample count. A lag without any gives NaN.
    """
    flat = _unit_samples(h).reshape(len(h), -1)
    power = np.abs(flat) ** 2 @ (flat != 0).T.astype(flat.real.dtype)
    shared = power * power.T
    products = np.abs(flat @ flat.conj().T) / np.sqrt(np.where(shared > 0, shared, 1))
    sums, counts = (np.array([x.trace(lag) for lag in range(len(h))]) for x in (products, (shared > 0).astype(int)))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def phases_related(h: Any) -> Any:
    """Whether the phase of the angle-delay bins advances steadily, as it does at any speed.

    The second difference of the phase is then near zero. It is random if every sample has a phase of
    its own, or if the samples are independent. Too little data counts as related.
    """
    xp = h.__array_namespace__()
    if len(h) < 4 or h[0].size < 8:
        return xp.asarray(True)
    bins = xp.fft.fft2(_unit_samples(h))
    power = xp.mean(abs(bins) ** 2, axis=0, keepdims=True)
    bins /= xp.astype(xp.sqrt(power + xp.mean(power) + 1e-30), bins.dtype)  # or a few strong bins would decide
    lags = range(1, min(5, (len(h) + 1) // 2))
    bends = xp.concat([xp.sum(bins[2 * k :] * bins[k:-k].conj() ** 2 * bins[: -2 * k], axis=(1, 2, 3)) for k in lags])
    by_chance = 3.2 * xp.sqrt(xp.sum(abs(bends) ** 2) / 2)
    return xp.sum(bends.real) >= xp.minimum(0.5 * xp.sum(abs(bends)), by_chance)
