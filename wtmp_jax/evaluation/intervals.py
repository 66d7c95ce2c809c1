"""95% confidence intervals of a mean, by Student's t, which unlike a bootstrap is not too narrow from a few drops."""

from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """The ends are NaN where one value cannot give them."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def positive(self) -> "Estimate":
        """For powers, whose distribution is skewed: the same relative width, but even in decibels."""
        factor = np.exp((self.high - self.mean) / np.maximum(self.mean, 1e-300))
        return Estimate(self.mean, self.mean / factor, self.mean * factor)

    def in_db(self) -> "Estimate":
        return Estimate(*map(to_db, self))


def to_db(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-30))  # type: ignore[no-any-return]


def estimate(values: np.ndarray) -> Estimate:
    """Of the mean of values[case, drop, ...] over both axes. NaN marks a missing value.

    The cases are fixed and the drops independent, so only the spread within each case counts, with Welch's degrees of
    freedom. With one drop of each, the cases count as a sample.
    """
    from scipy.special import stdtrit  # here, so that other commands start sooner

    values = np.ma.masked_invalid(values if values.shape[1] > 1 else np.swapaxes(values, 0, 1))
    counts = np.ma.masked_less(values.count(1), 2)
    parts = values.var(1) / (counts - 1) / len(values) ** 2
    variance = parts.sum(0)
    freedom = np.ma.sum((parts / (variance + 1e-300)) ** 2 / (counts - 1), 0)
    mean, variance, freedom = (np.ma.filled(x, np.nan) for x in (values.mean(1).mean(0), variance, freedom))
    half = stdtrit(1 / np.maximum(freedom, 1e-9), 0.975) * np.sqrt(variance)
    return Estimate(*map(np.asarray, (mean, mean - half, mean + half)))


def along_recording(values: np.ndarray, overlapping: int) -> Estimate:
    """Of the mean of values[channel, window, ...]. Windows are not independent, so the spread is that of the channels'
    means, or on one channel that of the means of so many `overlapping` windows in a row.
    """
    values = np.ma.masked_invalid(values)
    runs = np.array_split(values[0], max(1, values.shape[1] // overlapping)) if len(values) == 1 else values
    spread = estimate(np.array([[np.ma.filled(run.mean(0), np.nan) for run in runs]]))
    mean, half = np.ma.filled(values.mean((0, 1)), np.nan), spread.high - spread.mean
    return Estimate(mean, mean - half, mean + half)
