"""What an operator needs of its area's market, be that the built-in model or a user's black box.

A schedule here is a private vector that can be averaged with others. So is a set of duals.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.outcome import Outcome
from coupling.operator.offering import Linking, Moves
from coupling.protocol.boundary import entries_by_period
from coupling.protocol.terms import Terms

#: The fields of `Terms` that have one value for each entry of the boundary.
BY_ENTRY = ("price", "target", "penalty", "lower", "upper")


@dataclass(frozen=True)
class Response:
    """A market's optimum on some terms."""

    schedule: Array
    duals: Array
    gap: float = 0.0  # the most by which the true optimum can be cheaper


class PeriodMarket(Protocol):
    """One period's part. Each method takes schedules by (offer, value), or a single one."""

    def boundary(self, x: Array) -> Array: ...

    def cost(self, x: Array) -> Array: ...

    def packed(self, x: Array) -> sparse.csr_array:
        """The schedules in less memory. A blend of packed ones unpacks to the same blend."""

    def unpacked(self, packed: Array) -> Array: ...


class AreaMarket(Protocol):
    """All periods of an area's market. An hour is a market with one period."""

    groups: Array  # by tie: the piece of the area at it, or -1 for a DC link

    @property
    def grid(self) -> Grid: ...

    @property
    def periods(self) -> Sequence[PeriodMarket]: ...

    @property
    def linking(self) -> Linking | None:
        """The rows that join its periods, which a blend of each period's offers could break."""

    def solve(self, terms: Terms) -> Response | None:
        """None if it has no feasible schedule on these terms."""

    def probe(self, terms: Terms, moves: Moves) -> tuple[Response | None, list[Array]]:
        """The response to the terms; and by period, its schedule and those for moved targets."""

    def by_period(self, schedule: Array) -> list[Array]: ...

    def join_periods(self, by_period: list[Array], link_values: Array | None) -> Array: ...

    def boundary(self, schedule: Array) -> Array: ...

    def cost(self, schedule: Array) -> float: ...

    def prices(self, duals: Array) -> tuple[Array, float]:
        """The price at each node, and the first period's price of reserve."""

    def update(self, grid: Grid) -> None:
        """Take the next market on the same network."""

    def outcome(self, schedule: Array, duals: Array) -> Outcome: ...


def area_entries(area: Grid) -> Array:
    """(period, entry): positions in the area's part of the boundary."""
    ties, periods, kept = int(area.is_tie.sum()), area.period_count, area.call_rows
    called = periods * kept.entries * len(kept.signs) if kept else 0
    counts = [ties, ties, len(area.subtotal), called, periods * len(area.relayed)]
    return entries_by_period(counts, periods)


def entry_groups(area: Grid, groups_by_tie: Array) -> Array:
    """As in an `Opening`. The subtotal that it gets of a row shifts with the one it hands on."""
    by_entry, ties, kept = np.full(area_entries(area).size, -1), len(groups_by_tie), area.call_rows
    by_entry[ties : 2 * ties] = groups_by_tie
    if kept and len(kept.signs) == 2:
        rows = np.arange(area.period_count * kept.entries).repeat(2)
        by_entry[2 * ties + len(area.subtotal) :][: len(rows)] = len(area.node) + rows
    return by_entry


def objective_on(terms: Terms, boundary: Array, cost: float) -> float:
    """The objective of `Terms` at an answer."""
    penalty = np.sum(terms.penalty * (boundary - terms.target) ** 2) / 2
    tolls = terms.toll @ np.abs(boundary[: len(terms.toll)] - terms.toll_free_mw)
    return float(terms.cost_weight * cost - np.sum(terms.price * boundary) + penalty + tolls)
