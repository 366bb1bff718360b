"""Flow-based coupling: a zonal market that limits what the exports put on critical branches.

An element is a critical branch, or a pair of such a branch and an outage. Its zonal shift factors
are Z = PTDF x GSK: the nodal shift factors, weighted by each area's shift keys. Its flow is taken
to be F0 + Z x exports, where F0 makes that right day-ahead. In each direction the market keeps

    Z x exports <= RAM = max((1 - frm) * limit - F0, min_ram * limit)

A DC tie is a further variable, with the shift factors of its two ends.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from coupling.checks import check_choice, check_number
from coupling.comparison.design import ClearMarket, Design, MarketResult
from coupling.comparison.programs import ProgramCache, price_level
from coupling.comparison.shift_keys import KINDS, shift_keys
from coupling.comparison.zonal import ZonalMarket
from coupling.errors import InputError
from coupling.grid.aspects import LIMITS
from coupling.grid.data import Grid
from coupling.grid.pairs import NO_PAIRS, Pairs
from coupling.labelled import Array, incidence
from coupling.market.session import Session
from coupling.model.circulation import Circulation
from coupling.model.outages import outages_of
from coupling.model.settings import is_by_area
from coupling.tolerances import NEGLIGIBLE, ROUNDING

_MOST_FACTORS = 5e7  # elements times ties, which are held in a dense array
_DIRECTIONS = np.array([1.0, -1.0])  # forward and backward


@dataclass(frozen=True, eq=False)
class FlowBased(Design):
    """Flow-based coupling: one price in each area, and limits on the branches that trade loads.

    Args:
        gsk: The generation shift keys, which say where an area's export is taken to come from:
            "capacity", "flat", "load", or your own weights by bus or by unit.
        threshold: An inner branch gets a limit if this share of some trade flows on it.
        frm: The flow reliability margin: the share of each limit that is kept back.
        min_ram: The least remaining available margin: the share of each limit that trade gets
            in any case.
    """

    gsk: str | Mapping[Any, float] = "capacity"
    threshold: float = 0.05
    frm: float = 0.1
    min_ram: float = 0.7
    name: ClassVar[str] = "flow_based"

    def __post_init__(self) -> None:
        if not is_by_area(self.gsk):
            check_choice("gsk", self.gsk, KINDS)
        for name in ("threshold", "frm", "min_ram"):
            check_number(name, getattr(self, name), lambda v: 0 <= v <= 1, "a share from 0 to 1")

    def market(self, net: Grid, programs: ProgramCache) -> ClearMarket:
        return _Domain(self, net, programs).clear


def _factors_by_tie(net: Grid, circulation: Circulation, zonal_ptdf: Array) -> Array:
    """(branch, tie): the flow that the market expects on each branch from 1 MW traded on a tie."""
    ties = np.flatnonzero(net.is_tie)
    at_from, at_to = (
        incidence(node[ties], len(net.node)).toarray() for node in (net.from_index, net.to_index)
    )
    sent = at_from - at_to  # (node, tie)
    of_exports = zonal_ptdf @ (incidence(net.area_index, len(net.area)) @ sent)
    return of_exports - circulation.power_flow(sent * (net.susceptance[ties] == 0))[0]


class _Domain:
    """The limits of a flow-based market. Its elements are the branches, and then the pairs."""

    def __init__(self, options: FlowBased, net: Grid, programs: ProgramCache) -> None:
        self._options, self._net = options, net
        keys, circulation = shift_keys(net, options.gsk), Circulation(net)
        area_island = net.island[keys.argmax(axis=0)]
        self._is_same_island = net.island[net.from_index, None] == area_island  # (branch, area)
        zonal_ptdf = circulation.power_flow(keys)[0]  # (branch, area)

        limits = np.array([net.max_flow_mw, -net.min_flow_mw])  # (direction, branch)
        has_limit = np.isfinite(limits).any(axis=0) | (LIMITS in net.profiled)
        branches = np.flatnonzero(self._is_critical(zonal_ptdf) & has_limit)
        pairs = self._critical_pairs(zonal_ptdf) if net.is_secured else NO_PAIRS
        # (element, branch): an element's flow, from the flows of the branches
        self._element_matrix = sparse.vstack(
            [incidence(branches, len(net.branch)).T, net.pair_matrix(pairs)], format="csr"
        )
        self._branches, self._pairs = branches, pairs
        # (element, tie)
        self._factors = self._element_matrix @ _factors_by_tie(net, circulation, zonal_ptdf)
        self._factors[np.abs(self._factors) < ROUNDING] = 0.0
        self._constants = {
            "element": np.append(net.branch[branches], pairs.labels),
            "zonal_ptdf": self._element_matrix @ zonal_ptdf,
        }
        self._zonal = ZonalMarket("market within the flow-based domain", self._factors, programs)

    def _is_critical(self, zonal_ptdf: Array) -> Array:
        """(..., branch), from factors by (..., branch, area). Other islands' areas don't count."""
        highest = zonal_ptdf.max(axis=-1, where=self._is_same_island, initial=-np.inf)
        lowest = zonal_ptdf.min(axis=-1, where=self._is_same_island, initial=np.inf)
        threshold = np.where(self._net.is_tie, ROUNDING, max(self._options.threshold, ROUNDING))
        return highest - lowest >= threshold

    def _critical_pairs(self, zonal_ptdf: Array) -> Pairs:
        outages, pairs, count = outages_of(self._net), [], 0
        for outage, lost in enumerate(outages.lost.T):
            outage_factors = outages.factors(np.array([outage]))[:, 0]
            is_critical = self._is_critical(zonal_ptdf + outage_factors.T @ zonal_ptdf[lost])
            branches = np.flatnonzero(is_critical & np.isfinite(outages.limit_mw).any(axis=0))
            pairs.append(outages.pairs(np.full(len(branches), outage), branches))
            count += len(branches)
            if count * self._net.is_tie.sum() > _MOST_FACTORS:
                raise InputError(
                    "The flow-based domain would be too large. Raise its threshold, or give fewer "
                    "contingencies or monitored branches."
                )
        return Pairs.joined(pairs)

    def clear(self, grid: Grid, _: Session) -> MarketResult:
        ram = self._ram_mw(grid)
        cleared = self._zonal.clear(grid, -ram[..., 1], ram[..., 0])
        price = (-cleared.dual[..., None] * _DIRECTIONS).clip(0) / grid.duration_h[:, None, None]
        price[price < NEGLIGIBLE * price_level(grid)] = 0.0
        by_period = {
            "ram_mw": ram,
            "shadow_price": price,
            "market_flow_mw": self._market_flow_mw(grid, cleared.outcome.flow_mw),
        }
        return MarketResult(cleared.outcome, domain=self._constants | by_period)

    def _limits_mw(self, grid: Grid) -> Array:
        """(period, element, direction)"""
        periods, limits = grid.period_count, np.column_stack([grid.max_flow_mw, -grid.min_flow_mw])
        of_pairs = np.repeat(grid.pair_limits_mw(self._pairs)[..., None], 2, axis=-1)
        return np.hstack([limits.reshape(periods, -1, 2)[:, self._branches], of_pairs])

    def _ram_mw(self, grid: Grid) -> Array:
        """(period, element, direction): the remaining available margin."""
        day_ahead = grid.day_ahead_flow_mw
        element_flow = (self._element_matrix @ day_ahead.reshape(grid.period_count, -1).T).T
        without_trade = element_flow - self._market_flow_mw(grid, day_ahead)  # F0
        limits = self._limits_mw(grid)
        is_limited, limit = np.isfinite(limits), np.nan_to_num(limits, posinf=0.0)
        margin = limit * (1 - self._options.frm) - without_trade[..., None] * _DIRECTIONS
        return np.where(is_limited, np.maximum(margin, self._options.min_ram * limit), np.inf)

    def _market_flow_mw(self, grid: Grid, flow_mw: Array) -> Array:
        """(period, element): the flow that the market ascribes to the trade on the ties."""
        return flow_mw[grid.is_tie].reshape(grid.period_count, -1) @ self._factors.T
