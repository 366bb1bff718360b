"""What each area pays and gains by trading."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from coupling.errors import Faults, InfeasibleError, InputError, listed
from coupling.grid.boundary import boundary_of, subtotals_mw, tie_nodes
from coupling.grid.split import area_data
from coupling.labelled import Array, arrays, positions, total_by
from coupling.mechanisms.choice import Method
from coupling.mechanisms.desk import Desk, open_desk
from coupling.model.central import clear_on_day_ahead_flows
from coupling.model.equations import Network
from coupling.model.intraday import Outcome
from coupling.model.one_way import cleared_one_way
from coupling.model.protocol import MarketFactory, Terms
from coupling.model.shortfall import beyond_limits
from coupling.results.restore import restore, warn_if_unsettled
from coupling.results.schema import to_dataset


def settle(
    net: Any, ds: xr.Dataset, *, markets: Mapping[Any, MarketFactory] | None = None
) -> xr.Dataset:
    """Each area's cost with and without trade, `payment`, congestion rent and `gain`, per hour.

    Without trade, an area keeps the day-ahead flows on its ties. If it then can't meet
    its reserve, its cost without trade and its gain are NaN, and `shortfall_without_trade_mw` says
    by how much. They are NaN too if those flows overload a tie. Pass `markets` again if the run had
    black boxes.
    """
    grid, ds, outcome = restore(net, ds, "settle")
    factories = Method(markets=markets).factories(grid["area"].values, faults := Faults())
    faults.raise_if_any()
    differs = ds["area_is_black_box"].values != [factory is not None for factory in factories]
    if differs.any():
        raise InputError(
            "The run and markets= differ on whether area "
            f"{listed(ds['area'].values[differs])} is a "
            "black box. Pass the markets that the run had."
        )
    warn_if_unsettled(ds, "its prices, and the payments made at them, are provisional")
    data = [area_data(grid, area) for area in grid["area"].values]
    values = Settler(factories).settle(grid, data, vars(arrays(ds)), outcome)
    return to_dataset({"area": ds["area"].values, **values}, ds.attrs)


@dataclass(frozen=True)
class _Alone:
    outcome: Outcome
    lower_bound: float = np.nan


class Settler:
    """Settles one market after another on the same network, keeping the areas' models."""

    def __init__(self, factories: Sequence[MarketFactory | None]) -> None:
        self._factories = factories
        self._desks: dict[int, Desk] = {}

    def settle(
        self, grid: xr.Dataset, data: list[xr.Dataset], result: Mapping[str, Any], outcome: Outcome
    ) -> dict[str, Array]:
        n, shared, ends = Network(grid), boundary_of(grid), tie_nodes(grid)
        ties, flow, price = shared.ties, result["tie_flow_mw"], outcome.price
        angle = np.radians(result["day_ahead_border_angle_degree"]) * ties.angle_scale
        held = np.stack([result["day_ahead_tie_flow_mw"], angle])
        entries = np.append(held, subtotals_mw(grid, n.day_ahead_flow_mw))
        overloads = beyond_limits(entries, shared.lower, shared.upper, n.typical_mw()) > 0
        alone, flow_alone = np.full(len(data), np.nan), n.day_ahead_flow_mw.copy()
        for area, own in enumerate(data):
            entry, _ = shared.of(area)
            if not overloads[entry].any() and (found := self._alone(area, own, entries[entry])):
                alone[area] = found.cost[0]
                flow_alone[positions(n.branch, own.variables["branch"].values)] = found.flow_mw
        short = alone * 0
        # Holding the angles too may be all that stands in the way, and that is no need for trade.
        if (
            np.isnan(alone).any()
            and not any(self._factories)
            and (kept := clear_on_day_ahead_flows(grid))
        ):
            schedule, short = kept
            held, flow_alone = ties.boundary(held[0], schedule.angle_rad[ends]), schedule.flow_mw
            alone = np.where(short > 0, np.nan, schedule.cost)

        def by_area(from_side: Array, to_side: Array) -> Array:
            return total_by(ties.ends.ravel(), np.append(from_side, to_side), len(ties.areas))

        traded = flow - held[0]
        turned = result["border_angle_degree"] - np.degrees(held[1] / ties.angle_scale)
        paid = result["tie_price"] * traded + result["angle_price"] * turned
        payment = by_area(paid, -paid) + _interface_payments(n, outcome, flow_alone)
        spread = ties.shares[1] * price[ends[1]] - ties.shares[0] * price[ends[0]]
        return {
            "cost_with_trade": result["area_cost"],
            "cost_without_trade": alone,
            "payment": payment,
            "congestion_rent": by_area(*[spread * flow / 2] * 2),
            "traded_congestion_rent": by_area(*[spread * traded / 2] * 2),
            "gain": alone - result["area_cost"] + payment,
            "feasible_without_trade": ~np.isnan(alone),
            "shortfall_without_trade_mw": short,
        }

    def _alone(self, area: int, data: xr.Dataset, held: Array) -> Outcome | None:
        """The area's best schedule on this boundary, if it can keep that."""
        zero, no_toll = np.zeros(len(held)), np.zeros(data.sizes["tie"])

        def clear(directed: xr.Dataset) -> _Alone:
            if area in self._desks:
                self._desks[area].update(directed)
            else:
                self._desks[area] = open_desk(directed, self._factories[area], with_tolls=False)
            desk, ties = self._desks[area], slice(len(no_toll))
            limits = (getattr(desk.network, f"{end}_flow_mw") for end in ("min", "max"))
            low, high = (limit[desk.border.branch] for limit in limits)
            is_closed = beyond_limits(held[ties], low, high, desk.network.typical_mw()).any()
            if is_closed or not (
                found := desk.solve(Terms(zero, held, zero, held, held, no_toll, no_toll))
            ):
                raise InfeasibleError("The area can't keep this boundary.")
            return _Alone(desk.outcome(found.schedule, found.duals))

        try:
            return cleared_one_way(data, clear).best.outcome
        except InfeasibleError:
            return None


def _interface_payments(n: Network, outcome: Outcome, flow_alone: Array) -> Array:
    """By area: it pays for its further use of each interface, and the takings are shared evenly.

    A tie's use counts half for each side.
    """
    branch = positions(n.branch, n.member_branch)
    further = n.member_sign * (outcome.flow_mw - flow_alone)[branch]
    interface, areas = positions(n.interface, n.member_interface), len(n.area)
    charges, takes_part = np.zeros((2, len(n.interface), areas))
    for node in (n.start, n.end):
        place = interface, n.in_area[node[branch]]
        np.add.at(charges, place, -outcome.interface_dual[interface] * further / 2)
        takes_part[place] = 1.0
    shares = takes_part / takes_part.sum(axis=1, keepdims=True)
    return charges.sum(axis=1) @ shares - charges.sum(axis=0)
