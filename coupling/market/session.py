"""One market after another on a whole grid: split it, run the rounds, and merge the results.

The benchmark clears what the settings give to one operator: a joint day-ahead market, and the whole
under the mechanism "central". Unless the day-ahead market is coupled, it also answers the side
questions: who is short, and what the market would cost without trade or without contingencies.
"""

from __future__ import annotations

from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from coupling.benchmark.central import CentralModel, Optimum
from coupling.coordinator.choice import Method
from coupling.coordinator.exchange import Channel
from coupling.coordinator.loop import Agreement
from coupling.coordinator.markets import Markets
from coupling.errors import InfeasibleError, InputError
from coupling.grid.data import Grid
from coupling.labelled import Array, typical
from coupling.market.hosting import HostedOperators, Hosting
from coupling.model.boundary import boundary_of, ties_of
from coupling.model.commitment import as_cleared, is_undecided
from coupling.model.day_ahead import day_ahead_start, scheduled, without_contingencies
from coupling.model.limits import beyond_limits
from coupling.model.outcome import Outcome
from coupling.model.relaxation import by_area_mw, with_own_reserve, without_trade
from coupling.model.settings import Settings
from coupling.model.split import Split
from coupling.progress import report
from coupling.protocol.markets import MarketName
from coupling.protocol.shortage import Relaxation, Shortage, on_held_ties
from coupling.results.joining import Result, merge_area_results
from coupling.solver.threads import single_threaded_algebra

_HERE = Hosting()
#: A schedule on the day-ahead tie flows, and the reserve that each area then lacks.
_Held = tuple[Outcome, dict[Any, float]]


