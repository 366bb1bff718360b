"""Means of daily differences, with intervals that allow for related days, and their noise."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

_DAY = pd.Timedelta(days=1)


class Estimate(NamedTuple):
    """A mean, half of its 95 % interval, and how far the commitment's gap alone could move it."""

    mean: float
    half: float
    noise: float = 0.0

    @property
    def is_finding(self) -> bool:
        return bool(abs(self.mean) > self.half and abs(self.mean) > self.noise)

    def __format__(self, digits: str) -> str:
        return f"{self.mean:z,{digits}} ± {self.half:,{digits}}"


def estimate(by_day: pd.Series, again: pd.Series | None = None) -> Estimate:
    """`again` has the same differences on some of those days, from another seed."""
    values = by_day.dropna()
    if len(values) < 2:
        return Estimate(values.mean(), np.nan, np.nan)
    count = independent_days(values)
    half = stats.t.ppf(0.975, count - 1) * values.std() / np.sqrt(count)
    return Estimate(values.mean(), half, 0.0 if again is None else _noise(values, again))


def independent_days(by_day: pd.Series) -> float:
    """How many unrelated days would tell as much, if each day is correlated with the next.

    That is n (1 - r) / (1 + r), with r corrected for its bias in short series (Kendall, Biometrika
    41, 1954). Runs of days that lie apart count as unrelated, so it is at least their number.
    """
    deviation = by_day - by_day.mean()
    products = (deviation * deviation.shift(freq=_DAY)).dropna()
    if products.empty or not deviation.any():
        return len(by_day)
    correlation = products.mean() / (deviation**2).mean()
    correlation = np.clip(correlation + (1 + 3 * correlation) / len(by_day), 0, 1)
    runs = len(by_day) - len(products)
    return max(len(by_day) * (1 - correlation) / (1 + correlation), runs, 2)


def _noise(by_day: pd.Series, again: pd.Series) -> float:
    """Half the 95 % range of the mean over seeds. Two seeds differ by twice one seed's variance."""
    change = (again - by_day).dropna()
    if change.empty:
        return np.nan
    variance = (change**2).mean() / 2
    return stats.t.ppf(0.975, len(change)) * np.sqrt(variance / len(by_day))
