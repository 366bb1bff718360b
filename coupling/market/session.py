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
from coupling.model.stored import without_idle_cycling
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.shortage import Relaxation, Shortage
from coupling.results.joining import Result, joined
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
        self._lead: tuple[Array, Array] | None = None  # of the last outcome over its day-ahead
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
        cleared = self._rounds.day_ahead(self.split.areas(grid), boundary_of(grid))
        secure, bare = (
            self._merged(grid, run).outcome for run in (cleared.secure, cleared.unsecured)
        )
        return scheduled(grid, secure, bare.p_mw, cleared.rounds)

    def intraday(self, grid: Grid) -> Result:
        """Clear a grid that has its day-ahead schedule."""
        cleared = (
            self._by_rounds(grid)
            if self._method.options
            else from_optimum(grid, self.optimum(grid))
        )
        if not grid.is_secured:
            return cleared
        return replace(cleared, unsecured_cost=self._cost_without_contingencies(grid))

    def _public(self, grid: Grid) -> tuple[list[Grid], Boundary, Start]:
        """The grid taken apart: each area's own, and what is known to all."""
        boundary = boundary_of(grid)
        return self.split.areas(grid), boundary, day_ahead_start(grid, boundary)

    def _merged(self, grid: Grid, coupled: Coupled) -> Result:
        return joined(grid, self.split.rows, coupled.agreement, coupled.areas)

    def _by_rounds(self, grid: Grid) -> Result:
        """In a series, each market starts with the last one's lead over its day-ahead schedule."""
        areas, boundary, start = self._public(grid)
        start = base = (
            Start.flat(boundary, start.day_ahead) if self._method.start == "flat" else start
        )
        if lead := self._lead:
            start, self._lead = (
                replace(base, schedule=base.schedule + lead[0], price=base.price + lead[1]),
                None,
            )
        explain = None if self._settings.is_coupled else lambda: self.benchmark.explanation(grid)
        try:
            coupled = self._rounds.intraday(areas, boundary, start, explain)
        except InputError:
            if explain and not any(self.factories):
                self.optimum(grid)  # it can name the units whose cost falls without limit
            raise
        end = coupled.as_start(boundary)
        if coupled.agreement.final.converged and np.isfinite(end.price).all() and not base.is_flat:
            self._lead = end.schedule - base.schedule, end.price - base.price
        return self._merged(grid, coupled)

    def _cost_without_contingencies(self, grid: Grid) -> Array:
        """By area: its cost had neither market been held to them, or NaN if there is none."""
        if self._settings.is_coupled:
            return self._rounds.costs_without_contingencies(*self._public(grid))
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
        if border_angle is not None and (found := self._cheapest(held, border_angle)):
            return found, np.zeros(len(grid.area))
        if (lacking := self._shortage(held, Relaxation("reserve", keeps_outages=True))) is None:
            return None
        short = np.array([lacking.short_mw.get(area, 0.0) for area in grid.area.tolist()])
        left = np.maximum(grid.required_reserve_mw - short * (1 + 1e-6), 0)
        found = self._cheapest(replace(held, required_reserve_mw=left), None)
        return (found, short) if found else None

    def _shortage(self, grid: Grid, relaxation: Relaxation) -> Shortage | None:
        if self._settings.is_coupled:
            return self._rounds.shortage(*self._public(grid), relaxation)
        return self.benchmark.shortage(grid, relaxation)

    def _cheapest(self, grid: Grid, border_angle: Array | None) -> Outcome | None:
        if self._settings.is_coupled:
            areas, boundary, start = self._public(grid)
            if border_angle is not None:
                boundary = boundary.holding(np.flatnonzero(boundary.is_angle), border_angle)
            found = self._rounds.optimum(areas, boundary, start, "without trade")
            return self._merged(grid, found).outcome if found else None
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
    o, least = optimum.outcome, 1e-4 * grid.typical_mw * typical(grid.cost_c1)
    without_idle_cycling(grid, o)
    boundary = ties_of(grid).boundary(o.flow_mw[grid.is_tie], o.angle_rad[grid.tie_nodes])
    return Result(o, boundary, lower_bound=optimum.lower_bound, least_cost_scale=least)
