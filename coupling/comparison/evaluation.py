"""One design's market, its redispatch, and what then really happens, as figures by period."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coupling.comparison.design import Design, MarketResult
from coupling.comparison.programs import ProgramCache
from coupling.comparison.redispatch import RedispatchTarget, redispatched, sent_by_area
from coupling.comparison.rules import Rules
from coupling.grid.data import Grid
from coupling.grid.periods import period_rows
from coupling.labelled import Array, total_by
from coupling.market.horizons import naming_periods
from coupling.market.session import Session
from coupling.model.boundary import ties_of
from coupling.model.commitment import as_cleared, as_planned
from coupling.model.delivery import undelivered
from coupling.model.outcome import Outcome, cost_without_penalty
from coupling.results.findings import result_warnings
from coupling.results.joining import Result
from coupling.tolerances import NEGLIGIBLE

Figures = dict[str, Any]  # by variable: an array whose first axis is the period. Money is per hour.


@dataclass(frozen=True)
class Evaluation:
    """A design's market on its grid, and the schedule that is left after redispatch."""

    grid: Grid
    market: MarketResult
    final: Outcome
    figures: Figures

    @property
    def findings(self) -> dict[str, str]:
        """What `couple` would warn of in the final schedule. Redispatch leaves it no prices."""
        has_prices = self.final is self.market.outcome and not self.market.why_not_converged
        cleared = Result(self.final, np.zeros(0), converged=has_prices)
        return result_warnings(self.grid, cleared, *undelivered(self.grid, self.final))

    @property
    def scheduled_flow_mw(self) -> Array:
        """By branch: the flows that set the areas' exports."""
        scheduled = self.market.scheduled_flow_mw
        return self.market.outcome.flow_mw if scheduled is None else scheduled


class Evaluator:
    """Clears one design's market, redispatches its schedule, and works out the figures."""

    def __init__(self, design: Design, net: Grid, rules: Rules) -> None:
        self._market_programs, self._forecast_programs = ProgramCache(), ProgramCache()
        self._clear_market = design.market(net, self._market_programs)
        self._actual_programs = ProgramCache()
        self._holds_exports, self._markup = rules.holds_exports, rules.markup

    @property
    def hit_time_limit(self) -> bool:
        return self._market_programs.hit_time_limit or self._forecast_programs.hit_time_limit

    def on_forecast(self, grid: Grid, session: Session) -> Evaluation:
        with naming_periods(grid.periods, grid.operators):
            market = self._clear_market(grid, session)
            evaluation = Evaluation(grid, market, market.outcome, {})
            if not (market.is_optimal or (market.fits_the_grid and self._holds_exports)):
                market_p = market.outcome.p_mw[~grid.is_lost_load]
                target = RedispatchTarget(
                    evaluation.scheduled_flow_mw, self._holds_exports, market_p, self._markup
                )
                started = _keeping(grid, market.outcome.on)
                final = redispatched(started, target, self._forecast_programs).outcome
                evaluation = replace(evaluation, final=final)
        evaluation = replace(evaluation, grid=as_cleared(grid, evaluation.final))
        return replace(evaluation, figures=self._figures(evaluation))

    def _figures(self, evaluation: Evaluation) -> Figures:
        grid, market, final = evaluation.grid, evaluation.market.outcome, evaluation.final
        ties, hours = ties_of(grid), grid.duration_h[:, None]
        scheduled_flow = evaluation.scheduled_flow_mw
        moved = _units_by_area(grid, np.abs(final.p_mw - market.p_mw) * ~grid.is_lost_load)
        area_cost = (
            _by_period(grid, cost_without_penalty(grid, final)) / hours + self._markup * moved
        )
        market_cost = _by_period(grid, cost_without_penalty(grid, market)) / hours
        from_price, to_price = market.price[grid.tie_nodes]
        spread = ties.shares[1] * to_price - ties.shares[0] * from_price
        rent = _by_period(grid, spread * market.flow_mw[grid.is_tie]) / hours
        unserved = _units_by_area(grid, final.p_mw * grid.is_lost_load)
        return {
            "cost": area_cost.sum(axis=1),
            "area_cost": area_cost,
            "market_cost": market_cost.sum(axis=1),
            "export_mw": _by_period(grid, grid.exports_mw(scheduled_flow)),
            "final_export_mw": _by_period(grid, grid.exports_mw(final.flow_mw)),
            "zonal_price": _demand_weighted(grid, market.price) / hours,
            "market_congestion_rent": rent.sum(axis=1),
            "redispatch_mw": _denoised(grid, moved.sum(axis=1)),
            "countertrade_mw": _countertrade(grid, final.flow_mw - scheduled_flow),
            "area_unserved_mw": _denoised(grid, unserved),
            "p_mw": _by_period(grid, final.p_mw[~grid.is_lost_load]),
            **({"on": _by_period(grid, final.on[~grid.is_lost_load])} if grid.is_committed else {}),
            "tie_flow_mw": _by_period(grid, final.flow_mw[grid.is_tie]),
        }

    def on_actual(self, evaluation: Evaluation, actual: Grid) -> tuple[Figures, Outcome]:
        """`actual` has the market's first periods, with the real load and wind, and no reserve."""
        is_real_unit, markup = ~actual.is_lost_load, self._markup
        market_p = evaluation.market.outcome.p_mw[: is_real_unit.sum()]
        on = np.ones(len(actual.unit))
        on[is_real_unit] = evaluation.final.on[: is_real_unit.sum()]
        actual = _keeping(replace(actual, is_fast=np.zeros(len(on), bool)), on)
        scheduled_flow = evaluation.scheduled_flow_mw[: len(actual.branch)]
        target = RedispatchTarget(
            scheduled_flow, self._holds_exports, market_p if markup else None, markup, may_dump=True
        )
        with naming_periods(actual.periods, actual.operators):
            redispatch = redispatched(actual, target, self._actual_programs)
        outcome, moved = redispatch.outcome, np.zeros(len(actual.unit))
        moved[is_real_unit] = np.abs(outcome.p_mw[is_real_unit] - market_p)
        cost = _by_period(actual, outcome.cost) / actual.duration_h[:, None]
        cost += markup * _units_by_area(actual, moved)
        unserved = _units_by_area(actual, outcome.p_mw * actual.is_lost_load)
        is_curtailable = actual.follows_weather & np.isfinite(actual.max_p_mw)
        unused = np.where(is_curtailable, actual.max_p_mw - outcome.p_mw, 0)
        curtailed = _units_by_area(actual, unused) + _nodes_by_area(actual, redispatch.dumped_mw)
        return {
            "realised_cost": cost.sum(axis=1),
            "realised_unserved_mw": _denoised(actual, unserved),
            "realised_countertrade_mw": _countertrade(actual, outcome.flow_mw - scheduled_flow),
            "curtailed_mw": _denoised(actual, curtailed),
            "reserve_shortfall_mw": _reserve_shortfall(evaluation, actual),
        }, outcome