class Session:
    """A context for grids that differ only in demand, reserve and limits, which share models."""

    def __init__(
        self, grid: Grid, settings: Settings, method: Method, hosting: Hosting = _HERE
    ) -> None:
        self._grid, self._settings, self._method = grid, settings, method
        self.split, self.factories = Split(grid), method.factories(grid.operators)
        self._operators = HostedOperators(grid.operators.tolist(), self.factories, hosting)
        self._hosting = hosting
        self._last_optimum: tuple[Grid, Optimum] | None = None
        self._last_change: tuple[Array, Array] | None = None  # of the boundary, and of its prices
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(single_threaded_algebra())
        self._stack.callback(self._operators.close)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @cached_property
    def benchmark(self) -> CentralModel:
        return CentralModel(self._grid, lambda gap: report(_committing(gap)))

    def optimum(self, grid: Grid) -> Optimum:
        """The benchmark's intraday market, which is solved only once for the same grid."""
        if self._last_optimum is None or self._last_optimum[0] is not grid:
            self._last_optimum = grid, self.benchmark.intraday(grid)
        return self._last_optimum[1]

    def day_ahead(self, grid: Grid) -> Grid:
        """The grid with its day-ahead schedule."""
        if not self._settings.is_coupled:
            return self.benchmark.day_ahead(grid, self._settings.follows_net)
        day_ahead = self._markets(grid).day_ahead(
            grid.commitment if grid.committable.any() else None
        )
        secure = unsecured = self._merged(grid, day_ahead.agreement, "day-ahead")
        if grid.is_secured:
            unsecured = self._merged(grid, day_ahead.unsecured, "unsecured day-ahead")
        relaxed_price = np.full(len(grid.node), np.nan)
        relaxations = self._operators.results("relaxed") if day_ahead.proof.is_known else []
        for rows, relaxation in zip(self.split.rows, relaxations, strict=False):
            relaxed_price[rows["node"]] = relaxation.outcome.price
        found = day_ahead.rounds, day_ahead.proof, relaxed_price
        return scheduled(grid, secure.outcome, unsecured.outcome, *found)

    def intraday(self, grid: Grid) -> Result:
        """Clear a grid that has its day-ahead schedule."""
        result = (
            self._by_rounds(grid)
            if self._method.options
            else from_optimum(grid, self.optimum(grid))
        )
        if not grid.is_secured:
            return result
        cleared = as_cleared(grid, result.outcome)
        return replace(result, unsecured_cost=self._cost_without_contingencies(cleared))

    def _markets(self, grid: Grid) -> Markets:
        """Hand each operator its area. The coordinator gets only the boundary."""
        self._operators.load(self.split.areas(grid))
        return Markets(
            Channel(self._operators, grid.operators.tolist(), self._hosting.log),
            boundary_of(grid),
            self._method,
            is_secured=grid.is_secured,
            has_black_boxes=any(self.factories),
            options=grid.options if grid.holds_options else None,
            watch=self._hosting.watch,
            report=report,
        )

    def _merged(self, grid: Grid, agreement: Agreement, market: MarketName) -> Result:
        return merge_area_results(grid, self.split.rows, agreement, self._operators.results(market))

    def _by_rounds(self, grid: Grid) -> Result:
        """In a series, a market starts as far from its day-ahead result as the last one ended."""
        markets = self._markets(grid)
        start = base = markets.first_terms(day_ahead_start(grid, markets.boundary))
        must_move = grid.is_updated or base.is_flat or self._settings.follows_net
        if grid.holds_options and not must_move:
            start = replace(base, change_mw=0.0)  # the schedule stands, unless a call fails
        elif self._last_change:
            schedule, price = self._last_change
            start = replace(base, schedule=base.schedule + schedule, price=base.price + price)
            self._last_change = None
        explain = None if self._settings.is_coupled else lambda: self.benchmark.explanation(grid)
        can_start = is_undecided(grid) and any(
            is_undecided(area) and not black_box
            for area, black_box in zip(self.split.areas(grid), self.factories, strict=True)
        )
        try:
            agreement = markets.intraday(start, explain, grid.commitment if can_start else None)
        except InputError:
            if explain and not any(self.factories):
                self.optimum(grid)  # it can name the units whose cost falls without limit
            raise
        end = agreement.as_start(markets.boundary)
        if agreement.final.converged and np.isfinite(end.price).all() and not base.is_flat:
            self._last_change = end.schedule - base.schedule, end.price - base.price
        return self._merged(grid, agreement, "intraday")

    def _cost_without_contingencies(self, grid: Grid) -> Array:
        """By area: its cost had neither market been held to them, or NaN if there is none."""
        if self._settings.is_coupled:
            markets, commitment = (
                self._markets(grid),
                grid.commitment if grid.committable.any() else None,
            )
            if markets.without_contingencies(day_ahead_start(grid, markets.boundary), commitment):
                return self._operators.costs("without contingencies")
        else:
            with suppress(InfeasibleError):
                decided = self.benchmark.decided(without_contingencies(grid)).grid
                return self.benchmark.optimum(decided).outcome.cost
        return np.full(len(grid.area), np.nan)

    def real_time(self, grid: Grid, is_central: bool = False) -> tuple[Outcome, int]:
        """Clear one step of real time. Gives its rounds too."""
        if is_central or not self._method.options:
            return self.benchmark.as_committed(grid).outcome, 0
        markets = self._markets(grid)
        agreement = markets.real_time(day_ahead_start(grid, markets.boundary))
        return self._merged(grid, agreement, "intraday").outcome, len(agreement.rounds)

    def with_own_reserve(self, grid: Grid) -> Result | None:
        """The market, with its commitment as it stands, had the areas traded no options."""
        own = with_own_reserve(grid)
        if not self._settings.is_coupled:
            try:
                return from_optimum(own, self.benchmark.optimum(own))
            except InfeasibleError:
                return None
        markets = self._markets(grid)
        agreement = markets.with_own_reserve(day_ahead_start(grid, markets.boundary))
        return self._merged(own, agreement, "own reserve") if agreement else None

    def on_day_ahead_flows(
        self, grid: Grid, border_angle: Array | None
    ) -> tuple[Outcome, Array] | None:
        """The cheapest schedule that keeps every tie's flow, and the reserve that it lacks.

        It keeps these border angles too, if it can do so and lack nothing.
        """
        limits = grid.min_flow_mw, grid.max_flow_mw
        if beyond_limits(grid.day_ahead_flow_mw, *limits, grid.typical_mw)[grid.is_tie].any():
            return None
        clear = self._held_by_rounds if self._settings.is_coupled else self._held_centrally
        cleared = clear(grid, border_angle)
        return (cleared[0], by_area_mw(grid, cleared[1])) if cleared else None

    def _held_by_rounds(self, grid: Grid, border_angle: Array | None) -> _Held | None:
        markets = self._markets(grid)
        start = day_ahead_start(grid, markets.boundary)
        if (cleared := markets.without_trade(start, border_angle)) is None:
            return None
        agreement, short_mw = cleared
        held = without_trade(grid, short_mw)
        return self._merged(held, agreement, "without trade").outcome, short_mw

    def _held_centrally(self, grid: Grid, border_angle: Array | None) -> _Held | None:
        def cheapest(short_mw: dict[Any, float], holds_angles: bool) -> Outcome | None:
            angles = _angles_by_node(grid, border_angle if holds_angles else None)
            try:
                held = self.benchmark.decided(without_trade(grid, short_mw), angles).grid
                return self.benchmark.optimum(held, angles).outcome
            except InfeasibleError:
                return None

        def relax(relaxation: Relaxation) -> Shortage | None:
            held = self.benchmark.decided(without_trade(grid, {})).grid
            return self.benchmark.shortage(held, relaxation)

        return on_held_ties(cheapest, relax, tries_angles=border_angle is not None)


def _committing(gap: float) -> str:
    return f"committing units, gap {100 * gap:.2f} %" if np.isfinite(gap) else "committing units"


def _angles_by_node(grid: Grid, border_angle: Array | None) -> Array | None:
    """At the from-end of each AC tie, under its day-ahead flow. NaN elsewhere."""
    if border_angle is None:
        return None
    ties, angle = ties_of(grid), np.full(len(grid.node), np.nan)
    at_ends = ties.end_angles_rad(np.stack([grid.day_ahead_flow_mw[grid.is_tie], border_angle]))
    angle[grid.tie_nodes[0, ties.susceptance != 0]] = at_ends[0, ties.susceptance != 0]
    return angle


def from_optimum(grid: Grid, optimum: Optimum) -> Result:
    outcome = optimum.outcome
    least_cost_scale = 1e-4 * grid.typical_mw * typical(grid.cost_c1)
    boundary = ties_of(grid).boundary(
        outcome.flow_mw[grid.is_tie], outcome.angle_rad[grid.tie_nodes]
    )
    return Result(
        outcome,
        boundary,
        lower_bound=optimum.lower_bound,
        least_cost_scale=least_cost_scale,
        proof=optimum.proof,
    )
