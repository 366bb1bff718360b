"""One market after another on a whole grid: split it, run the rounds, and merge the results.

The benchmark clears what the settings give to one operator: a joint day-ahead market, and the whole
under the mechanism "central". Unless the day-ahead market is coupled, it also answers the side
questions: who is short, and what the market would cost without trade or without contingencies.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from coupling.benchmark.central import CentralModel, Optimum
from coupling.coordinator.choice import Method
from coupling.errors import InfeasibleError, InputError
from coupling.grid.data import Grid
from coupling.labelled import Array, typical
from coupling.market.rounds import Coupled, Hosting, Rounds
from coupling.model.boundary import boundary_of, ties_of
from coupling.model.day_ahead import day_ahead_start, scheduled, without_contingencies
from coupling.model.limits import beyond_limits
from coupling.model.outcome import Outcome
from coupling.model.relaxation import with_ties_held
from coupling.model.settings import Settings
from coupling.model.split import Split
from coupling.model.stored import remove_idle_cycling
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.shortage import Relaxation, Shortage
from coupling.results.joining import Result, merge_area_results
from coupling.solver.threads import single_threaded_algebra

_HERE = Hosting()


class Session:
    """A context for grids that differ only in demand, reserve and limits, which share models."""

    def __init__(
        self, grid: Grid, settings: Settings, method: Method, hosting: Hosting = _HERE
    ) -> None:
        self._grid, self._settings, self._method = grid, settings, method
        self.split, self._rounds = Split(grid), Rounds(grid.operators, method, hosting)
        self.factories = self._rounds.black_boxes
        self._last_optimum: tuple[Grid, Optimum] | None = None
        self._last_change: tuple[Array, Array] | None = None  # of the boundary, and of its prices
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(single_threaded_algebra())
        self._stack.callback(self._rounds.close)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @cached_property
    def benchmark(self) -> CentralModel:
        return CentralModel(self._grid)

    def optimum(self, grid: Grid) -> Optimum:
        """The benchmark's intraday market, which is solved only once for the same grid."""
        if self._last_optimum is None or self._last_optimum[0] is not grid:
            self._last_optimum = grid, self.benchmark.intraday(grid)
        return self._last_optimum[1]

    def day_ahead(self, grid: Grid) -> Grid:
        """The grid with its day-ahead schedule."""
        if not self._settings.is_coupled:
            return self.benchmark.day_ahead(grid, self._settings.follows_net)
        markets = self._rounds.day_ahead(self.split.areas(grid), boundary_of(grid))
        secure, unsecured = (
            self._merged(grid, run).outcome for run in (markets.secure, markets.unsecured)
        )
        return scheduled(grid, secure, unsecured.p_mw, markets.rounds)

    def intraday(self, grid: Grid) -> Result:
        """Clear a grid that has its day-ahead schedule."""
        result = (
            self._by_rounds(grid)
            if self._method.options
            else from_optimum(grid, self.optimum(grid))
        )
        if not grid.is_secured:
            return result
        return replace(result, unsecured_cost=self._cost_without_contingencies(grid))

    def _taken_apart(self, grid: Grid) -> tuple[list[Grid], Boundary, Start]:
        """Each area's grid, and what is known to all: the boundary and its day-ahead result."""
        boundary = boundary_of(grid)
        return self.split.areas(grid), boundary, day_ahead_start(grid, boundary)

    def _merged(self, grid: Grid, coupled: Coupled) -> Result:
        return merge_area_results(grid, self.split.rows, coupled.agreement, coupled.areas)

    def _by_rounds(self, grid: Grid) -> Result:
        """In a series, a market starts as far from its day-ahead result as the last one ended."""
        areas, boundary, day_ahead = self._taken_apart(grid)
        is_flat = self._method.start == "flat"
        start = base = Start.flat(boundary, day_ahead.day_ahead) if is_flat else day_ahead
        if self._last_change:
            schedule, price = self._last_change
            start = replace(base, schedule=base.schedule + schedule, price=base.price + price)
            self._last_change = None
        explain = None if self._settings.is_coupled else lambda: self.benchmark.explanation(grid)
        try:
            coupled = self._rounds.intraday(areas, boundary, start, explain)
        except InputError:
            if explain and not any(self.factories):
                self.optimum(grid)  # it can name the units whose cost falls without limit
            raise
        end = coupled.as_start(boundary)
        if coupled.agreement.final.converged and np.isfinite(end.price).all() and not base.is_flat:
            self._last_change = end.schedule - base.schedule, end.price - base.price
        return self._merged(grid, coupled)

    def _cost_without_contingencies(self, grid: Grid) -> Array:
        """By area: its cost had neither market been held to them, or NaN if there is none."""
        if self._settings.is_coupled:
            return self._rounds.costs_without_contingencies(*self._taken_apart(grid))
        try:
            return self.benchmark.optimum(without_contingencies(grid)).outcome.cost
        except InfeasibleError:
            return np.full(len(grid.area), np.nan)

    def on_day_ahead_flows(
        self, grid: Grid, border_angle: Array | None
    ) -> tuple[Outcome, Array] | None:
        """The cheapest schedule that keeps every tie's flow, and the reserve that it lacks.

        It keeps these border angles too, if it can do so and lack nothing.
        """
        limits = grid.min_flow_mw, grid.max_flow_mw
        if beyond_limits(grid.day_ahead_flow_mw, *limits, grid.typical_mw)[grid.is_tie].any():
            return None
        held = with_ties_held(grid)
        if border_angle is not None and (outcome := self._cheapest(held, border_angle)):
            return outcome, np.zeros(len(grid.area))
        if (lacking := self._shortage(held, Relaxation("reserve", keeps_outages=True))) is None:
            return None
        short_mw = np.array([lacking.short_mw.get(area, 0.0) for area in grid.area.tolist()])
        reserve_mw = np.maximum(grid.required_reserve_mw - short_mw * (1 + 1e-6), 0)
        outcome = self._cheapest(replace(held, required_reserve_mw=reserve_mw), None)
        return (outcome, short_mw) if outcome else None

    def _shortage(self, grid: Grid, relaxation: Relaxation) -> Shortage | None:
        if self._settings.is_coupled:
            return self._rounds.shortage(*self._taken_apart(grid), relaxation)
        return self.benchmark.shortage(grid, relaxation)

    def _cheapest(self, grid: Grid, border_angle: Array | None) -> Outcome | None:
        if self._settings.is_coupled:
            areas, boundary, start = self._taken_apart(grid)
            if border_angle is not None:
                boundary = boundary.holding(np.flatnonzero(boundary.is_angle), border_angle)
            coupled = self._rounds.optimum(areas, boundary, start, "without trade")
            return self._merged(grid, coupled).outcome if coupled else None
        try:
            return self.benchmark.optimum(grid, _angles_by_node(grid, border_angle)).outcome
        except InfeasibleError:
            return None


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
    remove_idle_cycling(grid, outcome)
    boundary = ties_of(grid).boundary(
        outcome.flow_mw[grid.is_tie], outcome.angle_rad[grid.tie_nodes]
    )
    return Result(
        outcome, boundary, lower_bound=optimum.lower_bound, least_cost_scale=least_cost_scale
    )
