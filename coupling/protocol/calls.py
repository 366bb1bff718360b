"""The calls that a schedule must be able to answer, from the MW that each area needs.

There is a call for each area alone and one for all together, first upward and then downward. With
u the needs of a call's own areas in its direction (and 0 for the others), and R the correlations,

    an area's error  =  its need  x  (R u) / sqrt(u' R u).

For normal errors of covariance S, that is z S c / sqrt(c' S c), where c has a 1 for each of the
call's areas. It is the likeliest error among those whose total is at the quantile z.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from coupling.labelled import Array
from coupling.protocol.fields import flags, integers, numbers, texts

#: The kinds of *limit* that an answer to a call must keep. The first two are equations: an island's
#: balance, and an area's export if it trades no options. The others are one side of the limit of a
#: branch or an interface, and of a branch after an outage.
BALANCE, EXPORT, FLOW, OUTAGE = range(4)


def call_labels(areas: Sequence[Any] | Array) -> Array:
    whose = [f"area {name}" for name in areas] + ["all areas"] * (len(areas) > 1)
    return np.array([f"{group} {way}" for way in ("up", "down") for group in whose], object)


@dataclass(frozen=True)
class Calls:
    """The calls of all areas, or one area's part in them. A *case* is one call in one period."""

    labels: Annotated[Array, texts("call")]
    error_mw: Annotated[Array, numbers("call period _")]  # by area; upward is more demand
    size_mw: Annotated[Array, numbers("period")]  # of the largest call

    @staticmethod
    def for_needs(names: Sequence[Any] | Array, need_mw: Array, correlation: float) -> Calls:
        """`need_mw` is by (up or down, period, area)."""
        areas = need_mw.shape[-1]
        groups = np.vstack([np.eye(areas), np.ones((int(areas > 1), areas))])
        correlations = np.where(np.eye(areas, dtype=bool), 1.0, correlation)
        own_needs = groups[:, None] * need_mw[:, None]  # (direction, group, period, area)
        weighted = own_needs @ correlations
        total = np.sqrt((weighted * own_needs).sum(axis=-1, keepdims=True).clip(0))
        share = np.divide(weighted, total, out=0 * weighted, where=total > 0)
        share[1] *= -1
        error_mw = share * np.where(share > 0, need_mw[0], need_mw[1])
        error_mw = error_mw.reshape(-1, *need_mw.shape[1:])
        return Calls(call_labels(names), error_mw, np.abs(error_mw).sum(axis=-1).max(axis=0))

    @property
    def is_real(self) -> Array:
        """(call, period): whether it has any error."""
        return np.asarray(self.error_mw.any(axis=-1))

    def in_period(self, period: int) -> Calls:
        return Calls(self.labels, self.error_mw[:, [period]], self.size_mw[[period]])

    def of_area(self, area: int) -> Calls:
        return replace(self, error_mw=self.error_mw[..., [area]])


@dataclass(frozen=True)
class Rows:
    """The rows by which a market keeps its calls. Each is a weighted sum of limits, in one case.

    A *cut* asks only that some moves could keep it, whatever they do to other rows. The rows of a
    case that *has moves* must all be kept by the same moves.
    """

    call: Annotated[Array, integers("row")]
    period: Annotated[Array, integers("row")]
    has_moves: Annotated[Array, flags("row")]
    failures: Annotated[Array, integers("row")]  # of its case, until it got this row
    weights: Annotated[Array, numbers("row limit")]

    def __len__(self) -> int:
        return len(self.call)

    def __getitem__(self, rows: Array | slice) -> Rows:
        return Rows(*(values[rows] for values in vars(self).values()))

    def __add__(self, other: Rows) -> Rows:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Rows(*map(np.concatenate, pairs))

    def are_of(self, call: Array, period: Array) -> Array:
        """(case, row)"""
        return np.asarray((call[:, None] == self.call) & (period[:, None] == self.period))

    def over(self, limits: int) -> Rows:
        """With no weight on the limits that have been found since."""
        further = limits - self.weights.shape[1]
        return replace(self, weights=np.pad(self.weights, [(0, 0), (0, further)]))

    @staticmethod
    def first(calls: Calls, kinds: Array, trade: bool) -> Rows:
        """Cuts that ask for enough room, up and down: of all areas, or without trade of each."""
        if trade:
            weights, totals = 1.0 * (kinds == BALANCE)[None], calls.error_mw.sum(-1, keepdims=True)
        else:
            weights, totals = np.eye(len(kinds))[kinds == EXPORT], calls.error_mw
        call = np.stack([totals.argmax(axis=0), totals.argmin(axis=0)], axis=1)
        period, way, group = np.indices(call.shape).reshape(3, -1)
        signed = (1 - 2 * way[:, None]) * weights[group]
        rows = Rows(call.ravel(), period, np.zeros(call.size, bool), 0 * period, signed)
        return rows[calls.is_real[rows.call, period]]


def places_in_periods(period: Array, key: Array | None = None) -> Array:
    """Number some rows from 0 in each period. Those with the same key there share their number."""
    key = np.arange(len(period)) if key is None else key
    distinct, place = np.unique([period, key], axis=1, return_inverse=True)
    return place - np.searchsorted(distinct[0], period)


@dataclass(frozen=True)
class Called:
    """What the calls' answers do to the ties. The arrays are by (call, tie of any period)."""

    calls: Calls
    flow_mw: Array
    border_angle: Array  # times `angle_scale`
    angle_price: Array  # of that, as paid to the from-side
