"""Flow-based coupling: copper plates, within limits on what their exports put on critical branches.

With Z = PTDF x GSK, an element carries F0 + Z x exports, where F0 makes that right day-ahead. A DC
tie is a further variable, with the factors of its two ends.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from coupling.checks import check_choice, check_number
from coupling.comparison.design import Design, Market, Proposal
from coupling.comparison.programs import Programs, price_level
from coupling.comparison.shift_keys import KINDS, shift_keys
from coupling.comparison.zonal import ZonalMarket
from coupling.errors import InputError
from coupling.grid.data import Grid
from coupling.grid.pairs import NO_PAIRS, Pairs
from coupling.labelled import Array, incidence
from coupling.market.session import Session
from coupling.model.circulation import Circulation
from coupling.model.outages import outages_of
from coupling.model.settings import is_by_area
from coupling.tolerances import NEGLIGIBLE, ROUNDING

_MOST_FACTORS = 5e7


@dataclass(frozen=True, eq=False)
class FlowBased(Design):
    """Each area is a copper plate, and their exports stay within a flow-based domain.

    gsk: the shift keys: "capacity", "flat", "load", or your own weights by bus or by unit.
    threshold: the zone-to-zone factor from which an inner branch is critical.
    frm: the share of each limit that is kept back as a reliability margin.
    min_ram: the share of each limit that the market gets in any case.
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

    def market(self, net: Grid, programs: Programs) -> Market:
        return _Domain(self, net, programs).clear


class _Domain:
    """Its elements are branches, and then pairs of a branch and an outage."""

    def __init__(self, options: FlowBased, net: Grid, programs: Programs) -> None:
        self._options, self._net, ties = options, net, np.flatnonzero(net.is_tie)
        keys, circulation = shift_keys(net, options.gsk), Circulation(net)
        self._reaches = net.island[net.from_index, None] == net.island[keys.argmax(axis=0)]
        by_area = circulation.carrying(keys)
        ends = (
            incidence(own[ties], len(net.node)).toarray() for own in (net.from_index, net.to_index)
        )
        sent = np.subtract(*ends)
        by_tie = by_area @ (incidence(net.area_index, len(net.area)) @ sent)
        by_tie -= circulation.carrying(sent * (net.susceptance[ties] == 0))

        limits = np.array([net.max_flow_mw, -net.min_flow_mw])
        branches = np.flatnonzero(self._is_critical(by_area) & np.isfinite(limits).any(axis=0))
        pairs = self._pairs(by_area) if net.is_secured else NO_PAIRS
        own = incidence(branches, len(net.branch)).T
        self._flows = sparse.vstack([own, net.pair_matrix(pairs)], format="csr")
        self._limits = np.hstack([limits[:, branches], [pairs.limit_mw] * 2]).T
        self._rows = self._flows @ by_tie
        self._rows[np.abs(self._rows) < ROUNDING] = 0.0
        self._fixed = {
            "element": np.append(net.branch[branches], pairs.labels),
            "zonal_ptdf": self._flows @ by_area,
        }
        self._zonal = ZonalMarket("market within the flow-based domain", self._rows, programs)

    def _is_critical(self, by_area: Array) -> Array:
        """(..., branch), from factors by (..., branch, area). Other islands' areas don't count."""
        high = by_area.max(axis=-1, where=self._reaches, initial=-np.inf)
        spread = high - by_area.min(axis=-1, where=self._reaches, initial=np.inf)
        least = np.where(self._net.is_tie, ROUNDING, max(self._options.threshold, ROUNDING))
        return spread >= least

    def _pairs(self, by_area: Array) -> Pairs:
        outages, found, count = outages_of(self._net), [], 0
        for outage, lost in enumerate(outages.lost.T):
            factors = outages.factors(np.array([outage]))[:, 0]
            is_critical = self._is_critical(by_area + factors.T @ by_area[lost])
            branch = np.flatnonzero(is_critical & np.isfinite(outages.limit_mw))
            found.append(outages.pairs(np.full(len(branch), outage), branch))
            if (count := count + len(branch)) * self._net.is_tie.sum() > _MOST_FACTORS:
                raise InputError(
                    "The flow-based domain would be too large. Raise its threshold, or give fewer "
                    "contingencies or monitored branches."
                )
        return Pairs.joined(found)

    def clear(self, grid: Grid, _: Session) -> Proposal:
        def used(flow_mw: Array) -> Array:
            return flow_mw[grid.is_tie].reshape(grid.period_count, -1) @ self._rows.T

        before, ways = grid.day_ahead_flow_mw, np.array([1.0, -1.0])
        without_trade = (self._flows @ before.reshape(grid.period_count, -1).T).T - used(before)
        is_limited, limit = np.isfinite(self._limits), np.nan_to_num(self._limits, posinf=0.0)
        left = limit * (1 - self._options.frm) - without_trade[..., None] * ways
        ram = np.where(is_limited, np.maximum(left, self._options.min_ram * limit), np.inf)
        found = self._zonal.clear(grid, -ram[..., 1], ram[..., 0])
        price = (-found.dual[..., None] * ways).clip(0) / grid.duration_h[:, None, None]
        price[price < NEGLIGIBLE * price_level(grid)] = 0.0
        timed = {
            "ram_mw": ram,
            "shadow_price": price,
            "market_flow_mw": used(found.outcome.flow_mw),
        }
        return Proposal(found.outcome, domain=self._fixed | timed)
