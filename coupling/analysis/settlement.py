"""What each area pays and gains by trading.

    gain = cost without trade - cost with trade + payment

The payment is what an area receives for moving its boundary from where it would be without trade,
at the market's prices, less its charges for further use of interfaces, caps and rows of security.

With options, the boundary has what each call changes too, and there are two such steps. The first
leads to the market in which energy is traded and each area holds its own reserve, at that market's
prices. The second leads from there to the result, at its prices. No area loses by either.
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
from coupling.errors import Faults, InputError, listed, warn
from coupling.grid.data import Grid
from coupling.grid.periods import period_rows
from coupling.labelled import Array, arrays, incidence, or_else, total_by
from coupling.market.session import Session
from coupling.model.boundary import boundary_of, day_ahead_boundary, ties_of
from coupling.model.calls import period_of_areas
from coupling.model.commitment import as_cleared, as_planned, is_undecided
from coupling.model.constraints import Constraints
from coupling.model.limits import beyond_limits
from coupling.model.outcome import Outcome
from coupling.model.relaxation import with_own_reserve
from coupling.model.reserve import by_area
from coupling.model.settings import Settings
from coupling.operator.operator import Operator
from coupling.progress import shows_progress
from coupling.protocol.boundary import Boundary
from coupling.protocol.prices import payments, payments_for_use, trades_nothing, uplift_payments
from coupling.protocol.terms import MarketFactory
from coupling.results.commitment import area_uplift
from coupling.results.dataset import result_values
from coupling.results.joining import Result
from coupling.results.linked import along_periods
from coupling.results.options import NO_OWN_RESERVE
from coupling.results.restore import restored_market, warn_if_unsettled
from coupling.results.schema import to_dataset

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_SUMS_OF_STEPS = ("payment", "gain", "traded_congestion_rent", "uplift_payment")


@shows_progress("settling")
def settle(
    net: pandapowerNet,
    ds: xr.Dataset,
    *,
    markets: Mapping[Any, MarketFactory] | None = None,
    constraints: Mapping[Any, Constraints] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Each area's cost with and without trade, `payment`, congestion rent and `gain`, per hour.

    Without trade, an area keeps the day-ahead flows on its ties. If it then can't meet
    its reserve, its cost without trade and its gain are NaN, and `shortfall_without_trade_mw` says
    by how much. They are NaN too if those flows overload a tie. Pass `markets` and `constraints`
    again if the run had them.

    With options, `option_payment` and `option_gain` are the parts that come from trading those,
    against `cost_with_own_reserve`. They are NaN if the areas can't all hold their own reserve.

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
    if np.isnan(values.get("option_gain", 0.0)).any():
        warn(NO_OWN_RESERVE)
    return along_periods(grid, to_dataset({"area": grid.area, **values}, ds.attrs))


class Baseline(NamedTuple):
    """A market without trade, as far as a settlement needs it."""

    cost: Array  # by area; NaN where it can't do without trade
    shortfall_mw: Array
    flow_mw: Array  # by branch
    tie_flow_mw: Array
    border_angle: Array  # by tie, times `angle_scale`
    call_flow_mw: (
        Array  # (call, branch), like the next: the changes. Without options there is none.
    )
    call_border_angle: Array
    p_mw: Array  # by unit, period by period

    @staticmethod
    def of(
        outcome: Outcome, boundary: Array, shortfall_mw: Array, grid: Grid | None = None
    ) -> Baseline:
        """`boundary` is by (flow or angle, tie). Calls that aren't known change nothing.

        Without the grid, the outputs are not known.
        """
        p_mw = outcome.p_mw[period_rows(grid, "unit").ravel()] if grid else np.nan * outcome.p_mw
        in_calls = np.zeros((2, 0, len(outcome.flow_mw)))
        if cover := outcome.cover:
            in_calls = np.nan_to_num([cover.flow_mw, cover.border_angle])
        flows = outcome.flow_mw, *boundary, *in_calls
        return Baseline._make([outcome.cost, shortfall_mw, *flows, p_mw])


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
    p_mw = baseline.p_mw[np.argsort(period_rows(grid, "unit").ravel())]
    change_mw = outcome.flow_mw - baseline.flow_mw
    for_use = _payments_for_limits(grid, outcome, change_mw)
    for_use += _payments_for_caps(grid, outcome, or_else(p_mw, grid.day_ahead_p_mw))
    if outcome.cover:
        paid = paid + _paid_for_calls(grid, outcome, result, baseline)
        by_period = incidence(
            period_of_areas(grid)[grid.area_index[grid.from_index]], grid.period_count
        )
        for in_call, before_mw in zip(outcome.in_calls(), baseline.call_flow_mw, strict=True):
            for_use += _payments_for_limits(grid, in_call, in_call.flow_mw - before_mw)
            # All that its outages put on the flows of a period counts as one row.
            rows, mw = by_period * in_call.outage_dual, change_mw + in_call.flow_mw - before_mw
            for_use += _payments_for_use(grid, rows, np.ones(grid.period_count), mw)
    end_price = outcome.price[grid.tie_nodes]
    received = payments(ties, end_price, flow, traded, paid, for_use, grid.period_count)
    gain = baseline.cost - outcome.cost + received["payment"]
    if grid.committable.any():
        by_operator = total_by(grid.operator_of, gain, len(grid.operators))
        uplift = uplift_payments(by_operator, grid.duration_h) * makes_whole
        received["payment"], gain = received["payment"] + uplift, gain + uplift
        received |= {"uplift_payment": uplift, "area_uplift": area_uplift(grid, result["uplift"])}
    return {
        "cost_with_trade": outcome.cost,
        "cost_without_trade": baseline.cost,
        **received,
        "gain": gain,
        "feasible_without_trade": ~np.isnan(baseline.cost),
        "shortfall_without_trade_mw": baseline.shortfall_mw,
    }


def _paid_for_calls(
    grid: Grid, outcome: Outcome, result: Mapping[str, Any], baseline: Baseline
) -> Array:
    """By tie: what the to-side pays for all that the calls change beyond the baseline's."""
    assert outcome.cover
    flow_mw = (outcome.cover.flow_mw - baseline.call_flow_mw)[:, grid.is_tie]
    angle = (outcome.cover.border_angle - baseline.call_border_angle)[:, grid.is_tie]
    by_angle = result["call_angle_price"] * np.degrees(angle / grid.angle_scale)
    return np.sum(result["call_tie_price"] * flow_mw + by_angle, axis=0)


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
        own, can_start = self.with_own_reserve(grid, outcome), is_undecided(grid)
        if own and trades_nothing(own.boundary, held) and not can_start:
            baseline = Baseline.of(own.outcome, own.boundary, 0 * outcome.cost, grid)
        else:
            baseline = self.without_trade(grid, held)[1]
        return self.in_steps(grid, result, outcome, baseline, own, makes_whole=can_start)

    def with_own_reserve(self, grid: Grid, outcome: Outcome) -> Result | None:
        """The market that trades no options, if this one does and the areas can do without."""
        if not (grid.holds_options and grid.options.trade):
            return None
        return self._session.with_own_reserve(as_cleared(grid, outcome))

    def in_steps(
        self,
        grid: Grid,
        result: Mapping[str, Any],
        outcome: Outcome,
        baseline: Baseline,
        own: Result | None,
        makes_whole: bool,
    ) -> dict[str, Array]:
        """As `settlement`, but with traded options by way of the market that has none."""
        if not own:
            values = settlement(grid, result, outcome, baseline, makes_whole)
            nothing = outcome.cost * (np.nan if grid.options.trade else 0.0)
            of_options = dict.fromkeys(("option_payment", "option_gain"), nothing)
            of_options["cost_with_own_reserve"] = outcome.cost + nothing
            return values | of_options if grid.holds_options else values
        own_grid = with_own_reserve(as_cleared(grid, outcome))
        own_result = result_values(own_grid, own, self._session.factories)
        energy = settlement(grid, own_result, own.outcome, baseline, makes_whole)
        halfway = Baseline.of(own.outcome, own.boundary, baseline.shortfall_mw, grid)
        options = settlement(grid, result, outcome, halfway, makes_whole=False)
        return (
            options
            | {name: energy[name] + options[name] for name in _SUMS_OF_STEPS if name in energy}
            | {name: energy[name] for name in ("cost_without_trade", "feasible_without_trade")}
            | {f"option_{name}": options[name] for name in ("payment", "gain")}
            | {"cost_with_own_reserve": own.outcome.cost}
        )

    def without_trade(self, grid: Grid, held: Array | None = None) -> tuple[Outcome, Baseline]:
        """Each area's best schedule on the day-ahead boundary, or on this one. It has no prices."""
        grid, boundary, entries = as_planned(grid), boundary_of(grid), day_ahead_boundary(grid)
        held = boundary.by_tie(entries) if held is None else held
        outcome = replace(Outcome.unknown(grid), flow_mw=grid.day_ahead_flow_mw.copy())
        if not grid.binds_areas:
            self._fill_area_by_area(outcome, grid, boundary, np.append(held, entries[held.size :]))
        shortfall_mw = outcome.cost * 0
        # Holding the angles too may be all that stands in the way, and that is no need for trade.
        if np.isnan(outcome.cost).any() and not any(self._session.factories):
            angles = held[1] if grid.binds_areas else None
            if cleared := self._session.on_day_ahead_flows(grid, angles):
                outcome, shortfall_mw = cleared
                held = boundary.ties.boundary(held[0], outcome.angle_rad[grid.tie_nodes])
                is_short = total_by(grid.operator_of, shortfall_mw, len(grid.operators)) > 0
                cost = np.where(is_short[grid.operator_of], np.nan, outcome.cost)
                outcome = replace(outcome, cost=cost)
        return outcome, Baseline.of(outcome, held, shortfall_mw, grid)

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


