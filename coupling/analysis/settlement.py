"""What each area pays and gains by trading.

    gain = cost without trade - cost with trade + payment

The payment is what an area receives for moving its boundary from where it would be without trade,
at the market's prices, less its charges for further use of interfaces and rows of security.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from coupling.coordinator.choice import Method
from coupling.errors import Faults, InputError, listed
from coupling.grid.data import Grid
from coupling.labelled import Array, arrays, incidence, total_by
from coupling.market.session import Session
from coupling.model.boundary import boundary_of, day_ahead_boundary, ties_of
from coupling.model.commitment import as_planned, is_undecided
from coupling.model.constraints import Constraints
from coupling.model.limits import beyond_limits
from coupling.model.outcome import Outcome
from coupling.model.reserve import by_area
from coupling.model.settings import Settings
from coupling.operator.operator import Operator
from coupling.protocol.boundary import Boundary
from coupling.protocol.prices import payments, payments_for_use, uplift_payments
from coupling.protocol.terms import MarketFactory
from coupling.results.commitment import area_uplift
from coupling.results.linked import along_periods
from coupling.results.restore import restored_market, warn_if_unsettled
from coupling.results.schema import to_dataset

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def settle(
    net: pandapowerNet,
    ds: xr.Dataset,
    *,
    markets: Mapping[Any, MarketFactory] | None = None,
    constraints: Mapping[Any, Constraints] | None = None,
) -> xr.Dataset:
    """Each area's cost with and without trade, `payment`, congestion rent and `gain`, per hour.

    Without trade, an area keeps the day-ahead flows on its ties. If it then can't meet
    its reserve, its cost without trade and its gain are NaN, and `shortfall_without_trade_mw` says
    by how much. They are NaN too if those flows overload a tie. Pass `markets` and `constraints`
    again if the run had them.

    Of linked periods these lie along `time`. An area may lose in one, but not in `total_gain`.
    """
    grid, ds, outcome = restored_market(net, ds, "settle", constraints)
    factories = by_area(
        "markets", Method(markets=markets).markets, grid.operators, faults := Faults()
    )
    faults.raise_if_any()
    differs = ds["area_is_black_box"].values[: len(factories)] != [
        factory is not None for factory in factories
    ]
    if differs.any():
        raise InputError(
            "The run and markets= differ on whether area "
            f"{listed(grid.operators[differs])} is a "
            "black box. Pass the markets that the run had."
        )
    warn_if_unsettled(ds, "its prices, and the payments made at them, are provisional")
    settings = Settings(day_ahead="coupled") if ds.attrs["day_ahead"] == "coupled" else Settings()
    with Session(grid, settings.for_net(net), Method(markets=markets)) as session:
        values = Settler(session).settle(grid, vars(arrays(ds)), outcome)
    return along_periods(grid, to_dataset({"area": grid.area, **values}, ds.attrs))


class Baseline(NamedTuple):
    """A market without trade, as far as a settlement needs it."""

    cost: Array  # by area; NaN where it can't do without trade
    shortfall_mw: Array
    flow_mw: Array  # by branch
    tie_flow_mw: Array
    border_angle: Array  # by tie, times `angle_scale`


def settlement(
    grid: Grid, result: Mapping[str, Any], outcome: Outcome, baseline: Baseline, makes_whole: bool
) -> dict[str, Array]:
    """Each area is paid for how far its boundary is from the baseline's, at the market's prices.

    Those prices needn't cover the cost of a fast start. `makes_whole` makes up any area's loss.
    """
    ties, flow = ties_of(grid), result["tie_flow_mw"]
    traded = flow - baseline.tie_flow_mw
    baseline_degree = np.degrees(baseline.border_angle / ties.angle_scale)
    angle_change = result["border_angle_degree"] - baseline_degree
    paid = result["tie_price"] * traded + result["angle_price"] * angle_change
    for_use = _payments_for_use(grid, outcome, baseline.flow_mw)
    end_price = outcome.price[grid.tie_nodes]
    received = payments(ties, end_price, flow, traded, paid, for_use, grid.period_count)
    gain = baseline.cost - result["area_cost"] + received["payment"]
    if grid.committable.any():
        by_operator = total_by(grid.operator_of, gain, len(grid.operators))
        uplift = uplift_payments(by_operator, grid.duration_h) * makes_whole
        received["payment"], gain = received["payment"] + uplift, gain + uplift
        received |= {"uplift_payment": uplift, "area_uplift": area_uplift(grid, result["uplift"])}
    return {
        "cost_with_trade": result["area_cost"],
        "cost_without_trade": baseline.cost,
        **received,
        "gain": gain,
        "feasible_without_trade": ~np.isnan(baseline.cost),
        "shortfall_without_trade_mw": baseline.shortfall_mw,
    }


class Settler:
    """Settles one market after another on the same network, keeping the areas' models."""

    def __init__(self, session: Session) -> None:
        self._session = session

    @cached_property
    def _operators(self) -> list[Operator]:
        pairs = zip(self._session.factories, self._session.split.models, strict=True)
        return [Operator(black_box, model) for black_box, model in pairs]

    def settle(self, grid: Grid, result: Mapping[str, Any], outcome: Outcome) -> dict[str, Array]:
        # A grid that is restored from a result lacks the day-ahead angles of its star points.
        angle = np.radians(result["day_ahead_border_angle_degree"]) * grid.angle_scale
        held = np.stack([result["day_ahead_tie_flow_mw"], angle])
        return settlement(
            grid, result, outcome, self.without_trade(grid, held)[1], is_undecided(grid)
        )

    def without_trade(self, grid: Grid, held: Array | None = None) -> tuple[Outcome, Baseline]:
        """Each area's best schedule on the day-ahead boundary, or on this one. It has no prices."""
        grid, boundary, entries = as_planned(grid), boundary_of(grid), day_ahead_boundary(grid)
        held = boundary.by_tie(entries) if held is None else held
        outcome = replace(Outcome.unknown(grid), flow_mw=grid.day_ahead_flow_mw.copy())
        if not grid.is_secured:  # security binds the areas together
            self._fill_area_by_area(outcome, grid, boundary, np.append(held, entries[held.size :]))
        shortfall_mw = outcome.cost * 0
        # Holding the angles too may be all that stands in the way, and that is no need for trade.
        if np.isnan(outcome.cost).any() and not any(self._session.factories):
            angles = held[1] if grid.is_secured else None
            if cleared := self._session.on_day_ahead_flows(grid, angles):
                outcome, shortfall_mw = cleared
                held = boundary.ties.boundary(held[0], outcome.angle_rad[grid.tie_nodes])
                is_short = total_by(grid.operator_of, shortfall_mw, len(grid.operators)) > 0
                cost = np.where(is_short[grid.operator_of], np.nan, outcome.cost)
                outcome = replace(outcome, cost=cost)
        return outcome, Baseline(outcome.cost, shortfall_mw, outcome.flow_mw, held[0], held[1])

    def _fill_area_by_area(
        self, outcome: Outcome, grid: Grid, boundary: Boundary, held: Array
    ) -> None:
        """Put in the schedule of each area that can keep these entries of the boundary."""
        split = self._session.split
        is_overloaded = beyond_limits(held, boundary.lower, boundary.upper, grid.typical_mw) > 0
        area_of_added = np.array(
            [extension.area for extension in grid.extensions for _ in extension.lower], object
        )
        for k, (area, rows) in enumerate(zip(split.areas(grid), split.rows, strict=True)):
            entries = boundary.of(k)[0]
            if not is_overloaded[entries].any() and (
                response := self._operators[k].on_boundary(area, held[entries])
            ):
                outcome.cost[rows["area"]] = response.cost
                outcome.p_mw[rows["unit"]] = response.p_mw
                outcome.on[rows["unit"]] = response.on
                outcome.flow_mw[rows["branch"]] = response.flow_mw
                outcome.added[area_of_added == grid.operators[k]] = response.added


def _payments_for_use(grid: Grid, outcome: Outcome, flow_without_trade: Array) -> Array:
    """By area: it pays for its further use of each interface and each row of security.

    A tie's use counts half for each side.
    """
    rows = sparse.vstack([grid.interface_matrix, grid.pair_matrix(outcome.pairs)], format="csr")
    dual = np.append(outcome.interface_dual, outcome.pair_dual)
    from_half, to_half = (
        incidence(grid.area_index[node], len(grid.area), 0.5)
        for node in (grid.from_index, grid.to_index)
    )
    halves = (from_half + to_half).T  # (branch, area)
    extra_flow = sparse.diags_array(outcome.flow_mw - flow_without_trade)
    charges = -dual[:, None] * (rows @ extra_flow @ halves).toarray()  # (row, area)
    return payments_for_use(charges, takes_part=(abs(rows) @ halves).toarray() > 0)
