"""One network's models, built once and used for one market after another."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from typing import Any, Self

import numpy as np
import xarray as xr

from coupling.errors import Faults, InfeasibleError, SolverError
from coupling.grid.boundary import Boundary, boundary_of, subtotals_mw, tie_nodes, tie_rows
from coupling.grid.read import read_net
from coupling.grid.split import area_data, own_rows, renewed, with_keepers
from coupling.labelled import Array, positions, typical
from coupling.mechanisms.choice import Method
from coupling.mechanisms.exchange import Exchange, Hosts, LocalHosts
from coupling.mechanisms.joining import Cleared, joined
from coupling.mechanisms.loop import Mechanism, Refused, Round, Start, run_rounds
from coupling.model.central import CentralModel
from coupling.model.day_ahead import DayAheadModel, merit_order_prices, net_schedule
from coupling.model.duals import limit_duals, tie_prices
from coupling.model.equations import Network
from coupling.model.one_way import cleared_one_way
from coupling.model.reserve import with_reserve
from coupling.model.shortfall import reserve_shortfall, shortfall_error
from coupling.settings import Settings
from coupling.solver.program import Unbounded
from coupling.solver.threads import single_threaded_algebra


def checked_grid(net: Any, settings: Settings, method: Method) -> xr.Dataset:
    """The net's grid under these settings. Raises one error for all faults of either."""
    faults = Faults()
    grid = with_reserve(read_net(net, settings.areas, faults), settings, faults)
    factories = method.factories(grid["area"].values, faults)
    grid = with_keepers(grid, np.array([factory is not None for factory in factories]), faults)
    if method.options and method.options.with_tolls:
        _refuse_shared_interfaces(Network(grid), faults)
    if settings.day_ahead == "net":
        net_schedule(Network(grid), faults)
    faults.raise_if_any()
    return grid


def _refuse_shared_interfaces(n: Network, faults: Faults) -> None:
    on_ties = (n.from_area != n.to_area)[positions(n.branch, n.member_branch)]
    shared = dict.fromkeys([*n.member_interface[on_ties], *n.subtotal_interface])
    faults.add(
        "interface",
        [label.partition(":")[2] for label in shared],
        "branches",
        "the paper's algorithm has no price for a limit that areas share",
        "Use mechanism='offers' or 'admm'",
    )