def _payments_for_limits(grid: Grid, outcome: Outcome, change_mw: Array) -> Array:
    """By area: it pays for its further use of each interface and each row of security."""
    rows = sparse.vstack([grid.interface_matrix, grid.pair_matrix(outcome.pairs)], format="csr")
    dual = np.append(outcome.interface_dual_with_calls, outcome.pair_dual)
    return _payments_for_use(grid, rows, dual, change_mw)


def _payments_for_use(grid: Grid, rows: sparse.sparray, dual: Array, change_mw: Array) -> Array:
    """The same for any rows by (row, branch). A tie's use counts half for each side."""
    if not (rows.nnz and dual.any()):
        return np.zeros(len(grid.area))
    from_half, to_half = (
        incidence(grid.area_index[node], len(grid.area), 0.5)
        for node in (grid.from_index, grid.to_index)
    )
    halves = (from_half + to_half).T  # (branch, area)
    extra_flow = sparse.diags_array(change_mw)
    charges = -dual[:, None] * (rows @ extra_flow @ halves).toarray()  # (row, area)
    return payments_for_use(charges, takes_part=(abs(rows) @ halves).toarray() > 0)


def _payments_for_caps(grid: Grid, outcome: Outcome, p_without_trade: Array) -> Array:
    """By area: it pays for its units' further use of each cap."""
    owner = incidence(grid.area_index[grid.unit_node_index], len(grid.area)).T  # (unit, area)
    extra_use = grid.cap_matrix @ sparse.diags_array(outcome.p_mw - p_without_trade) @ owner
    takes_part = (abs(grid.cap_matrix) @ owner).toarray() > 0
    return payments_for_use(-outcome.interface_dual[:, None] * extra_use.toarray(), takes_part)
