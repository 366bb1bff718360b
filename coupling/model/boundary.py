"""What the areas share: their ties, and the list of quantities on which they must agree."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, positions


@dataclass(frozen=True)
class Ties:
    """What is public about the branches between areas."""

    areas: Array
    labels: Array
    ends: Array  # (2, tie): the positions in `areas` of the from-side and of the to-side
    susceptance: Array  # MW/rad; 0 for a DC link, and infinite for a branch with no reactance
    shift_rad: Array
    shares: Array  # (2, tie): MW drawn at the from-end, and delivered at the to-end, per MW of flow
    min_flow_mw: Array
    max_flow_mw: Array
    angle_scale: float  # MW/rad: the median susceptance, which turns border angles into MW

    def of(self, area: int) -> tuple[Array, Array]:
        """An area's ties, and its side of each: 0 at the from-end and 1 at the to-end."""
        return _own(self.ends, area)

    def boundary(self, flow_mw: Array, end_angles_rad: Array) -> Array:
        """(2, tie): each tie's flow, and the mean of its end angles in MW."""
        mean = end_angles_rad.mean(axis=0) * self.angle_scale
        return np.stack([flow_mw, np.where(self.susceptance != 0, mean, 0.0)])

    def end_angles_rad(self, boundary: Array) -> Array:
        """(2, tie): the angles at the from-end and to-end that a boundary stands for."""
        ac = self.susceptance != 0
        across = np.where(ac, boundary[0] / np.where(ac, self.susceptance, 1) + self.shift_rad, 0)
        return boundary[1] / self.angle_scale + np.outer([0.5, -0.5], across)

    def mw_per_rad(self) -> Array:
        """What an error of angle on each tie amounts to. No reactance counts as a typical one."""
        return np.where(np.isinf(self.susceptance), self.angle_scale, self.susceptance)

    def range_mw(self, reach_mw: float) -> tuple[Array, Array]:
        """The middle of each tie's range, and half its width. A one-sided range gets this reach."""
        low, high = self.min_flow_mw, self.max_flow_mw
        unlimited = np.isinf(low) & np.isinf(high)
        low = np.where(unlimited, 0.0, np.where(np.isinf(low), high - 2 * reach_mw, low))
        high = np.where(unlimited, 0.0, np.where(np.isinf(high), low + 2 * reach_mw, high))
        return (low + high) / 2, np.where(unlimited, np.inf, (high - low) / 2)


@dataclass(frozen=True)
class Boundary:
    """The quantities that two areas each hold a copy of. It is all that a mechanism knows.

    The entries, all in MW, are each tie's flow, each tie's border angle, and then each subtotal:
    one area's part of an interface whose limit another area keeps. A price is paid to an entry's
    from-side, which for a subtotal is the area that has the part. Last come any inner flows that
    an area relays to another, for that one's rows of security.
    """

    ties: Ties
    labels: Array
    ends: Array  # (2, entry), as for the ties
    lower: Array
    upper: Array
    is_angle: Array
    by_period: Array  # (period, entry): the positions of each period's own
    duration_h: Array
    relayed: Array  # (period, flow): likewise

    def of(self, area: int) -> tuple[Array, Array]:
        """An area's entries, and its side of each."""
        return _own(self.ends, area)

    def with_flows(self, labels: Array, ends: Array) -> Boundary:
        """With these further flows, relayed in each period."""
        first, (count, size) = len(self.labels) - self.relayed.size, self.by_period.shape

        def widened(old: Array, new: Any) -> Array:
            return self.widened(old, np.broadcast_to(new, (count, len(labels))))

        relayed = first + np.arange(self.relayed.size + count * len(labels)).reshape(count, -1)
        return replace(
            self,
            labels=widened(self.labels, "the flow of " + labels),
            ends=np.stack(list(map(widened, self.ends, ends))),
            lower=widened(self.lower, -np.inf),
            upper=widened(self.upper, np.inf),
            is_angle=widened(self.is_angle, False),
            by_period=np.hstack([self.by_period[:, : size - self.relayed.shape[1]], relayed]),
            relayed=relayed,
        )

    def widened(self, values: Array, new: Array) -> Array:
        """Values by entry, with those of further relayed flows by (period, flow)."""
        kept = values[: len(values) - self.relayed.size]
        return np.append(kept, np.hstack([values[self.relayed], new]))

    def by_tie(self, values: Array) -> Array:
        """(..., 2, tie): the flows and the angles among values by entry."""
        count = len(self.ties.labels)
        return values[..., : 2 * count].reshape(*values.shape[:-1], 2, count)


def _own(ends: Array, area: int) -> tuple[Array, Array]:
    own = np.flatnonzero((ends == area).any(axis=0))
    return own, (ends[1, own] == area).astype(int)


def ties_of(grid: Grid) -> Ties:
    tie = grid.is_tie
    return Ties(
        areas=grid.operators,
        labels=grid.branch[tie],
        ends=grid.operator_of[grid.in_area[grid.tie_nodes]],
        susceptance=grid.susceptance[tie],
        shift_rad=grid.shift_rad[tie],
        shares=np.stack([grid.from_share[tie], grid.to_share[tie]]),
        min_flow_mw=grid.min_flow_mw[tie],
        max_flow_mw=grid.max_flow_mw[tie],
        angle_scale=grid.angle_scale,
    )


def boundary_of(grid: Grid) -> Boundary:
    ties = ties_of(grid)
    count, subtotals = len(ties.labels), len(grid.subtotal)
    free = np.append(np.where(ties.susceptance != 0, np.inf, 0.0), np.full(subtotals, np.inf))
    sides = grid.subtotal_area, grid.subtotal_keeper
    holders = [grid.operator_of[positions(grid.area, side)] for side in sides]
    kinds = "the flow of " + ties.labels, "the angle of " + ties.labels, grid.subtotal
    return Boundary(
        ties=ties,
        labels=np.concatenate(kinds),
        ends=np.hstack([ties.ends, ties.ends, holders]),
        lower=np.append(ties.min_flow_mw, -free),
        upper=np.append(ties.max_flow_mw, free),
        is_angle=np.repeat([False, True, False], [count, count, subtotals]),
        by_period=entries_by_period(grid),
        duration_h=grid.duration_h,
        relayed=np.zeros((grid.period_count, 0), int),
    )


def entries_by_period(grid: Grid) -> Array:
    """(period, entry): positions in the boundary of a whole grid, or of an area."""
    ties, periods = int(grid.is_tie.sum()), grid.period_count
    *ends, size = np.cumsum([ties, ties, len(grid.subtotal), periods * len(grid.relayed)])
    kinds = np.split(np.arange(size), ends)
    return np.hstack([own.reshape(periods, len(own) // periods) for own in kinds])


def day_ahead_boundary(grid: Grid) -> Array:
    """The value of each entry of the `Boundary` in the day-ahead schedule."""
    flow = grid.day_ahead_flow_mw
    on_ties = ties_of(grid).boundary(flow[grid.is_tie], grid.day_ahead_angle_rad[grid.tie_nodes])
    own = grid.subtotal_interface[:, None] == grid.member_interface
    own &= grid.subtotal_area[:, None] == grid.member_area
    return np.append(
        on_ties, own @ (grid.member_sign * flow[positions(grid.branch, grid.member_branch)])
    )
