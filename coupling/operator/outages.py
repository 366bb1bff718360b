"""An area's part in finding the outages that overload a branch, its own or a neighbour's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coupling.grid.data import Grid
from coupling.grid.pairs import NO_PAIRS, Pairs
from coupling.labelled import Array, positions
from coupling.model.circulation import Circulation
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
from coupling.tolerances import SOLVER_ACCURACY

#: A new row makes the mechanism start again. So with one come all those above these loadings.
_OWN_RANKS, _OWN_NEAR, _FOREIGN_NEAR = 4, 0.7, 0.95


class Screener:
    """It keeps the rows of its own branches. `grid` has those that it has taken on so far."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._circulation = grid, Circulation(grid)

    def equivalent(self) -> Equivalent:
        first = self.grid.tie_nodes.max(axis=0)[: len(self._circulation.ties)]
        return Equivalent(
            self._circulation.impedance, np.unique(self.grid.pieces[first], return_inverse=True)[1]
        )

    def connect(self, request: Admittance) -> None:
        self._outages = Outages(self.grid, self._circulation, request.values)
        self._ties = request.values.shape[1]
        self._sends = self.grid.from_index >= 0

    def shifts(self, flow_mw: Array) -> Shifts:
        """Screen these flows for the area's own outages."""
        outages, grid = self._outages, self.grid
        self._flow = flow = flow_mw.reshape(grid.period_count, -1)
        self._worst = outages.worst(flow, _OWN_RANKS)
        self._found = grid.pairs | broken(outages, self._worst, grid.typical_mw)
        self._on_ties = np.zeros((len(flow), len(outages.labels), self._ties))
        for some, period, change in outages.changes(flow):
            self._on_ties[period, some] = change[:, flow.shape[1] :]
        self._on_ties *= self._sends[outages.lost[0], None]  # a tie's outage is counted just once
        return Shifts(self._on_ties.min(axis=1, initial=0), self._on_ties.max(axis=1, initial=0))

    def margins(self, request: FindMargins) -> Margins:
        """Of the branches that some shift within the others' ranges would take too far."""
        outages, by_tie = self._outages, self._circulation.by_tie
        limit = outages.limit_mw + SOLVER_ACCURACY * self.grid.typical_mw
        if request.with_near:
            self._found |= outages.beyond(self._worst, _OWN_NEAR)
            limit = limit * np.abs(self._worst.loading[0]).clip(_FOREIGN_NEAR, 1)
        direction = np.vstack([by_tie, -by_tie])
        room = np.hstack([limit - self._flow, limit + self._flow])
        most = request.high @ direction.clip(0).T + request.low @ direction.clip(None, 0).T
        size = np.linalg.norm(direction, axis=1)
        is_at_risk = (most > room).any(axis=(0, 1)) & (size > 1e-9)
        at_risk = np.flatnonzero(is_at_risk & np.tile(self._sends[: len(by_tie)], 2))
        at_risk = (
            at_risk[np.lexsort(direction[at_risk].T)] if len(at_risk) else at_risk
        )  # in no inner order
        self._branch = at_risk % len(by_tie)
        self._size = np.where(at_risk < len(by_tie), 1, -1) * size[at_risk]
        tie = positions(self._circulation.ties, self._branch)
        return Margins(
            direction[at_risk] / size[at_risk, None], room[:, at_risk] / size[at_risk], tie
        )

    def threats(self, request: FindThreats) -> Threats:
        """For each margin and period, the area's outage that goes furthest beyond it."""
        outages, found = self._outages, [np.zeros((2, 0), int)]
        for shifts, room in (
            zip(self._on_ties, request.room, strict=True) if len(outages.labels) else ()
        ):
            push = shifts @ request.direction.T
            margin = np.flatnonzero(push.max(axis=0) > np.maximum(room, 0))
            found.append(np.stack([margin, push[:, margin].argmax(axis=0)]))
        margin, outage = np.unique(np.hstack(found), axis=1)
        on_ties = outages.factors(outage)[..., len(outages.branch) :]
        factor = (on_ties * request.direction[margin]).sum(axis=-1)
        return Threats(
            margin, outages.labels[outage], outages.branch[outages.lost[:, outage]], factor
        )

    def needs(self, threats: Threats) -> Needs:
        """Make rows of the threats to its own margins."""
        outages, branch = self._outages, self._branch[threats.margin]
        watched = outages.branch[branch], threats.outage, outages.limit_mw[branch]
        self._found |= Pairs(*watched, threats.lost, threats.factor * self._size[threats.margin])
        known = np.append(outages.branch, np.array(self.grid.relayed, object))
        return Needs(len(self._found) > len(self.grid.pairs), np.setdiff1d(self._found.lost, known))

    def relay(self, request: Relay) -> Relayed:
        """Take on the rows that were found, and these further entries of the boundary."""
        grid, sent = self.grid, positions(self._outages.branch, request.branches)
        self.grid = replace(grid, pairs=self._found, relayed=(*grid.relayed, *request.branches))
        self._found = NO_PAIRS
        day_ahead = np.nan_to_num(grid.day_ahead_flow_mw).reshape(self._flow.shape)
        return Relayed(day_ahead[:, sent[sent >= 0]], self._flow[:, sent[sent >= 0]])
