"""One operator's result, from its own grid and outcome and from the coordinator's last message.

It has the variables of a whole result, along the area's own elements. What would need other areas'
data is NaN, or is left out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from coupling.grid.data import Grid
from coupling.labelled import Array, positions, total_by
from coupling.model.commitment import as_cleared
from coupling.model.outcome import Outcome
from coupling.model.relaxation import without_options
from coupling.model.settings import Settings
from coupling.operator.result import AreaResult
from coupling.protocol.settlement import Finish
from coupling.results.added import added_values
from coupling.results.commitment import area_uplift, has_commitment
from coupling.results.dataset import schedule_values
from coupling.results.findings import BETTER_RESERVE, result_warnings
from coupling.results.joining import Result
from coupling.results.linked import presented
from coupling.results.options import NO_OWN_RESERVE
from coupling.results.schema import AREA_PART
from coupling.results.security import binding_pairs, contingency_values
from coupling.results.ties import certificate_values, tie_values

_NOT_CHECKED = (
    "Whether the aggregate reserve can reach the loads is not checked, as that needs the whole "
    f"grid. {BETTER_RESERVE} Both plan for it."
)


@dataclass(frozen=True)
class AreaEnd:
    """All that an operator has once its market has finished."""

    grid: Grid
    result: AreaResult
    finish: Finish
    is_black_box: bool
    cost_without_trade: Array | float = np.nan  # by period, like the next two
    cost_with_own_reserve: Array | float = np.nan
    cost_without_contingencies: Array | float = np.nan


def area_dataset(end: AreaEnd, settings: Settings, attrs: dict[str, Any]) -> xr.Dataset:
    grid, outcome = _fitted(end)
    certificate, history = end.finish.certificate, end.result.history
    rounds = len(certificate.round_mismatch_mw)
    values: dict[str, Any] = (
        schedule_values(grid, outcome, [end.is_black_box or None])
        | tie_values(end.finish.ties)
        | certificate_values(certificate)
        | _settlement_values(end, outcome)
        | {
            "reserve_overload_mw": np.full(
                len(grid.branch), np.nan if _is_unchecked(grid) else 0.0
            ),
            "local_solves": history.solves,
            "bytes_exchanged": end.finish.bytes,
            "round_reliability_price": np.outer(
                history.reliability_prices[:rounds], np.ones(len(grid.area))
            ),
            "warnings": "\n".join(_warnings(grid, outcome, end.finish)),
        }
    )
    if outcome.cover:
        values["round_reliability_price"] = np.nan * values["round_reliability_price"]
    if not has_commitment(grid):
        values.pop("uplift_payment", None)
    else:
        values["fast_start_gap"] = certificate.fast_starts.gap
        values["area_uplift"] = area_uplift(grid, values["uplift"])
    interface = positions(grid.interface, grid.subtotal_interface)
    values["interface_flow_mw"] += total_by(
        interface, end.result.subtotal_mw(grid), len(grid.interface)
    )
    if grid.is_secured:
        values |= _security_values(grid, outcome, end)
    hours = grid.duration_h.sum()
    attrs = attrs | {"part": AREA_PART, "least_cost_scale": certificate.least_cost_scale / hours}
    ds = presented(grid, values | added_values(grid, outcome), attrs, settings)[1]
    network = grid.first_period or grid
    return ds.isel(interface=network.interface_keeper == network.area[0])  # it knows their totals


def _fitted(end: AreaEnd) -> tuple[Grid, Outcome]:
    """With the angles counted from their island's reference, and both sides' duals on the ties."""
    outcome, ties = end.result.outcome, end.finish.ties
    grid = as_cleared(end.grid, outcome)
    if end.finish.market == "day-ahead":  # which stands in for the intraday one, without options
        grid, outcome = without_options(grid), replace(outcome, cover=None)
    flow_dual = outcome.flow_dual.copy()
    flow_dual[grid.is_tie] = ties.flow_dual
    angle_rad = outcome.angle_rad + _by_node(grid, ties.shift_rad)
    if outcome.cover:
        outcome.cover.flow_mw[:, grid.is_tie] = ties.call_flow_mw
        outcome.cover.flow_dual[:, grid.is_tie] = ties.call_flow_dual
        outcome.cover.outage_dual[:, grid.is_tie] = ties.call_outage_dual
        outcome.cover.border_angle[:, grid.is_tie] = ties.call_angle_rad * grid.angle_scale
    outcome = replace(outcome, angle_rad=angle_rad, flow_dual=flow_dual)
    day_ahead_rad = grid.day_ahead_angle_rad + _by_node(grid, ties.day_ahead_shift_rad)
    return replace(grid, day_ahead_angle_rad=day_ahead_rad), outcome


def _by_node(grid: Grid, shift_rad: Array) -> Array:
    """Each AC tie's shift, at all nodes of its piece."""
    by_piece, is_ac = np.zeros(len(grid.node)), grid.susceptance[grid.is_tie] != 0
    by_piece[grid.pieces[grid.tie_nodes.max(axis=0)[is_ac]]] = shift_rad[is_ac]
    return by_piece[grid.pieces]


