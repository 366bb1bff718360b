"""One grid's part in the limits of a trial: it names its own, and finds its factors for all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coupling.grid.call_rows import Limits
from coupling.grid.data import Grid
from coupling.grid.labels import named_abroad
from coupling.grid.pairs import Pairs
from coupling.grid.periods import period_rows
from coupling.labelled import Array, positions
from coupling.model.call_limits import (
    balances,
    blank_limits,
    flow_limits,
    flow_weights,
    outage_limits,
    pieces_at_ties,
    put_link_gains,
)
from coupling.model.calls import own_links
from coupling.model.circulation import circulation_of
from coupling.protocol.calls import FLOW
from coupling.protocol.trials import (
    AskAngles,
    ByTie,
    Factored,
    NewLimits,
    SetFactors,
    SetLinkPrices,
    Watch,
)
from coupling.tolerances import ROUNDING

_WORST = 30  # limits of each case that object at once


class Watcher:
    """It serves all markets on one network. `known` are the limits of an earlier central trial."""

    def __init__(self, grid: Grid, known: Limits | None = None) -> None:
        self._grid, self.circulation = grid, circulation_of(grid)
        self.limits = self._waiting = blank_limits(grid, [], FLOW)
        self._foreign: list[tuple[int, str, float]] = []  # as in `NewLimits`
        at_ties, piece = pieces_at_ties(grid), grid.pieces[period_rows(grid, "node")[0]]
        #: (piece, node), for the pieces that have an AC tie
        self.in_piece = 1.0 * (piece == np.unique(at_ties[at_ties >= 0])[:, None])
        self._subtotals = subtotals = period_rows(grid, "subtotal")[0]
        self._interface_of = positions(grid.interface, grid.subtotal_interface[subtotals])
        self._is_shared = np.zeros(self.limits.interface_dual.shape[1], bool)
        self._is_shared[self._interface_of[~np.isnan(grid.subtotal_sign[subtotals])]] = True
        self._wait_with(known or balances(grid))
        self._wait_with_shared_interfaces()

    def _wait_with(self, limits: Limits) -> Array:
        """Gives each one's number among those that wait, or -1 if it is known."""
        is_new = ~np.isin(limits.name, np.append(self.limits.name, self._waiting.name))
        number = np.where(is_new, len(self._waiting) + np.cumsum(is_new) - 1, -1)
        self._waiting += limits[is_new]
        return number

    def _wait_with_shared_interfaces(self) -> None:
        """No one area can see whether such a limit is broken, so it is known from the start."""
        grid, subtotals = self._grid, self._subtotals
        is_sent_here = grid.subtotal_sign[subtotals] > 0
        is_limited = np.isfinite(grid.interface_limits_mw).reshape(2, grid.period_count, -1)
        is_kept = np.isin(np.arange(len(self._is_shared)), self._interface_of[is_sent_here])
        side, interface = np.nonzero(is_limited.any(axis=1) & is_kept)
        numbers = self._wait_with(flow_limits(grid, "interface", interface, 1 - 2 * side))
        for number, kept, sign in zip(numbers, interface, 1.0 - 2 * side, strict=True):
            labels = grid.subtotal[subtotals[self._interface_of == kept]]
            self._foreign += [(number, label, sign) for label in labels]

    def object_to_flows(self, grid: Grid, period: Array, flow_mw: Array) -> None:
        """`flow_mw` is by (case, branch). A tie's limit is that of the area at its from-end."""
        branches, interfaces = (period_rows(grid, dim) for dim in ("branch", "interface"))
        is_own = (grid.from_index >= 0) & (grid.susceptance != 0)
        interface_mw = flow_mw @ grid.interface_matrix[: interfaces.shape[1], : branches.shape[1]].T
        for dim, mw, (lower, upper), counts in (
            (
                "branch",
                flow_mw,
                grid.flow_limits_in_calls[:, branches[period]],
                is_own[branches[0]],
            ),
            (
                "interface",
                interface_mw,
                grid.interface_limits_mw[:, interfaces[period]],
                ~self._is_shared,
            ),
        ):
            excess_mw = np.where(np.tile(counts, 2), np.hstack([lower - mw, mw - upper]), 0.0)
            candidates = np.flatnonzero((excess_mw > grid.rounding_mw / 2).any(axis=0))
            side, element = np.divmod(candidates, max(len(counts), 1))
            limits = flow_limits(grid, dim, element, 1 - 2 * side)
            excess_mw = excess_mw[:, candidates] * ~np.isin(limits.name, self.limits.name)
            worst = np.argsort(-excess_mw, axis=1, kind="stable")[:, :_WORST]
            is_broken = np.take_along_axis(excess_mw, worst, axis=1) > grid.rounding_mw / 2
            self._wait_with(limits[np.unique(worst[is_broken])])

    def object_to_outages(self, pairs: Pairs) -> None:
        own = self._grid.plain_branch[: self.limits.flow_dual.shape[1]]
        is_foreign = ~np.isin(pairs.lost, own) & (pairs.factor != 0)
        for sign in (1, -1):
            number = self._wait_with(outage_limits(self._grid, pairs, sign))
            self._foreign += [
                (number[pair], pairs.lost[leg, pair], sign * pairs.factor[leg, pair])
                for leg, pair in np.argwhere(is_foreign & (number >= 0))
            ]

    def new_limits(self) -> NewLimits:
        limit, label, weight = np.array(self._foreign, object).reshape(-1, 3).T
        return NewLimits(self._waiting.kind, limit.astype(int), label, weight.astype(float))

    def watch(self, request: Watch) -> ByTie:
        grid, told, first = self._grid, request.limits, request.first_own
        blank = blank_limits(grid, [""] * len(told.kind), told.kind)
        self._new = new = blank[:first] + self._waiting + blank[first + len(self._waiting) :]
        self._waiting, self._foreign = blank[:0], []
        branches = named_abroad(grid, grid.plain_branch[: new.flow_dual.shape[1]])
        for weights, element in (
            (new.outage_dual, positions(branches, told.label)),
            (
                new.interface_dual,
                np.append(self._interface_of, -1)[
                    positions(grid.subtotal[self._subtotals], told.label)
                ],
            ),
        ):
            is_its = element >= 0
            np.add.at(weights, (told.limit[is_its], element[is_its]), told.weight[is_its])
        return ByTie(flow_weights(grid, new) @ self.circulation.by_tie)

    def angles(self, request: AskAngles) -> ByTie:
        return ByTie(request.flow_mw @ self.circulation.impedance)

    def set_factors(self, request: SetFactors) -> Factored:
        grid, new, ties = self._grid, self._new, self.circulation.ties
        weights = flow_weights(grid, new)
        price = self.circulation.factors(weights, request.circulation)
        price += request.level @ self.in_piece + new.price * (new.kind < FLOW)[:, None]
        new = replace(new, price=price * (np.abs(price) > 10 * ROUNDING))
        put_link_gains(grid, new)
        self.limits += new
        ends_here = (grid.susceptance[ties] == 0) & (grid.to_index[ties] >= 0)
        takes_part = np.abs(np.hstack([new.price, new.area_dual, weights])).sum(axis=1) > 0
        at_to_ends = grid.to_share[ties] * new.price[:, grid.to_index[ties]] + weights[:, ties]
        return Factored(takes_part, at_to_ends * ends_here)

    def set_link_prices(self, request: SetLinkPrices) -> None:
        links = own_links(self._grid)[0]
        is_tie = np.isin(links, self.circulation.ties)
        at_ends = request.link_price[:, np.searchsorted(self.circulation.ties, links[is_tie])]
        self.limits.link_gain[-len(at_ends) :, is_tie] += at_ends
