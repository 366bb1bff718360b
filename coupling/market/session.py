"""One network's models, built once and used for one market after another."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from coupling.areas.cluster import Cluster
from coupling.areas.hosts import Hosts, LocalHosts
from coupling.errors import Faults, InfeasibleError, SolverError, listed, warn
from coupling.grid.contingencies import with_contingencies
from coupling.grid.data import Grid
from coupling.grid.read import read_net
from coupling.grid.split import with_keepers
from coupling.labelled import Array, positions, typical
from coupling.mechanisms.choice import Method
from coupling.mechanisms.exchange import Exchange
from coupling.mechanisms.loop import Mechanism, Refused, Round, Start, run_rounds
from coupling.model.boundary import Boundary, boundary_of, day_ahead_boundary, ties_of
from coupling.model.central import Optimum
from coupling.model.constraints import with_constraints
from coupling.model.day_ahead import merit_order_prices, net_schedule
from coupling.model.duals import tie_prices
from coupling.model.models import Models
from coupling.model.one_way import cleared_one_way
from coupling.model.outcome import Outcome
from coupling.model.reserve import by_area, with_reserve
from coupling.model.settings import Settings
from coupling.model.shortfall import reserve_shortfall, shortfall_error
from coupling.model.stored import without_idle_cycling
from coupling.results.added import check_names
from coupling.results.joining import Cleared, joined
from coupling.results.schedules import earlier_schedules, schedule_of
from coupling.solver.program import Unbounded
from coupling.solver.threads import single_threaded_algebra

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def checked_grid(
    net: pandapowerNet, settings: Settings, method: Method, is_linked: bool = False
) -> Grid:
    """The net's grid under these settings. Raises one error for all faults of either."""
    faults = Faults()
    grid = prepared(read_net(net, settings.areas, faults), settings, method, faults, is_linked)
    for note in grid.notes:
        warn(note)
    return grid


def prepared(
    grid: Grid, settings: Settings, method: Method, faults: Faults, is_linked: bool
) -> Grid:
    """A grid that has just been read, under these settings. `faults` are those of the reading."""
    grid = with_reserve(grid, settings, faults)
    is_black_box = np.array(
        [bool(own) for own in by_area("markets", method.markets, grid.area, faults)]
    )
    is_constrained = [
        bool(own) for own in by_area("constraints", settings.constraints, grid.area, faults)
    ]
    faults.add(
        "area",
        grid.area[is_black_box & is_constrained],
        "constraints",
        "it is a black box, whose model can't be added to",
        "Impose them in your own market",
    )
    grid = with_keepers(grid, is_black_box, faults)
    chosen = settings.contingencies, settings.monitored, settings.emergency_rating
    if (grid := with_contingencies(grid, *chosen, faults)).is_secured:
        problem = "it is a black box, whose flows after an outage can't be known"
        faults.add("area", grid.area[is_black_box], "contingencies", problem, "Drop one of the two")
    if method.options and method.options.with_tolls:
        _refuse_shared_interfaces(grid, faults)
    if settings.follows_net:
        net_schedule(grid, faults)
    faults.raise_if_any()
    if is_linked:
        return grid
    said = (
        f"Each period stands alone, so {listed(grid.unit[grid.is_store], 3)} can give power "
        "whatever it holds. Link the periods with profiles=, or in a series with a horizon above 1."
    )
    return constrained(
        replace(grid, notes=grid.notes + (said,) * bool(grid.is_store.any())), settings
    )


def constrained(grid: Grid, settings: Settings) -> Grid:
    """The grid with what the user's constraints add to it, on its data as it now stands."""
    grid = with_constraints(
        grid, by_area("constraints", settings.constraints, grid.operators, Faults())
    )
    check_names(grid)
    return grid


