"""A market with its commitment fixed, and the rules that bind the choice of one.

A *commitment* says which units run: a flag for each unit of a grid, and so for each period. Once it
is fixed, the market is convex again, and every mechanism and analysis takes it as any other:

- A unit that is off has the limits 0 and 0, and no constant cost.
- The cost of a start or a stop is a constant of the period in which it happens.
- In the period of a start, and in the last before a stop, a unit makes at most its `start_up_mw`
  or `shut_down_mw`. Without those it is the larger of its minimum and one period's ramp.

A unit is *unavailable* where the profiles switch it off. That ends any time up that it still owes
from before the first period. It has *tripped* if the day-ahead market had it on there. A trip frees
it of its minimum times, and of the limit before a stop.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coupling.grid.data import Grid
from coupling.grid.periods import period_rows
from coupling.labelled import Array, or_else, total_by
from coupling.model.links import relinked
from coupling.model.outcome import Outcome
from coupling.tolerances import NOTICEABLE

#: Hours that differ by less are the same, so that three periods of 20 minutes make an hour.
SAME_H = 1e-6
_FOLLOW_THE_STATE = ("min_p_mw", "max_p_mw", "cost_c0", "is_on")


@dataclass(frozen=True)
class Choices:
    """What a market may decide of its committable units. Arrays are by (period, such unit)."""

    units: Array  # positions in the grid
    start_h: Array  # by period: the hours from the first one's start to its own
    was_on: Array  # by unit: 1 or 0 before the first period, or NaN if that state is free
    must_run: Array
    may_run: Array
    may_stop: Array  # false where it could then not be back in time for the day-ahead schedule
    has_tripped: Array
    start_mw: Array  # the most that it makes in a period in which it starts
    stop_mw: Array  # and in one after which it stops

    @property
    def is_open(self) -> Array:
        """By unit: whether anything is left to decide."""
        return (self.must_run != self.may_run).any(axis=0)

    def of(self, kept: Array) -> Choices:
        by_unit = {name: array for name, array in vars(self).items() if name != "start_h"}
        return replace(self, **{name: array[..., kept] for name, array in by_unit.items()})

    def on_grid(self, grid: Grid, runs: Array) -> Array:
        """A commitment from the states of these units. Any other is on if it is available."""
        on = uncommitted(grid).is_on > 0
        on[self.units] = runs
        return on


def choices(grid: Grid) -> Choices:
    """Day-ahead any unit may start and stop. Intraday only a fast one may run more than planned."""
    grid, rows = uncommitted(grid), period_rows(grid, "unit")
    units, periods = rows[:, grid.committable[rows[0]] > 0], grid.periods
    start_h = np.cumsum(periods.since_h) - periods.duration_h
    on_before_h, is_available = grid.on_before_h[units[0]], grid.is_on[units] > 0
    min_h = np.where(on_before_h > 0, grid.min_up_h[units[0]], grid.min_down_h[units[0]])
    with np.errstate(invalid="ignore"):
        is_still_bound = np.abs(on_before_h) + start_h[:, None] < min_h - SAME_H
    minutes = 60 * periods.since_h[:, None]
    rise_mw, fall_mw = (
        rate[units] * minutes for rate in (grid.ramp_up_mw_per_min, grid.ramp_down_mw_per_min)
    )
    min_p_mw, shut_down_mw = grid.min_p_mw[units], grid.shut_down_mw[units[0]]
    start_mw = _switching_mw(min_p_mw, grid.start_up_mw[units[0]], rise_mw)
    stop_mw = _switching_mw(min_p_mw, shut_down_mw, np.vstack([fall_mw[1:], fall_mw[-1]]))

    has_to_stay_on = is_still_bound & (on_before_h > 0)
    has_to_stay_on[1:] &= np.logical_and.accumulate(is_available)[:-1]
    is_planned = grid.day_ahead_on[units] > 0
    is_free = np.isnan(grid.day_ahead_on[units]) | (grid.is_fast[units] > 0)
    has_tripped = is_planned & ~is_available
    lowest_mw = _lowest_output_mw(grid, units, minutes)
    first_stop_mw = _switching_mw(min_p_mw[0], shut_down_mw, fall_mw[0])
    has_to_stay_on[0] |= lowest_mw[0] > first_stop_mw + NOTICEABLE * grid.typical_mw
    is_needed_soon = grid.day_ahead_next_on_h[units] < grid.min_down_h[units] - SAME_H
    may_stop = ~(is_needed_soon & is_available & is_free)
    has_to_stay_on |= np.logical_and.accumulate(~may_stop) & (on_before_h > 0)
    # Ahead of an outage that it can't ramp down for, it comes as low as it can.
    stop_mw[:-1] = np.where(is_available[1:], stop_mw[:-1], np.fmax(stop_mw, lowest_mw[1:])[:-1])
    stop_mw[:-1][has_tripped[1:]] = np.inf

    may_run = is_available & np.where(is_free, ~(is_still_bound & (on_before_h < 0)), is_planned)
    must_run = may_run & (is_planned | has_to_stay_on)
    was_on = np.where(np.isnan(on_before_h), np.nan, on_before_h > 0)
    return Choices(
        units, start_h, was_on, must_run, may_run, may_stop, has_tripped, start_mw, stop_mw
    )


def _switching_mw(min_p_mw: Array, stated_mw: Array, ramp_mw: Array) -> Array:
    """The most that units make next to a start or a stop. It is never below their minimum."""
    return np.maximum(min_p_mw, or_else(stated_mw, ramp_mw))


def _lowest_output_mw(grid: Grid, units: Array, minutes: Array) -> Array:
    """(period + 1, unit): the output beforehand, and how far it can have fallen; or NaN."""
    fall_mw = np.cumsum(grid.ramp_down_mw_per_min[units] * minutes, axis=0)
    return grid.initial_p_mw[units[0]] - np.vstack([np.zeros(units.shape[1]), fall_mw])


def switches(runs: Array, was_on: Array) -> tuple[Array, Array]:
    """By (period, unit): whether it starts, and whether it stops. A free first state is neither."""
    before = np.vstack([or_else(was_on, runs[0]) > 0, runs[:-1]])
    return runs & ~before, before & ~runs


def committed(grid: Grid, on: Array) -> Grid:
    """The market with this commitment, in place of any that it has."""
    grid, rules = uncommitted(grid), choices(grid)
    units, runs = rules.units, on[rules.units] > 0
    starts, stops = switches(runs, rules.was_on)
    most_mw = np.minimum(np.where(starts, rules.start_mw, np.inf), stop_limits(grid, rules, runs))
    below_zero = grid.kink_slope * (-grid.kink_mw).clip(0)  # what kinks add to the cost at 0 MW
    cost_at_zero = total_by(grid.kink_owner_index, below_zero, len(grid.unit) + len(grid.branch))

    columns: dict[str, Any] = {name: getattr(grid, name).copy() for name in _FOLLOW_THE_STATE}
    columns["min_p_mw"][units] *= runs
    columns["max_p_mw"][units] = runs * np.minimum(grid.max_p_mw[units], most_mw)
    columns["is_on"][units] = runs
    columns["cost_c0"][units] = (
        np.where(runs, grid.cost_c0[units], -cost_at_zero[units])
        + starts * grid.start_up_cost[units]
        + stops * grid.shut_down_cost[units]
    )
    columns |= {f"uncommitted_{name}": getattr(grid, name) for name in _FOLLOW_THE_STATE}
    return relinked(replace(grid, **columns, on=1.0 * (columns["is_on"] > 0)))


def stop_limits(grid: Grid, rules: Choices, runs: Array) -> Array:
    """By (period, unit): the most that it makes because a stop follows, or else inf.

    Of a stop after the last period, only the day-ahead schedule knows. A fast unit can put it off.
    """
    limits_mw, last = np.full(runs.shape, np.inf), rules.units[-1]
    limits_mw[:-1] = np.where(runs[:-1] & ~runs[1:], rules.stop_mw[:-1], np.inf)
    limits_mw[-1] = np.where(
        grid.is_fast[last], np.inf, np.fmin(grid.day_ahead_stop_mw[last], np.inf)
    )
    return limits_mw


def plan_ahead(
    runs: Array, min_p_mw: Array, fall_mw_per_min: Array, shut_down_mw: Array, since_h: Array
) -> Array:
    """(2, period, unit): `day_ahead_stop_mw` and `day_ahead_next_on_h` of this commitment.

    By these, a rolling window knows what the schedule needs of a unit beyond its end.
    """
    stop_mw, next_on_h = ahead = np.full((2, *runs.shape), np.inf)
    next_on_h[runs] = 0.0
    fall_mw_per_min = np.broadcast_to(fall_mw_per_min, runs.shape)
    for period in range(len(runs) - 2, -1, -1):
        fall_mw = 60 * since_h[period + 1] * fall_mw_per_min[period + 1]
        at_a_stop = _switching_mw(min_p_mw[period], shut_down_mw, fall_mw)
        from_here = np.where(runs[period + 1], stop_mw[period + 1] + fall_mw, at_a_stop)
        stop_mw[period] = np.where(runs[period], from_here, np.inf)
        next_on_h[period] = np.where(runs[period], 0.0, next_on_h[period + 1] + since_h[period])
    return ahead


def periods_held_on(grid: Grid, on_h: Array | float, since_h: Array) -> int:
    """For how many of the coming periods a fast unit still owes time up."""
    is_on = (grid.committable > 0) & (grid.is_fast > 0) & (on_h + np.zeros(len(grid.unit)) > 0)
    owed_h = (grid.min_up_h[is_on] - (on_h + np.zeros(len(is_on)))[is_on]).max(initial=0.0)
    return int((np.cumsum(since_h) - since_h < owed_h - SAME_H).sum())


def uncommitted(grid: Grid) -> Grid:
    """The grid as it was before `committed`. Its link rows stay those of the commitment."""
    if not grid.is_committed:
        return grid
    columns: dict[str, Any] = {
        name: getattr(grid, f"uncommitted_{name}") for name in _FOLLOW_THE_STATE
    }
    return replace(grid, **columns, on=np.nan * grid.on)


def as_planned(grid: Grid) -> Grid:
    """The market in which no unit runs but those that must: intraday, those of the schedule."""
    if not grid.committable.any():
        return grid
    rules = choices(grid)
    return committed(grid, rules.on_grid(grid, rules.must_run))


def as_cleared(grid: Grid, outcome: Outcome) -> Grid:
    """The market with the commitment that this outcome of it has."""
    is_same = not grid.committable.any() or np.array_equal(grid.on, outcome.on, equal_nan=True)
    return grid if is_same else committed(grid, np.nan_to_num(outcome.on))


def is_undecided(grid: Grid) -> bool:
    """Whether its market has any choice of commitment."""
    return bool(grid.committable.any() and choices(grid).is_open.any())


def profits(grid: Grid, outcome: Outcome) -> Array:
    """By unit: what it earns at its node's price, less its costs, with starts and stops."""
    costs = grid.costs(outcome.p_mw, np.zeros(len(grid.branch)))[: len(grid.unit)]
    return outcome.price[grid.unit_node_index] * outcome.p_mw - costs


def hours_on(on_before_h: Array, runs: Array, has_tripped: Array, since_h: Array) -> Array:
    """By unit: `on_before_h` for the period after these. A free state or a trip binds no unit."""
    hours = or_else(on_before_h, np.where(runs[0], np.inf, -np.inf))
    for is_on, is_tripped, length_h in zip(runs, has_tripped, since_h, strict=True):
        hours = np.where(is_on, hours.clip(0) + length_h, hours.clip(None, 0) - length_h)
        hours[is_tripped] = -np.inf
    return hours
