"""Several periods made into one market, from the state in which the period before left things."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coupling.grid.costs import without_discharge_kinks
from coupling.grid.data import Grid
from coupling.grid.periods import period_rows, unrolled
from coupling.labelled import Array, or_else, total_by
from coupling.model.commitment import hours_on
from coupling.model.links import retention, with_links
from coupling.model.outcome import Outcome
from coupling.model.stored import link_values
from coupling.protocol.periods import Periods
from coupling.tolerances import NEGLIGIBLE


@dataclass(frozen=True)
class State:
    """By unit: its output, or NaN if that is free, what it has stored, and its `on_before_h`."""

    p_mw: Array
    energy_mwh: Array
    on_h: Array | float = np.nan
    catches_up: bool = True  # whether a store that is behind its schedule has to make up for it
    is_first: bool = False  # whether the charges are still the net's own

    @staticmethod
    def of(grid: Grid) -> State:
        """The state that the net itself gives: its first outputs, charges and states."""
        return State(grid.initial_p_mw, grid.initial_e_mwh, grid.on_before_h, is_first=True)

    @property
    def has_output(self) -> bool:
        return not np.isnan(self.p_mw).all()

    def with_free_output(self) -> State:
        return State(np.nan * self.p_mw, self.energy_mwh, self.on_h, is_first=self.is_first)

    def after_a_failure(self) -> State:
        """The stores are as they were, and each unit's output and state are free."""
        return State(np.nan * self.p_mw, self.energy_mwh)

    def followed_by(
        self, p_mw: Array, energy_mwh: Array, on: Array, planned: Array, periods: Periods
    ) -> State:
        """The state after some periods, whose commitments are by (period, unit).

        A store keeps its energy where a black box doesn't report it.
        """
        energy_mwh = or_else(energy_mwh, self.energy_mwh)
        on_h = hours_on(self.on_h + 0 * on[0], on > 0, planned > on, periods.since_h[: len(on)])
        return State(p_mw, energy_mwh, np.where(np.isnan(on[0]), np.nan, on_h))

    def after(self, grid: Grid, outcome: Outcome, period: int) -> State:
        """The state at the end of a period of a market that began in this one."""
        units, energy = period_rows(grid, "unit")[period], np.full(len(self.p_mw), np.nan)
        energy[grid.is_store[units]] = link_values(grid, outcome)["energy"][period]
        fixed = period_rows(grid, "unit")[: period + 1]
        states = outcome.on[fixed], grid.day_ahead_on[fixed]
        return self.followed_by(outcome.p_mw[units], energy, *states, grid.periods)


@dataclass(frozen=True)
class SupplyFailure:
    """How badly a market fares. It is false if all is well."""

    failed_areas: float
    unserved_mwh: float

    @staticmethod
    def of(grid: Grid, outcome: Outcome) -> SupplyFailure:
        failed = total_by(grid.operator_of, np.isnan(outcome.cost), len(grid.operators)) > 0
        assert grid.first_period
        mwh = grid.duration_h @ np.nan_to_num(outcome.p_mw[period_rows(grid, "unit")])
        return replace(
            SupplyFailure.of_lost_load(grid.first_period, mwh), failed_areas=failed.sum()
        )

    @staticmethod
    def of_lost_load(net: Grid, mwh_by_unit: Array) -> SupplyFailure:
        unserved = float(mwh_by_unit[net.is_lost_load].sum())
        return SupplyFailure(0, unserved if unserved > 100 * NEGLIGIBLE * net.typical_mw else 0.0)

    @staticmethod
    def of_an_uncleared_market() -> SupplyFailure:
        return SupplyFailure(math.inf, 0.0)

    @property
    def has_uncleared_areas(self) -> bool:
        return bool(self.failed_areas > 0)

    def __bool__(self) -> bool:
        return self.has_uncleared_areas or self.unserved_mwh > 0

    def is_less_than(self, other: SupplyFailure) -> bool:
        """Whether fewer areas fail, or else less load is lost by more than rounding."""
        if self.failed_areas != other.failed_areas:
            return bool(self.failed_areas < other.failed_areas)
        return self.unserved_mwh < (1 - 100 * NEGLIGIBLE) * other.unserved_mwh