def _refuse_shared_interfaces(n: Grid, faults: Faults) -> None:
    on_ties = n.is_tie[positions(n.branch, n.member_branch)]
    shared = dict.fromkeys([*n.member_interface[on_ties], *n.subtotal_interface])
    faults.add(
        "interface",
        [label.partition(":")[2] for label in shared],
        "branches",
        "the paper's algorithm has no price for a limit that areas share",
        remedy := "Use mechanism='offers' or 'admm'",
    )
    problem = "the paper's algorithm has no price for an outage"
    faults.add("setting", ["contingencies"] * n.is_secured, "", problem, remedy)


class Session:
    """A context in which grids that differ only in demand, reserve and unit ranges are cleared."""

    def __init__(
        self,
        grid: Grid,
        method: Method,
        cluster: Cluster | None = None,
        threads: bool = True,
        pulse: Callable[[], None] = lambda: None,
        for_audit: bool = False,
    ) -> None:
        """`pulse` is called again and again while the areas are at work."""
        self._method, self._cluster, self._threads, self._pulse = method, cluster, threads, pulse
        self._areas: list[Any] = grid.operators.tolist()
        self.factories = method.factories(grid.operators)
        self.models = Models(grid, for_audit or bool(method.options and method.options.with_tolls))
        self._last_optimum: tuple[Grid, Optimum] | None = None
        self._hosts: Hosts | None = None
        self._lead: tuple[Array, Array] | None = None  # of the last outcome over its day-ahead
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(single_threaded_algebra())
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def day_ahead(self, grid: Grid, settings: Settings, later: Grid | None = None) -> Grid:
        """The grid of one period's intraday market. `later` has any newer forecast."""
        if isinstance(settings.day_ahead, xr.Dataset):
            (schedule,), later = earlier_schedules(settings.day_ahead, grid), later or grid
        else:
            cleared = self.models.central.day_ahead(grid, settings.follows_net)
            schedule = schedule_of(cleared)
        grid = replace(later or grid, **schedule, is_updated=later is not None)
        return constrained(grid, settings)

    def optimum(self, grid: Grid) -> Optimum:
        """The central benchmark, which is solved only once for the same grid."""
        if self._last_optimum is None or self._last_optimum[0] is not grid:
            self._last_optimum = grid, self.models.central.intraday(grid)
        return self._last_optimum[1]

    def intraday(
        self,
        grid: Grid,
        watch: Callable[[Round], None] = lambda _: None,
        log: Callable[[dict[str, Any]], None] | None = None,
    ) -> Cleared:
        """Clear a grid that has its day-ahead schedule."""
        cleared = self._cleared(grid, watch, log)
        if not grid.is_secured:
            return cleared
        return replace(cleared, unsecured_cost=self.models.central.without_contingencies(grid))

    def _cleared(
        self,
        grid: Grid,
        watch: Callable[[Round], None],
        log: Callable[[dict[str, Any]], None] | None,
    ) -> Cleared:
        if (mechanism := self._method.options) is None:
            return _tidied(grid, from_optimum(grid, self.optimum(grid)))

        def clear(directed: Grid) -> Cleared:
            try:
                return self._by_rounds(directed, mechanism, watch, log)
            except Refused as refusal:
                raise self._explained(directed, refusal) from None
            except Unbounded:
                self.optimum(directed)  # it names the units at fault, if it is the market
                raise SolverError("An area's cost falls without limit. Check its market.") from None

        search = cleared_one_way(grid, clear)
        return replace(
            _tidied(grid, search.best),
            lower_bound=search.lower_bound,
            converged=all(each.converged for each in search.results),
            solves=sum(each.solves for each in search.results),
            bytes=sum(each.bytes for each in search.results),
        )

    def _by_rounds(
        self,
        grid: Grid,
        mechanism: Mechanism,
        watch: Callable[[Round], None],
        log: Callable[[dict[str, Any]], None] | None,
    ) -> Cleared:
        if self._hosts is None:
            self._hosts = self._new_hosts(mechanism)
            self._stack.callback(self._hosts.close)
        self._hosts.load(self.models.area_grids(grid))
        shared = boundary_of(grid)
        base = _start(grid, shared, self._method.start == "flat")
        start, lead, self._lead = base, self._lead, None
        if lead is not None:
            start = replace(base, boundary=base.boundary + lead[0], price=base.price + lead[1])

        @cache
        def check_feasibility() -> None:
            """Outside the mechanism, from the whole net. It is no help with a black box."""
            if grid.is_secured:
                self.optimum(grid)
            elif not any(self.factories) and (short := reserve_shortfall(grid)) != {}:
                raise shortfall_error(grid, short)

        def follow(result: Round) -> None:
            watch(result)
            if result.seems_infeasible:
                check_feasibility()

        exchange, most = Exchange(self._hosts, self._areas, log), self._method.rounds
        record = run_rounds(mechanism.begin, shared, start, exchange, most, follow, grid.is_secured)
        final, own = record.ending.final, slice(len(base.price))
        if final.converged and not mechanism.with_tolls and not base.is_flat:
            self._lead = (
                final.sides.mean(axis=0)[own] - base.boundary,
                final.price[own] - base.price,
            )
        if not record.ending.agreed:  # the paper's rule has no test, and the others may stop first
            check_feasibility()
        return joined(grid, shared, self.models.rows, record)

    def _new_hosts(self, mechanism: Mechanism) -> Hosts:
        if self._cluster is None:
            return LocalHosts(
                self.factories, self.models.areas, mechanism.with_tolls, self._threads, self._pulse
            )
        from coupling.areas.remote import RemoteHosts  # distributed is slow to import

        return RemoteHosts(
            self._cluster, self._areas, self.factories, mechanism.with_tolls, self._pulse
        )

    def _explained(self, grid: Grid, refusal: Refused) -> Exception:
        """A mechanism knows that the areas can't agree. The caller's net shows who is short."""
        if any(self.factories):
            return InfeasibleError(f"{refusal} Relax the areas' own constraints.")
        if grid.is_secured:
            try:
                self.optimum(grid)
            except InfeasibleError as insecure:
                return insecure
        elif (short := reserve_shortfall(grid)) != {}:
            error = shortfall_error(grid, short)
            return InfeasibleError(f"{error} {refusal}", error.shortfall_mw, error.surplus_mw)
        if self._method.options and self._method.options.with_tolls:
            return InfeasibleError(
                f"{refusal} The market itself is feasible: use mechanism='offers'."
            )
        return SolverError(
            f"{refusal} Yet the market is feasible, if only just. Try another mechanism or start."
        )


