"""Models of forecast error, and the reserve that each asks of an area.

Every model turns the chance constraint (7) into one number of MW, so the market stays convex:

    Pr(demand <= supply - exports) >= 1 - risk
    becomes  supply - exports >= mean demand + reserve.

With sigma the standard deviation of the area's total error, the reserve is

    Gaussian          z(1 - risk) * sigma, where z is the standard normal quantile;
    DistributionFree  sqrt((1 - risk) / risk) * sigma, by Cantelli's inequality;
    Empirical         an order statistic of the past total errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from coupling.checks import check_count
from coupling.errors import InputError, shown
from coupling.labelled import LARGEST, Array, area_key


@dataclass(frozen=True)
class Errors:
    """An area's errors of net demand, in MW by node.

    `rows` are past samples, or else patterns that are each weighted by an independent standard
    variable. `independent` is the standard deviation of a further error at each node alone.
    """

    rows: Array
    independent: Array
    are_samples: bool = False

    def contributions(self) -> Array:
        """Each node's covariance with the area's total; they add up to the total's variance."""
        return self.covariance_with_total(self.rows) + self.independent**2

    def covariance_with_total(self, rows: Array) -> Array:
        """Of other errors, which have the same samples or patterns as their rows."""
        total = self.rows.sum(axis=1)
        if self.are_samples:
            total = (total - total.mean()) / max(len(total) - 1, 1)
        return total @ rows

    def downward(self) -> Errors:
        """With their signs turned, so that a reserve for them is one against too little demand."""
        return replace(self, rows=-self.rows)

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """(count, node): samples drawn again with replacement, or else Gaussian errors."""
        if self.are_samples:
            return self.rows[random.integers(len(self.rows), size=count)]
        common = random.standard_normal((count, len(self.rows))) @ self.rows
        return common + random.standard_normal(common.shape) * self.independent


class Situation(NamedTuple):
    """What decides which past errors are like the coming one."""

    lead_h: float
    level_mw: float  # the net demand that is forecast for the table's columns


class Uncertainty:
    """How an area describes its forecast errors."""

    name: ClassVar[str]

    def table(self) -> tuple[list[str], Array] | None:
        """The user's labels with rows as in `Errors`, or None if `cv` and `correlation` apply."""
        raise NotImplementedError

    def reserve_mw(self, errors: Errors, risk: float) -> float:
        raise NotImplementedError

    @property
    def has_classes(self) -> bool:
        """Whether only some rows of the table count in each period."""
        return False

    def classes(self, weights: Array, situation: Situation) -> tuple[Array, int]:
        """The class of each row of the table, and that whose rows count now.

        `weights` is by column: what a MW of it adds to the area's net demand.
        """
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _Moments(Uncertainty):
    covariance: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        patterns = None
        if self.covariance is not None:
            labels, values = checked_frame(self.covariance, "covariance")
            index = [area_key(label) for label in self.covariance.index]
            if sorted(index) != sorted(labels):
                raise InputError("covariance must have the same labels on its rows and columns.")
            patterns = labels, factor(values[pd.Index(index).get_indexer(labels)], "covariance")
        object.__setattr__(self, "_table", patterns)

    def table(self) -> tuple[list[str], Array] | None:
        return vars(self)["_table"]

    def reserve_mw(self, errors: Errors, risk: float) -> float:
        return self._safety_factor(risk) * math.sqrt(max(errors.contributions().sum(), 0.0))

    def _safety_factor(self, risk: float) -> float:
        raise NotImplementedError


class Gaussian(_Moments):
    """Normal errors, as in the paper: the reserve is z(1 - risk) standard deviations.

    `covariance`, in MW^2, replaces `cv`, `correlation` and `sigma_mw`. Its labels are elements
    (`"load:3"`, `"sgen:0"`), bus indices, or areas (`"area:A"`).
    """

    name = "gaussian"

    def _safety_factor(self, risk: float) -> float:
        return abs(float(special.ndtri(risk)))


class DistributionFree(_Moments):
    """Any errors of this variance: sqrt((1 - risk) / risk) standard deviations (Cantelli's bound).

    `covariance` is as for `Gaussian`.
    """

    name = "distribution-free"

    def _safety_factor(self, risk: float) -> float:
        return math.sqrt((1 - risk) / risk)


