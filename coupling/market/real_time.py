"""Real time after an intraday market: step by step, each knowing no later one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.labelled import Array, or_else, total_by
from coupling.model.horizon import State
from coupling.model.outcome import Outcome
from coupling.model.real_time import Actual, Balancer, Plan, Position, Step
from coupling.tolerances import NEGLIGIBLE

#: Clears a step's market. Gives its outcome, and the rounds that it took.
Clear = Callable[[Grid], tuple[Outcome, int]]
Figures = dict[str, Array]  # by variable, along one period's elements of the grid


@dataclass(frozen=True)
class Scheduled:
    """An intraday market's result. Its first period is `first_row` of the `rows`."""

    grid: Grid
    outcome: Outcome
    rows: Profiles
    first_row: int = 0


class RealTime:
    """One grid's way through the periods of a schedule. That may be a whole grid, or an area's.

    `before` is where the units and stores really are, and `planned` where they were meant to be.
    """

    def __init__(
        self, net: Grid, balancing: str, scheduled: Scheduled, before: State, planned: State
    ) -> None:
        self._net, self._scheduled, self._balancer = net, scheduled, Balancer(net, balancing)
        arrays = before.p_mw, planned.p_mw, before.energy_mwh
        self._position = Position(*(values[~net.is_lost_load] for values in arrays))
        self._periods: list[Figures] = []

    def balance(self, periods: int, clear: Clear) -> None:
        """Clear each step of the first so many periods."""
        rows, first_row = self._scheduled.rows, self._scheduled.first_row
        for period in range(periods):
            for step, share in enumerate(rows.steps(first_row + period)):
                self.record(*clear(self.market(period, step, share)))

    def market(self, period: int, step: int, share: float) -> Grid:
        """The next step, which lasts this share of its period."""
        scheduled, rows = self._scheduled, self._scheduled.rows
        if step == 0:
            self._plan, self._elapsed = Plan.of(scheduled.grid, scheduled.outcome, period), 0.0
            self._periods.append({})
            energy_mwh = or_else(self._position.energy_mwh, self._plan.energy_mwh[0])
            self._position = self._position._replace(energy_mwh=energy_mwh)
        row = scheduled.first_row + period
        now = rows.periods.time[row]  # what the table leaves out stays as it was last forecast
        own_step = min(step, len(rows.steps(row)) - 1)  # a neighbour's table may have more
        self._actual = Actual.of(rows.grid_in_period(self._net, row, now, True, own_step))
        hours = share * rows.periods.duration_h[row]
        self._share, self._step = share, Step(hours, self._elapsed, self._elapsed + share)
        return self._balancer.market(self._plan, self._actual, self._position, self._step)

    def record(self, outcome: Outcome, rounds: int) -> None:
        """Take the outcome of the last `market`."""
        self._position = self._balancer.after(
            self._plan, self._actual, self._position, outcome.p_mw, self._step
        )
        self._elapsed += self._share
        figures = self._periods[-1]
        for name, values in self._step_figures(outcome).items():
            figures[name] = figures.get(name, 0.0) + self._share * values
        figures["realised_rounds"] = np.array(figures.get("realised_rounds", 0.0) + rounds)
        figures["realised_energy_mwh"] = self._position.energy_mwh

    def _step_figures(self, outcome: Outcome) -> Figures:
        balancer, net, plan, actual = self._balancer, self._balancer.net, self._plan, self._actual
        p_mw, output_mw = outcome.p_mw, self._position.p_mw
        unit_area, areas = net.area_index[net.unit_node_index], len(net.area)
        is_curtailable = (net.follows_weather > 0) & np.isfinite(actual.max_p_mw) & plan.runs
        unused_mw = np.where(is_curtailable, actual.max_p_mw, output_mw) - output_mw
        amounts = {
            "called_mw": output_mw - plan.p_mw,
            "called_export_mw": net.exports_mw(outcome.flow_mw - plan.flow_mw),
            "realised_unserved_mw": balancer.by_area(p_mw, "shed", "lacking"),
            "realised_surplus_mw": balancer.by_area(p_mw, "surplus"),
            "curtailed_mw": total_by(unit_area, unused_mw, areas)
            + balancer.by_area(p_mw, "curtailed", "surplus"),
            "forecast_error_mw": total_by(net.area_index, actual.demand_mw - plan.demand_mw, areas)
            + total_by(unit_area, _lost_output_mw(plan, actual), areas),
        }
        noise_mw = NEGLIGIBLE * net.typical_mw
        return {name: mw * (np.abs(mw) > noise_mw) for name, mw in amounts.items()} | {
            "realised_area_cost": balancer.area_costs(plan, actual, p_mw, outcome.flow_mw),
            "realised_p_mw": output_mw,
            "realised_flow_mw": outcome.flow_mw,
            "realised_price": outcome.price,
        }

    def figures(self) -> list[Figures]:
        """By period: the means over its steps."""
        return self._periods

    @property
    def state(self) -> State:
        """Where the last step has left the units and stores."""
        lost_load = (0, self._net.is_lost_load.sum())
        position = self._position.p_mw, self._position.energy_mwh
        p_mw, energy_mwh = (np.pad(mw, lost_load, constant_values=np.nan) for mw in position)
        return State(p_mw, energy_mwh)


def _lost_output_mw(plan: Plan, actual: Actual) -> Array:
    """A unit loses what it was to give beyond the power that it has, and gains any rise of that."""
    is_changed = (actual.max_p_mw != plan.max_p_mw) & plan.runs
    rise = np.subtract(actual.max_p_mw, plan.max_p_mw, out=0 * plan.p_mw, where=is_changed)
    return plan.p_mw - np.minimum(plan.p_mw + rise.clip(0), actual.max_p_mw)
