"""An area's part in finding the outages that overload a branch, its own or a neighbour's.

Another area's outage reaches this one only as a shift of the flows on its ties. A branch is then
overloaded if direction @ shift > room, and that inequality is called a *margin*. An outage that
breaks a margin is a *threat*. `coordinator/outages.py` has the steps of a screening.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from coupling.grid.data import Grid
from coupling.grid.labels import named_abroad, without_area
from coupling.grid.pairs import NO_PAIRS, Pairs
from coupling.labelled import Array, positions
from coupling.model.circulation import circulation_of
from coupling.model.outages import Outages
from coupling.model.security import broken
from coupling.protocol.outages import (
    Admittance,
    Equivalent,
    FindMargins,
    FindThreats,
    Margins,
    Needs,
    Relay,
    Relayed,
    Shifts,
    Threats,
)
from coupling.tolerances import ROUNDING, SOLVER_ACCURACY

# A new row makes the mechanism start again, so rows that are nearly broken are added with it.
_WORST_OUTAGES = 4  # of the area's outages, how many are kept for each branch
_NEAR_LOADING = 0.7  # after one of the area's outages
_NEAR_FOREIGN_LOADING = 0.95  # after another area's


class Screener:
    """It finds the rows of security of the area's branches. `grid` has those taken on so far."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._circulation = grid, circulation_of(grid)

    def equivalent(self) -> Equivalent:
        inner_ends = self.grid.tie_nodes.max(axis=0)[: len(self._circulation.ties)]
        return Equivalent(
            self._circulation.impedance,
            np.unique(self.grid.pieces[inner_ends], return_inverse=True)[1],
        )

    def connect(self, request: Admittance) -> None:
        self._outages = Outages(self.grid, request.values)
        self._tie_count = request.values.shape[1]
        self._has_from_end = self.grid.from_index >= 0

    def of_calls(self, period: Array) -> Screener:
        """One for the flows of cases in these periods, which knows of no rows yet."""
        screener = copy.copy(self)
        screener.grid = replace(self.grid, pairs=NO_PAIRS)
        screener._outages = self._outages.in_periods(period)
        return screener

    def shifts(self, flow_mw: Array) -> Shifts:
        """Screen these flows for the area's own outages."""
        outages, grid = self._outages, self.grid
        self._flow = flow = flow_mw.reshape(outages.limit_mw.shape)
        self._worst = outages.worst(flow, _WORST_OUTAGES)
        self.pairs = grid.pairs | broken(outages, self._worst, grid.typical_mw)
        # (period, outage, tie of the whole grid)
        self._tie_shifts = np.zeros((len(flow), len(outages.labels), self._tie_count))
        for batch, period, change in outages.changes(flow):
            self._tie_shifts[period, batch] = change[:, flow.shape[1] :]
        # A tie's outage is counted just once, by its from-side.
        self._tie_shifts *= self._has_from_end[outages.lost[0], None]
        return Shifts(
            self._tie_shifts.min(axis=1, initial=0), self._tie_shifts.max(axis=1, initial=0)
        )

    def margins(self, request: FindMargins) -> Margins:
        """The margins that some shift within the other areas' ranges would break."""
        outages, by_tie = self._outages, self._circulation.by_tie
        limit = outages.limit_mw + SOLVER_ACCURACY * self.grid.typical_mw
        if request.with_near:
            self.pairs |= outages.beyond(self._worst, _NEAR_LOADING)
            limit = limit * np.abs(self._worst.loading[0]).clip(_NEAR_FOREIGN_LOADING, 1)
        direction = np.vstack([by_tie, -by_tie])  # (margin, tie): each branch, both ways
        room = np.hstack([limit - self._flow, limit + self._flow])  # (period, margin)
        worst_push = request.high @ direction.clip(0).T + request.low @ direction.clip(None, 0).T
        reach_mw = np.hstack([self._flow, -self._flow]) + worst_push.max(axis=0, initial=0)
        self._most_foreign_mw = np.maximum(*np.hsplit(reach_mw, 2))  # (period, branch)
        length = np.linalg.norm(direction, axis=1)
        is_at_risk = (worst_push > room).any(axis=(0, 1)) & (length > 1e-9)
        at_risk = np.flatnonzero(is_at_risk & np.tile(self._has_from_end[: len(by_tie)], 2))
        if len(at_risk):  # sort them, so that their order reveals nothing of the branches'
            at_risk = at_risk[np.lexsort(direction[at_risk].T)]
        self._margin_branch = at_risk % len(by_tie)
        self._margin_scale = np.where(at_risk < len(by_tie), 1, -1) * length[at_risk]
        tie = positions(self._circulation.ties, self._margin_branch)
        return Margins(
            direction[at_risk] / length[at_risk, None], room[:, at_risk] / length[at_risk], tie
        )

    def worst(self) -> tuple[Array, Array]:
        """By branch, in the last screening: its highest loading after an outage, and that outage.

        They are NaN and "" where another area's outage may be worse than any of its own.
        """
        loading, outages = np.abs(self._worst.loading[0]), self._outages
        is_known = loading + ROUNDING >= self._most_foreign_mw / outages.limit_mw
        labels = np.append(outages.labels, "")[np.where(is_known, self._worst.outage[0], -1)]
        return np.where(is_known, loading, np.nan).ravel(), labels.ravel()

    def threats(self, request: FindThreats) -> Threats:
        """For each margin and period, the area's outage that goes furthest beyond it."""
        outages, threats = self._outages, [np.zeros((2, 0), int)]
        if len(outages.labels):
            for shifts, room in zip(self._tie_shifts, request.room, strict=True):
                push = shifts @ request.direction.T  # (outage, margin)
                margin = np.flatnonzero(push.max(axis=0) > np.maximum(room, 0))
                threats.append(np.stack([margin, push[:, margin].argmax(axis=0)]))
        margin, outage = np.unique(np.hstack(threats), axis=1)
        on_ties = outages.factors(outage)[..., len(outages.branch) :]
        factor = (on_ties * request.direction[margin]).sum(axis=-1)
        labels = outages.labels[outage], outages.branch[outages.lost[:, outage]]
        named_outage, lost = (named_abroad(self.grid, label) for label in labels)
        return Threats(margin, named_outage, lost, factor)

    def needs(self, threats: Threats) -> Needs:
        """Make rows of the threats to its own margins."""
        outages, branch = self._outages, self._margin_branch[threats.margin]
        watched = outages.branch[branch], threats.outage, np.ones(len(branch))
        self.pairs |= Pairs(
            *watched, threats.lost, threats.factor * self._margin_scale[threats.margin]
        )
        known_flows = np.append(outages.branch, np.array(self.grid.relayed, object))
        # The order shapes the boundary, so it must not depend on which labels have a prefix.
        needed = sorted(np.setdiff1d(self.pairs.lost, known_flows), key=without_area)
        return Needs(len(self.pairs) > len(self.grid.pairs), np.array(needed, object))

    def relay(self, request: Relay) -> Relayed:
        """Take on the rows that were found, and these further entries of the boundary."""
        grid, branches = self.grid, self._outages.branch
        sent = positions(named_abroad(grid, branches), request.branches)
        relayed = np.where(sent >= 0, np.append(branches, "")[sent], request.branches)
        self.grid = replace(grid, pairs=self.pairs, relayed=(*grid.relayed, *relayed))
        self.pairs = NO_PAIRS
        day_ahead = np.nan_to_num(grid.day_ahead_flow_mw).reshape(self._flow.shape)
        return Relayed(day_ahead[:, sent[sent >= 0]], self._flow[:, sent[sent >= 0]])
