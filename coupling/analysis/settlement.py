"""What each area pays and gains by trading."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from coupling.coordinator.choice import Method
from coupling.errors import Faults, InfeasibleError, InputError, listed
from coupling.grid.data import Grid
from coupling.labelled import Array, arrays, incidence, total_by
from coupling.market.session import Session
from coupling.model.boundary import boundary_of, day_ahead_boundary, ties_of
from coupling.model.constraints import Constraints
from coupling.model.limits import beyond_limits
from coupling.model.one_way import cleared_one_way
from coupling.model.outcome import Outcome
from coupling.model.reserve import by_area
from coupling.model.settings import Settings
from coupling.operator.operator import Operator
from coupling.protocol.boundary import Boundary
from coupling.protocol.terms import MarketFactory, Terms
from coupling.results.linked import presented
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
        own is not None for own in factories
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
    return presented(grid, to_dataset({"area": grid.area, **values}, ds.attrs))


class Baseline(NamedTuple):
    """A market without trade, as far as a settlement needs it."""

    cost: Array  # by area; NaN where it can't do without trade
    shortfall_mw: Array
    flow_mw: Array  # by branch
    tie_flow_mw: Array
    border_angle: Array  # by tie, times `angle_scale`


def settlement(
    n: Grid, result: Mapping[str, Any], outcome: Outcome, baseline: Baseline
) -> dict[str, Array]:
    """Each area is paid for how far its boundary is from the baseline's, at the market's prices."""
    ties, ends, flow, price = ties_of(n), n.tie_nodes, result["tie_flow_mw"], outcome.price

    def on_sides(from_side: Array, to_side: Array) -> Array:
        return total_by(n.area_index[ends].ravel(), np.append(from_side, to_side), len(n.area))

    traded = flow - baseline.tie_flow_mw
    turned = result["border_angle_degree"] - np.degrees(baseline.border_angle / ties.angle_scale)
    paid = result["tie_price"] * traded + result["angle_price"] * turned
    payment = on_sides(paid, -paid) + _payments_for_use(n, outcome, baseline.flow_mw)
    spread = ties.shares[1] * price[ends[1]] - ties.shares[0] * price[ends[0]]
    return {
        "cost_with_trade": result["area_cost"],
        "cost_without_trade": baseline.cost,
        "payment": payment,
        "congestion_rent": on_sides(*[spread * flow / 2] * 2),
        "traded_congestion_rent": on_sides(*[spread * traded / 2] * 2),
        "gain": baseline.cost - result["area_cost"] + payment,
        "feasible_without_trade": ~np.isnan(baseline.cost),
        "shortfall_without_trade_mw": baseline.shortfall_mw,
    }


@dataclass(frozen=True)
class _Alone:
    outcome: Outcome
    lower_bound: float = np.nan


class Settler:
    """Settles one market after another on the same network, keeping the areas' models."""

    def __init__(self, session: Session) -> None:
        self._session = session

    @cached_property
    def _operators(self) -> list[Operator]:
        pairs = zip(self._session.factories, self._session.split.models, strict=True)
        return [Operator(black_box, built) for black_box, built in pairs]

    def settle(self, n: Grid, result: Mapping[str, Any], outcome: Outcome) -> dict[str, Array]:
        # A grid that is restored from a result lacks the day-ahead angles of its star points.
        angle = np.radians(result["day_ahead_border_angle_degree"]) * n.angle_scale
        held = np.stack([result["day_ahead_tie_flow_mw"], angle])
        return settlement(n, result, outcome, self.without_trade(n, held)[1])

    def without_trade(self, n: Grid, held: Array | None = None) -> tuple[Outcome, Baseline]:
        """Each area's best schedule on the day-ahead boundary, or on this one. It has no prices."""
        boundary, entries = boundary_of(n), day_ahead_boundary(n)
        held = boundary.by_tie(entries) if held is None else held
        alone = replace(Outcome.unknown(n), flow_mw=n.day_ahead_flow_mw.copy())
        if not n.is_secured:  # security binds the areas together
            self._fill_area_by_area(alone, n, boundary, np.append(held, entries[held.size :]))
        short = alone.cost * 0
        # Holding the angles too may be all that stands in the way, and that is no need for trade.
        if (
            np.isnan(alone.cost).any()
            and not any(self._session.factories)
            and (kept := self._session.on_day_ahead_flows(n, held[1] if n.is_secured else None))
        ):
            alone, short = kept
            held = boundary.ties.boundary(held[0], alone.angle_rad[n.tie_nodes])
            is_short = total_by(n.operator_of, short, len(n.operators))[n.operator_of] > 0
            alone = replace(alone, cost=np.where(is_short, np.nan, alone.cost))
        return alone, Baseline(alone.cost, short, alone.flow_mw, held[0], held[1])

    def _fill_area_by_area(self, alone: Outcome, n: Grid, boundary: Boundary, held: Array) -> None:
        """Put in the schedule of each area that can keep these entries of the boundary."""
        split = self._session.split
        is_overloaded = beyond_limits(held, boundary.lower, boundary.upper, n.typical_mw) > 0
        adder = np.array([added.area for added in n.extensions for _ in added.lower], object)
        for k, (area, rows) in enumerate(zip(split.areas(n), split.rows, strict=True)):
            entries = boundary.of(k)[0]
            if not is_overloaded[entries].any() and (
                found := _on_boundary(self._operators[k], area, held[entries])
            ):
                alone.cost[rows["area"]], alone.p_mw[rows["unit"]] = found.cost, found.p_mw
                alone.flow_mw[rows["branch"]] = found.flow_mw
                alone.added[adder == n.operators[k]] = found.added


def _on_boundary(operator: Operator, area: Grid, held: Array) -> Outcome | None:
    """The area's best schedule on this boundary, if it can keep that."""
    zero, no_toll = np.zeros(len(held)), np.zeros(area.is_tie.sum())
    terms, flows = Terms(zero, held, zero, held, held, no_toll, no_toll), held[: len(no_toll)]

    def clear(directed: Grid) -> _Alone:
        market, tie = operator.market(directed), directed.is_tie
        limits = directed.min_flow_mw[tie], directed.max_flow_mw[tie]
        is_closed = beyond_limits(flows, *limits, directed.typical_mw).any()
        if is_closed or (found := market.solve(terms)) is None:
            raise InfeasibleError("The area can't keep this boundary.")
        return _Alone(market.outcome(found.schedule, found.duals))

    try:
        return cleared_one_way(area, clear).best.outcome
    except InfeasibleError:
        return None


def _payments_for_use(n: Grid, outcome: Outcome, flow_alone: Array) -> Array:
    """By area: it pays for its further use of each interface and each row of security.

    A row's takings are shared evenly among its areas. A tie's use counts half for each side.
    """
    rows = sparse.vstack([n.interface_matrix, n.pair_matrix(outcome.pairs)], format="csr")
    dual = np.append(outcome.interface_dual, outcome.pair_dual)
    at_start, at_end = (
        incidence(n.area_index[node], len(n.area), 0.5) for node in (n.from_index, n.to_index)
    )
    halves = (at_start + at_end).T
    further = sparse.diags_array(outcome.flow_mw - flow_alone)
    charges = -dual[:, None] * (rows @ further @ halves).toarray()
    takes_part = (abs(rows) @ halves).toarray() > 0
    shares = takes_part / takes_part.sum(axis=1, keepdims=True)
    return charges.sum(axis=1) @ shares - charges.sum(axis=0)