def _is_unchecked(grid: Grid) -> bool:
    return bool(grid.required_reserve_mw.any()) and not grid.deliverable


def _warnings(grid: Grid, outcome: Outcome, finish: Finish) -> list[str]:
    certificate = finish.certificate
    cleared = Result(
        outcome,
        boundary=np.zeros((2, 0)),
        converged=certificate.converged,
        feasible=certificate.feasible,
        mismatch_mw=certificate.mismatch_mw,
        proof=certificate.fast_starts,
    )
    findings = result_warnings(grid, cleared, np.zeros(len(grid.branch)), 0.0).values()
    unchecked = _NOT_CHECKED if _is_unchecked(grid) and certificate.feasible else ""
    is_unsettled = bool(finish.payments and np.isnan(finish.payments.option_payment).any())
    remarks = unchecked, NO_OWN_RESERVE * is_unsettled
    return list(filter(None, [finish.shortcoming, *grid.notes, *findings, *remarks]))


def _settlement_values(end: AreaEnd, outcome: Outcome) -> dict[str, Array]:
    if (payments := end.finish.payments) is None:
        return {}
    lacks_nothing = (payments.shortfall_without_trade_mw == 0).all()
    cost_alone = np.where(lacks_nothing, end.cost_without_trade, np.nan)
    values = dict(vars(payments))
    if outcome.cover:
        values["cost_with_own_reserve"] = end.cost_with_own_reserve + 0 * outcome.cost
        values["option_gain"] = end.cost_with_own_reserve - outcome.cost + payments.option_payment
    else:
        del values["option_payment"]
    return values | {
        "cost_with_trade": outcome.cost,
        "cost_without_trade": cost_alone,
        "gain": cost_alone - outcome.cost + payments.payment,
        "feasible_without_trade": ~np.isnan(cost_alone),
    }


def _security_values(grid: Grid, outcome: Outcome, end: AreaEnd) -> dict[str, Any]:
    """The areas have agreed only on a schedule in which no screening found an overload."""
    assert end.result.worst
    is_secure = end.finish.certificate.feasible or end.finish.market == "day-ahead"
    loading, outage = end.result.worst
    return (
        contingency_values(grid)
        | {
            "secure": is_secure,
            "worst_loading_percent": np.where(
                is_secure & np.isfinite(grid.emergency_mw), 100 * loading, np.nan
            ),
            "worst_outage": np.where(is_secure, outage, ""),
            "outage_overload_mw": np.full(len(grid.branch), 0.0 if is_secure else np.nan),
            "security_cost": outcome.cost - end.cost_without_contingencies,
            "screenings": end.finish.certificate.screenings,
        }
        | binding_pairs(grid, outcome, *end.result.foreign_flows(grid))
    )
