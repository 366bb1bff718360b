"""What an operator keeps of a market. It is no message: only the area's own user gets it."""

from __future__ import annotations

from dataclasses import dataclass

from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.outcome import Outcome
from coupling.operator.bidding import History


@dataclass(frozen=True)
class AreaResult:
    outcome: Outcome
    history: History
    boundary: Array  # by the area's own entries
    relayed: tuple[str, ...] = ()  # the flows with which that boundary ends, in each period
    worst: tuple[Array, Array] | None = None  # as `Screener.worst` gives it

    def subtotal_mw(self, grid: Grid) -> Array:
        first = 2 * grid.is_tie.sum()
        return self.boundary[first : first + len(grid.subtotal)]

    def foreign_flows(self, grid: Grid) -> tuple[list[str], Array]:
        """The other areas' branches in its rows of security, and their MW by (period, branch)."""
        count, own_branches = grid.period_count, set(grid.plain_branch)
        first = len(self.boundary) - count * len(self.relayed)
        kept = [k for k, label in enumerate(self.relayed) if label not in own_branches]
        return [self.relayed[k] for k in kept], self.boundary[first:].reshape(count, -1)[:, kept]