@dataclass(frozen=True, eq=False)
class Empirical(Uncertainty):
    """Past forecast errors, actual less forecast in MW, with one row for each observation.

    The columns are labelled as for `Gaussian`. The reserve is the smallest observed total that is
    at least the true (1 - risk) quantile with probability `confidence`, for independent rows.

    Errors grow with the lead time, and depend on the forecast. Given either, each period uses only
    the rows that are like it.

    Args:
        lead_h: For each row, the hours from its forecast's issue to its period. A period uses the
            rows of the shortest lead that is no shorter than its own, or else of the longest.
        forecasts: A table like `errors`, with what was forecast in MW. An area's rows of one lead
            are sorted by their total into groups of equal size, and a period uses its own group.
        levels: How many such groups there are.
    """

    errors: pd.DataFrame
    confidence: float = 0.95
    lead_h: Any = field(default=None, kw_only=True)
    forecasts: pd.DataFrame | None = field(default=None, kw_only=True)
    levels: int = field(default=3, kw_only=True)
    name: ClassVar[str] = "empirical"

    def __post_init__(self) -> None:
        object.__setattr__(self, "_table", checked_frame(self.errors, "errors"))
        if not (isinstance(self.confidence, float) and 0 < self.confidence < 1):
            raise InputError(f"confidence must lie between 0 and 1; got {shown(self.confidence)}.")
        check_count("levels", self.levels)
        object.__setattr__(self, "_conditions", (self._checked_leads(), self._checked_forecasts()))

    def _checked_leads(self) -> Array:
        if self.lead_h is None:
            return np.zeros(len(self.errors))
        lead_h = pd.to_numeric(pd.Series(np.ravel(self.lead_h)), errors="coerce").to_numpy(float)
        if len(lead_h) != len(self.errors) or not (lead_h >= 0).all():
            raise InputError("lead_h must have a number of hours, from 0, for each row of errors.")
        return lead_h

    def _checked_forecasts(self) -> Array:
        labels, errors = self.table()
        if self.forecasts is None:
            return 0 * errors
        columns, values = checked_frame(self.forecasts, "forecasts")
        if sorted(columns) != sorted(labels) or len(values) != len(errors):
            raise InputError("forecasts must have the same columns as errors, and as many rows.")
        return values[:, pd.Index(columns).get_indexer(labels)]

    @property
    def has_classes(self) -> bool:
        return self.lead_h is not None or self.forecasts is not None

    @property
    def conditions(self) -> tuple[Array, Array]:
        """The lead of each row, and its forecasts."""
        return vars(self)["_conditions"]

    def classes(self, weights: Array, situation: Situation) -> tuple[Array, int]:
        lead_h, forecasts = self.conditions
        leads, of_row = np.unique(lead_h, return_inverse=True)
        lead = min(int(np.searchsorted(leads, situation.lead_h - 1e-6)), len(leads) - 1)
        level_mw, by_row, edges = forecasts @ weights, self.levels * of_row, []
        for k in range(len(leads)):
            past_mw = level_mw[of_row == k]
            edges.append(
                np.quantile(past_mw, np.arange(1, self.levels) / self.levels, method="lower")
            )
            edges[k] = np.unique(edges[k][edges[k] < past_mw.max()])  # so that no group is empty
            by_row[of_row == k] += np.searchsorted(edges[k], past_mw)
        return by_row, self.levels * lead + int(np.searchsorted(edges[lead], situation.level_mw))

    def table(self) -> tuple[list[str], Array]:
        return vars(self)["_table"]

    def reserve_mw(self, errors: Errors, risk: float) -> float:
        totals = np.sort(errors.rows.sum(axis=1))
        covers = special.bdtr(np.arange(len(totals)), len(totals), 1 - risk) >= self.confidence
        if not covers.any():
            needed = math.ceil(math.log(1 - self.confidence) / math.log(1 - risk))
            raise InputError(
                f"{len(totals)} samples are too few for risk {risk:g} at confidence "
                f"{self.confidence:g}. Give at least {needed}"
                f"{' for each lead and level' * self.has_classes}, or lower the confidence."
            )
        return max(float(totals[covers.argmax()]), 0.0)


def checked_frame(frame: Any, name: str) -> tuple[list[str], Array]:
    """The column labels and a copy of the numbers of a user's table."""
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise InputError(
            f"{name} must be a pandas DataFrame with data, labelled by element ('load:3'), "
            "bus index or area ('area:A')."
        )
    labels = [area_key(label) for label in frame.columns]
    if len(set(labels)) < len(labels):
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"{name} has the column {repeated!r} twice. Keep one.")
    values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float, True, np.nan)
    if (is_unusable := ~(np.abs(values) <= LARGEST ** (2 if name == "covariance" else 1))).any():
        row, column = np.argwhere(is_unusable)[0]
        raise InputError(
            f"{name} has no usable number in row {frame.index[row]}, column {labels[column]}. "
            "Fill it in, or drop the row."
        )
    return labels, values


def factor(covariance: Array, name: str) -> Array:
    """Rows F with F'F = covariance."""
    size = np.abs(covariance).max()
    if np.abs(covariance - covariance.T).max() > 1e-9 * size:
        raise InputError(f"{name} is not symmetric. Give a covariance matrix.")
    variance, direction = np.linalg.eigh(covariance)
    if variance[0] < -1e-8 * variance[-1]:
        raise InputError(
            f"{name} is not positive semidefinite (an eigenvalue is {variance[0]:.3g}). "
            "Give a valid covariance matrix."
        )
    kept = variance > 1e-14 * size
    return (direction[:, kept] * np.sqrt(variance[kept])).T