class Session:
    """A context in which grids that differ only in demand, reserve and unit ranges are cleared."""

    def __init__(
        self,
        grid: xr.Dataset,
        method: Method,
        client: Any = None,
        threads: bool = True,
        pulse: Callable[[], None] = lambda: None,
    ) -> None:
        """`pulse` is called again and again while the areas are at work."""
        self._method, self._client, self._threads, self._pulse = method, client, threads, pulse
        self._areas: list[Any] = grid["area"].values.tolist()
        self.factories = method.factories(grid["area"].values, Faults())
        self._rows = [own_rows(grid, area) for area in self._areas]
        self._day_ahead = DayAheadModel(grid)
        self._central: CentralModel | None = None
        self._data: list[xr.Dataset] = []
        self._hosts: Hosts | None = None
        self._lead: tuple[Array, Array] | None = None  # of the last outcome over its day-ahead
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(single_threaded_algebra())
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def day_ahead(self, grid: xr.Dataset, settings: Settings) -> xr.Dataset:
        return self._day_ahead.clear(grid, follow_net=settings.day_ahead == "net")

    def area_data(self, grid: xr.Dataset) -> list[xr.Dataset]:
        if self._data:
            return [
                renewed(data, grid, rows) for data, rows in zip(self._data, self._rows, strict=True)
            ]
        self._data = [area_data(grid, *own) for own in zip(self._areas, self._rows, strict=True)]
        return self._data

    def intraday(
        self,
        grid: xr.Dataset,
        watch: Callable[[Round], None] = lambda _: None,
        log: Callable[[dict[str, Any]], None] | None = None,
    ) -> Cleared:
        """Clear a grid that has its day-ahead schedule."""
        if (mechanism := self._method.options) is None:
            return self._centrally(grid)

        def clear(directed: xr.Dataset) -> Cleared:
            try:
                return self._by_rounds(directed, mechanism, watch, log)
            except Refused as refusal:
                raise self._explained(directed, refusal) from None
            except Unbounded:
                self._centrally(directed)  # it names the units at fault, if it is the market
                raise SolverError("An area's cost falls without limit. Check its market.") from None

        search = cleared_one_way(grid, clear)
        return replace(
            search.best,
            lower_bound=search.lower_bound,
            converged=all(each.converged for each in search.results),
            solves=sum(each.solves for each in search.results),
            bytes=sum(each.bytes for each in search.results),
        )

    def _centrally(self, grid: xr.Dataset) -> Cleared:
        self._central = self._central or CentralModel(grid)
        optimum, n = self._central.clear(grid), Network(grid)
        outcome, ties = optimum.outcome, boundary_of(grid).ties
        boundary = ties.boundary(
            outcome.flow_mw[tie_rows(grid)], outcome.angle_rad[tie_nodes(grid)]
        )
        least = 1e-4 * n.typical_mw() * typical(n.cost_c1)
        return Cleared(outcome, boundary, lower_bound=optimum.lower_bound, least_cost_scale=least)

    def _by_rounds(
        self,
        grid: xr.Dataset,
        mechanism: Mechanism,
        watch: Callable[[Round], None],
        log: Callable[[dict[str, Any]], None] | None,
    ) -> Cleared:
        if self._hosts is None:
            self._hosts = self._new_hosts(mechanism)
            self._stack.callback(self._hosts.close)
        self._hosts.load(self.area_data(grid))
        shared = boundary_of(grid)
        base = _start(grid, shared, self._method.start == "flat")
        start, lead, self._lead = base, self._lead, None
        if lead is not None:
            start = replace(base, boundary=base.boundary + lead[0], price=base.price + lead[1])

        @cache
        def check_feasibility() -> None:
            """Outside the mechanism, from the whole net. It is no help with a black box."""
            if not any(self.factories) and (short := reserve_shortfall(grid)) != {}:
                raise shortfall_error(grid, short)

        def follow(result: Round) -> None:
            watch(result)
            if result.seems_infeasible:
                check_feasibility()

        run = mechanism.begin(shared, start, Exchange(self._hosts, self._areas, log))
        record = run_rounds(run, self._method.rounds, follow)
        final = record.ending.final
        if final.converged and not mechanism.with_tolls and not base.is_flat:
            self._lead = final.sides.mean(axis=0) - base.boundary, final.price - base.price
        if not record.ending.agreed:  # the paper's rule has no test, and the others may stop first
            check_feasibility()
        return joined(grid, shared, self._rows, record)

    def _new_hosts(self, mechanism: Mechanism) -> Hosts:
        if self._client is None:
            return LocalHosts(self.factories, mechanism.with_tolls, self._threads, self._pulse)
        from coupling.mechanisms.remote import RemoteHosts  # distributed is slow to import

        return RemoteHosts(
            self._client, self._areas, self.factories, mechanism.with_tolls, self._pulse
        )

    def _explained(self, grid: xr.Dataset, refusal: Refused) -> Exception:
        """A mechanism knows that the areas can't agree. The caller's net shows who is short."""
        if any(self.factories):
            return InfeasibleError(f"{refusal} Relax the areas' own constraints.")
        short = reserve_shortfall(grid)
        if short != {}:
            error = shortfall_error(grid, short)
            return InfeasibleError(f"{error} {refusal}", error.shortfall_mw)
        if self._method.options and self._method.options.with_tolls:
            return InfeasibleError(
                f"{refusal} The market itself is feasible: use mechanism='offers'."
            )
        return SolverError(
            f"{refusal} Yet the market is feasible, if only just. Try another mechanism or start."
        )


def _start(grid: xr.Dataset, shared: Boundary, flat: bool) -> Start:
    """The day-ahead flows, angles and prices on the boundary, or zeros for them all."""
    n, ties, ends = Network(grid), shared.ties, tie_nodes(grid)
    on_ties = ties.boundary(n.day_ahead_flow_mw[tie_rows(grid)], n.day_ahead_angle_rad[ends])
    day_ahead = np.append(on_ties, subtotals_mw(grid, n.day_ahead_flow_mw))
    if flat:
        return Start(day_ahead, 0 * day_ahead, 0 * day_ahead, 0 * on_ties, is_flat=True)
    price, interface_dual = n.day_ahead_price, np.nan_to_num(n.day_ahead_interface_dual)
    limit_dual = limit_duals(n, n.day_ahead_flow_dual, interface_dual)
    if np.isnan(price).any():  # the net's own schedule: each area quotes its own margin
        price = merit_order_prices(grid)
        limit_dual = price[n.start] - price[n.end]
    for_subtotals = interface_dual[positions(n.interface, n.subtotal_interface)]
    prices = np.append(tie_prices(n, ties, price, limit_dual), for_subtotals)
    return Start(day_ahead, day_ahead, prices, price[ends])