def real_time_figures(evaluation: Evaluation, periods: list[Figures]) -> Figures:
    """From those of each of a market's first periods. Any markup on its redispatch stays."""
    grid, count = evaluation.grid, len(periods)
    realised = {name: np.array([period[name] for period in periods]) for name in periods[0]}
    planned_cost = _by_period(grid, cost_without_penalty(grid, evaluation.final)).sum(axis=1)
    markup = (evaluation.figures["cost"] - planned_cost / grid.duration_h)[:count]
    beyond_mw = realised["forecast_error_mw"] - _held_reserve_mw(evaluation)[:count]
    names = "realised_unserved_mw", "realised_surplus_mw", "realised_area_cost", "curtailed_mw"
    is_tie = grid.is_tie[: realised["realised_flow_mw"].shape[1]]
    return {name: realised[name] for name in names} | {
        "realised_tie_flow_mw": realised["realised_flow_mw"][:, is_tie],
        "realised_cost": realised["realised_area_cost"].sum(axis=1) + markup,
        "realised_countertrade_mw": realised["called_export_mw"].clip(0).sum(axis=1),
        "reserve_shortfall_mw": _denoised(grid, beyond_mw.clip(0)),
    }


def _keeping(grid: Grid, on: Array) -> Grid:
    """The market in which the units that an earlier one has started stay on."""
    return as_planned(replace(grid, day_ahead_on=on))


def _reserve_shortfall(evaluation: Evaluation, actual: Grid) -> Array:
    """(period, area): how far the schedule, reserve included, is from covering actual demand.

    A unit loses what it was to give beyond the power that it turns out to have, and gains any rise
    of that power.
    """
    forecast, periods = evaluation.grid, actual.period_count
    real_units = (~actual.is_lost_load).sum() // periods
    forecast_units, actual_units = (  # (period, unit): positions in each grid
        period_rows(grid, "unit")[:periods, :real_units] for grid in (forecast, actual)
    )
    p_mw = evaluation.final.p_mw[forecast_units]
    forecast_max, actual_max = forecast.max_p_mw[forecast_units], actual.max_p_mw[actual_units]
    rise = np.subtract(
        actual_max, forecast_max, out=np.zeros(p_mw.shape), where=actual_max != forecast_max
    )
    lost_output = np.zeros(len(actual.unit))
    lost_output[actual_units] = p_mw - np.minimum(p_mw + rise.clip(0), actual_max)
    extra_demand = actual.demand_mw - forecast.demand_mw[: len(actual.node)]
    error = _units_by_area(actual, lost_output) + _nodes_by_area(actual, extra_demand)
    return _denoised(actual, (error - _held_reserve_mw(evaluation)[:periods]).clip(0))


def _held_reserve_mw(evaluation: Evaluation) -> Array:
    """(period, area): the reserve, less the load that the schedule sheds."""
    grid = evaluation.grid
    unserved_mw = _units_by_area(grid, evaluation.final.p_mw * grid.is_lost_load)
    return _by_period(grid, grid.required_reserve_mw) - unserved_mw


def _countertrade(grid: Grid, flow_change: Array) -> Array:
    """By period: the sum of the rises in the areas' exports."""
    export_change = _by_period(grid, sent_by_area(grid, flow_change))
    return _denoised(grid, export_change.clip(0).sum(axis=1))


def _demand_weighted(grid: Grid, nodal_price: Array) -> Array:
    """(period, area): the mean price. In an area with no demand, all nodes count alike."""
    weight = grid.demand_mw.clip(0) + 1e-12
    return _nodes_by_area(grid, weight * nodal_price) / _nodes_by_area(grid, weight)


def _by_period(grid: Grid, values: Array) -> Array:
    """(period, element), from an array that has the periods one after another."""
    return values.reshape(grid.period_count, -1)


def _units_by_area(grid: Grid, by_unit: Array) -> Array:
    """(period, area): the sum over each area's units."""
    unit_area = grid.area_index[grid.unit_node_index]
    return _by_period(grid, total_by(unit_area, by_unit, len(grid.area)))


def _nodes_by_area(grid: Grid, by_node: Array) -> Array:
    """(period, area): the sum over each area's nodes."""
    return _by_period(grid, total_by(grid.area_index, by_node, len(grid.area)))


def _denoised(grid: Grid, mw: Array) -> Array:
    return np.where(np.abs(mw) > NEGLIGIBLE * grid.typical_mw, mw, 0.0)
