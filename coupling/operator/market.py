"""What an operator needs of its area's market, be that the built-in model or a user's black box.

A schedule here is a private vector that can be averaged with others. So is a set of duals.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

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


class Bidding(Protocol):
    """What it takes to quote and to make offers. An hour is a market with one period."""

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


class AreaMarket(Bidding, Protocol):
    """All periods of an area's market."""

    def update(self, grid: Grid) -> None:
        """Take the next market on the same network."""

    def outcome(self, schedule: Array, duals: Array) -> Outcome: ...


class Layout(NamedTuple):
    """An area's part of the boundary."""

    entries: Array  # (period, entry): their positions
    groups: Array  # by entry, as in an `Opening`

    @staticmethod
    def of(area: Grid, groups_by_tie: Array) -> Layout:
        return Layout(area_entries(area), _entry_groups(area, groups_by_tie))


def area_entries(area: Grid) -> Array:
    """(period, entry): positions in the area's part of the boundary."""
    ties, periods = int(area.is_tie.sum()), area.period_count
    plain = [ties, ties, len(area.subtotal)]
    called = sum(plain) * _slot_count(area)
    return entries_by_period([*plain, called, periods * len(area.relayed)], periods)


def _entry_groups(area: Grid, groups: Array) -> Array:
    """Each call's angles shift by themselves."""
    entries = area_entries(area)
    by_entry = np.full(entries.size, -1)
    by_entry[len(groups) : 2 * len(groups)] = groups
    plain = entries[:, : (2 * len(groups) + len(area.subtotal)) // len(entries)]
    for slot in range(1, 1 + _slot_count(area)):
        copies = entries[:, slot * plain.shape[1] :][:, : plain.shape[1]]
        by_entry[copies] = np.where(
            by_entry[plain] < 0, -1, by_entry[plain] + slot * len(area.node)
        )
    return by_entry


def _slot_count(area: Grid) -> int:
    return area.calls.slots.shape[1] if area.holds_options else 0


def objective_on(terms: Terms, boundary: Array, cost: float) -> float:
    """The objective of `Terms` at an answer."""
    penalty = np.sum(terms.penalty * (boundary - terms.target) ** 2) / 2
    tolls = terms.toll @ np.abs(boundary[: len(terms.toll)] - terms.toll_free_mw)
    return float(terms.cost_weight * cost - np.sum(terms.price * boundary) + penalty + tolls)