def linked(grids: Sequence[Grid], periods: Periods, before: State) -> Grid:
    """The grids of these periods as one market."""
    if not periods.are_linked:
        return grids[0]
    least_mwh, most_mwh = store_targets(grids, periods, before)
    grids = [*grids[:-1], replace(grids[-1], min_e_mwh=least_mwh, most_end_mwh=most_mwh)]
    grids[0] = _starting_from(grids[0], before)
    return with_links(unrolled([without_discharge_kinks(grid) for grid in grids], periods))


def _starting_from(grid: Grid, before: State) -> Grid:
    """A cyclic store starts with the charge that the day-ahead market has picked, if it has."""
    is_unknown = np.isnan(before.energy_mwh)
    return replace(
        grid,
        initial_p_mw=before.p_mw,
        initial_e_mwh=np.where(is_unknown, grid.day_ahead_start_mwh, before.energy_mwh),
        has_first_charge=1.0 * (before.is_first & ~is_unknown),
        on_before_h=before.on_h + np.zeros(len(before.p_mw)),
    )


def store_targets(grids: Sequence[Grid], periods: Periods, before: State) -> tuple[Array, Array]:
    """By unit: the least that it has stored at the end of these periods, and the most or NaN.

    A store ends no emptier than the day-ahead schedule, or with none yet, than it began, unless
    it `ends_free`. If it can't take in that much in time, it ends as full as it can. One that
    doesn't have to catch up ends no emptier than if it kept to its scheduled power.

    A cyclic store ends no fuller than the schedule either, as far as it can.
    """
    grids = [_starting_from(grids[0], before), *grids[1:]]
    last, first_mwh = grids[-1], np.where(grids[0].ends_free > 0, np.nan, grids[0].initial_e_mwh)
    wanted_mwh = or_else(last.day_ahead_energy_mwh, first_mwh)
    emptiest_mwh, fullest_mwh = _reachable_mwh(grids, periods, before.catches_up)
    most_mwh = np.maximum(last.day_ahead_energy_mwh, emptiest_mwh)
    return (
        np.fmax(last.min_e_mwh, np.minimum(wanted_mwh, fullest_mwh)),
        np.where((last.is_cyclic > 0) & before.catches_up, most_mwh, np.nan),
    )


def _reachable_mwh(grids: Sequence[Grid], periods: Periods, catches_up: bool) -> Array:
    """(emptiest or fullest, unit): where each store can end. One that is behind keeps its power."""
    stores = np.flatnonzero(grids[0].is_store)
    reachable_mwh = np.tile(grids[0].initial_e_mwh, (2, 1))
    for grid, hours, since_h in zip(grids, periods.duration_h, periods.since_h, strict=False):
        min_p_mw, max_p_mw = grid.min_p_mw[stores], grid.max_p_mw[stores]
        scheduled_mw = grid.day_ahead_p_mw[stores].clip(min_p_mw, max_p_mw)
        p_mw = np.array([max_p_mw.clip(0), min_p_mw.clip(None, 0) if catches_up else scheduled_mw])
        loss_factor = np.where(
            p_mw < 0, grid.charge_efficiency[stores], 1 / grid.discharge_efficiency[stores]
        )
        gain_mw = [[0.0], [1.0]] * grid.inflow_mw[stores] - loss_factor * p_mw
        energy_mwh = retention(grid, since_h, stores) * reachable_mwh[:, stores] + hours * gain_mw
        reachable_mwh[:, stores] = energy_mwh.clip(*(mwh[stores] for mwh in grid.charge_limits_mwh))
    return reachable_mwh


def periods_bound_by(before: State, grids: Iterable[Grid], periods: Periods) -> int:
    """For how many of the coming periods some unit's ramp keeps it from a part of its range."""
    count, minutes = 0, 60 * np.cumsum(periods.since_h)
    for grid in grids if before.has_output else ():
        (lower, upper), rounding = grid.window_mw, NEGLIGIBLE * grid.typical_mw
        lowest = before.p_mw - grid.ramp_down_mw_per_min * minutes[count]
        highest = before.p_mw + grid.ramp_up_mw_per_min * minutes[count]
        if not ((lowest > lower + rounding) | (highest < upper - rounding)).any():
            break
        count += 1
    return count
