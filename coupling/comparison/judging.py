"""One design's market, its redispatch, and what then really happens, as figures by period."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coupling.comparison.design import Design, Proposal
from coupling.comparison.programs import Programs
from coupling.comparison.redispatch import Aim, redispatched
from coupling.comparison.rules import Rules
from coupling.grid.data import Grid
from coupling.grid.periods import period_rows
from coupling.labelled import Array, total_by
from coupling.market.horizons import naming_periods
from coupling.market.session import Session
from coupling.model.boundary import ties_of
from coupling.model.delivery import undelivered
from coupling.model.outcome import Outcome
from coupling.model.stored import without_idle_cycling
from coupling.results.dataset import exports_mw
from coupling.results.findings import findings
from coupling.results.joining import Result
from coupling.tolerances import NEGLIGIBLE

Figures = dict[str, Any]  # each by period, and money per hour


@dataclass(frozen=True)
class Verdict:
    """A market on its grid, and the schedule that is left after redispatch."""

    grid: Grid
    proposal: Proposal
    final: Outcome
    figures: Figures

    @property
    def findings(self) -> dict[str, str]:
        """What `couple` would warn of in the final schedule. Redispatch leaves it no prices."""
        has_prices = self.final is self.proposal.outcome and not self.proposal.doubt
        cleared = Result(self.final, np.zeros(0), converged=has_prices)
        return findings(self.grid, cleared, *undelivered(self.grid, self.final))

    @property
    def scheduled_flow_mw(self) -> Array:
        given = self.proposal.scheduled_flow_mw
        return self.proposal.outcome.flow_mw if given is None else given


class Judge:
    def __init__(self, design: Design, net: Grid, rules: Rules) -> None:
        self._market, self._rules = design.market(net, Programs()), rules
        self._planned, self._real = Programs(), Programs()
        self._is_held = rules.redispatch == "domestic"

    def on_the_forecast(self, grid: Grid, session: Session) -> Verdict:
        with naming_periods(grid.periods, grid.operators):
            proposal = self._market(grid, session)
            verdict = Verdict(grid, proposal, proposal.outcome, {})
            if not (proposal.is_optimal or (proposal.fits_the_grid and self._is_held)):
                p = proposal.outcome.p_mw[~grid.is_lost_load]
                aim = Aim(verdict.scheduled_flow_mw, self._is_held, p, self._rules.markup)
                verdict = replace(verdict, final=redispatched(grid, aim, self._planned).outcome)
        without_idle_cycling(grid, verdict.final)
        return replace(verdict, figures=self._figures(verdict))

    def _figures(self, verdict: Verdict) -> Figures:
        n, market, final = verdict.grid, verdict.proposal.outcome, verdict.final
        ties, ends, hours = ties_of(n), n.tie_nodes, n.duration_h[:, None]
        export, after = (
            exports_mw(n, ties, own) for own in (verdict.scheduled_flow_mw, final.flow_mw)
        )
        moved = _by_area(n, np.abs(final.p_mw - market.p_mw) * ~n.is_lost_load)
        weight, areas = n.demand_mw.clip(0) + 1e-12, len(n.area)
        price = np.divide(
            *(total_by(n.area_index, weight * own, areas) for own in (market.price, 1))
        )
        spread = ties.shares[1] * market.price[ends[1]] - ties.shares[0] * market.price[ends[0]]
        area_cost = _timed(n, final.cost) / hours + self._rules.markup * moved
        return {
            "cost": area_cost.sum(axis=1),
            "area_cost": area_cost,
            "market_cost": (_timed(n, market.cost) / hours).sum(axis=1),
            "export_mw": _timed(n, export),
            "final_export_mw": _timed(n, after),
            "zonal_price": _timed(n, price) / hours,
            "market_congestion_rent": (_timed(n, spread * market.flow_mw[n.is_tie]) / hours).sum(1),
            "redispatch_mw": _denoised(n, moved.sum(axis=1)),
            "countertrade_mw": _countertrade(n, final.flow_mw - verdict.scheduled_flow_mw),
            "area_unserved_mw": _denoised(n, _by_area(n, final.p_mw * n.is_lost_load)),
            "p_mw": _timed(n, final.p_mw[~n.is_lost_load]),
            "tie_flow_mw": _timed(n, final.flow_mw[n.is_tie]),
        }

    def on_what_happened(self, verdict: Verdict, real: Grid) -> tuple[Figures, Outcome]:
        """`real` has the market's first periods, with the actual load and wind, and no reserve."""
        own, markup = ~real.is_lost_load, self._rules.markup
        p, flow = (
            verdict.proposal.outcome.p_mw[: own.sum()],
            verdict.scheduled_flow_mw[: len(real.branch)],
        )
        with naming_periods(real.periods, real.operators):
            aim = Aim(flow, self._is_held, p if markup else None, markup, may_dump=True)
            found = redispatched(real, aim, self._real)
        o, moved = found.outcome, np.zeros(len(real.unit))
        moved[own] = np.abs(o.p_mw[own] - p)
        cost = _timed(real, o.cost) / real.duration_h[:, None] + markup * _by_area(real, moved)
        unused = np.where(
            real.follows_weather & np.isfinite(real.max_p_mw), real.max_p_mw - o.p_mw, 0
        )
        dumped = _timed(real, total_by(real.area_index, found.dumped_mw, len(real.area)))
        return {
            "realised_cost": cost.sum(axis=1),
            "realised_unserved_mw": _denoised(real, _by_area(real, o.p_mw * ~own)),
            "realised_countertrade_mw": _countertrade(real, o.flow_mw - flow),
            "curtailed_mw": _denoised(real, _by_area(real, unused) + dumped),
            "reserve_shortfall_mw": _reserve_shortfall(verdict, real),
        }, o


def _reserve_shortfall(verdict: Verdict, real: Grid) -> Array:
    """How far the schedule, reserve included, is from covering the area's actual demand.

    A unit loses what it was to give beyond the power that it turns out to have, and gains any rise
    of that power.
    """
    n, count = verdict.grid, real.period_count
    rows, real_rows = (period_rows(own, "unit") for own in (n, real))
    rows, real_rows = (
        own[:count, : (~real.is_lost_load).sum() // count] for own in (rows, real_rows)
    )
    p, forecast, actual = verdict.final.p_mw[rows], n.max_p_mw[rows], real.max_p_mw[real_rows]
    rise = np.subtract(actual, forecast, out=np.zeros(p.shape), where=actual != forecast)
    lost = np.zeros(len(real.unit))
    lost[real_rows] = p - np.minimum(p + rise.clip(0), actual)
    more = real.demand_mw - n.demand_mw[: len(real.node)]
    error = _by_area(real, lost) + _timed(real, total_by(real.area_index, more, len(real.area)))
    return _denoised(real, (error - _timed(n, n.required_reserve_mw)[:count]).clip(0))


def _countertrade(n: Grid, change: Array) -> Array:
    sent = np.outer([1, -1], change[n.is_tie]).ravel()
    by_area = _timed(n, total_by(n.area_index[n.tie_nodes].ravel(), sent, len(n.area)))
    return _denoised(n, by_area.clip(0).sum(axis=1))


def _timed(n: Grid, values: Array) -> Array:
    return values.reshape(n.period_count, -1)


def _by_area(n: Grid, by_unit: Array) -> Array:
    return _timed(n, total_by(n.area_index[n.unit_node_index], by_unit, len(n.area)))


def _denoised(n: Grid, mw: Array) -> Array:
    return np.where(np.abs(mw) > NEGLIGIBLE * n.typical_mw, mw, 0.0)