def _tidied(grid: Grid, cleared: Cleared) -> Cleared:
    if grid.periods:
        without_idle_cycling(grid, cleared.outcome)
    return cleared


def from_optimum(grid: Grid, optimum: Optimum) -> Cleared:
    o, least = optimum.outcome, 1e-4 * grid.typical_mw * typical(grid.cost_c1)
    boundary = ties_of(grid).boundary(o.flow_mw[grid.is_tie], o.angle_rad[grid.tie_nodes])
    return Cleared(o, boundary, lower_bound=optimum.lower_bound, least_cost_scale=least)


def _start(grid: Grid, shared: Boundary, flat: bool) -> Start:
    """The day-ahead flows, angles and prices on the boundary, or zeros for them all."""
    day_ahead, ends = day_ahead_boundary(grid), grid.tie_nodes
    if flat:
        return Start(day_ahead, 0 * day_ahead, 0 * day_ahead, np.zeros(ends.shape), is_flat=True)
    price, flow_dual = grid.day_ahead_price, grid.day_ahead_flow_dual
    if np.isnan(price).any():  # the net's own schedule: each area quotes its own margin
        price = merit_order_prices(grid)
        flow_dual = price[grid.start] - price[grid.end]
    plain, interface_dual = (
        replace(grid, extensions=()),
        np.nan_to_num(grid.day_ahead_interface_dual),
    )
    duals = replace(
        Outcome.unknown(plain), price=price, flow_dual=flow_dual, interface_dual=interface_dual
    )
    for_subtotals = interface_dual[positions(grid.interface, grid.subtotal_interface)]
    prices = np.append(tie_prices(plain, shared.ties, duals), for_subtotals)
    return Start(day_ahead, day_ahead, prices, price[ends])
