"""A result's commitment against the rules, checked run by run, with none of the model's code.

A *run* is a stretch of periods in which a unit's state doesn't change.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import xarray as xr

from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.tolerances import NEGLIGIBLE


@dataclass(frozen=True)
class _Unit:
    """One unit in one market. The arrays are by period."""

    on: Array
    p_mw: Array
    min_p_mw: Array
    is_excused: Array  # where it is unavailable, and was to run
    is_available: Array
    on_before_h: float
    min_h: tuple[float, float]  # off, and on
    mw_per_h: tuple[Array, Array]  # how fast it can fall, and rise
    switching_mw: tuple[float, float]  # the most before a stop, and at a start; or NaN


def broken_rules(grid: Grid, ds: xr.Dataset, tolerance_mw: float) -> int:
    """How many times either market breaks a rule. `ds` is the flat result of this grid."""
    by_period = {
        name: ds[name].values.reshape(grid.period_count, -1)
        for name in ("on", "day_ahead_on", "p_mw", "day_ahead_p_mw", "min_p_mw")
    }
    on, planned = by_period["on"] > 0, by_period["day_ahead_on"] > 0
    is_available = grid.uncommitted_is_on[: on.size].reshape(on.shape) > 0
    count = int((on & ~is_available).sum() + (planned & is_available & ~on).sum())
    count += int((on & ~planned)[:, grid.is_fast[: on.shape[1]] == 0].sum())
    markets = [(on, by_period["p_mw"], planned & ~is_available)]
    if not grid.is_updated:  # or else the result lacks what the day-ahead market knew
        markets.append((planned, by_period["day_ahead_p_mw"], np.zeros(on.shape, bool)))
    for k in np.flatnonzero(grid.committable[: on.shape[1]]):
        rows = np.arange(k, on.size, on.shape[1])
        for states, p_mw, has_tripped in markets:
            unit = _Unit(
                states[:, k],
                p_mw[:, k],
                by_period["min_p_mw"][:, k],
                has_tripped[:, k],
                is_available[:, k],
                grid.on_before_h[k],
                (grid.min_down_h[k], grid.min_up_h[k]),
                (60 * grid.ramp_down_mw_per_min[rows], 60 * grid.ramp_up_mw_per_min[rows]),
                (grid.shut_down_mw[k], grid.start_up_mw[k]),
            )
            count += sum(_short_runs(unit, grid)) + sum(_wrong_outputs(unit, grid, tolerance_mw))
    return count


def _switches(unit: _Unit) -> list[int]:
    """The periods in which its state changes."""
    first = unit.on[0] if np.isnan(unit.on_before_h) else unit.on_before_h > 0
    return np.flatnonzero(unit.on != np.append(first, unit.on[:-1])).tolist()


def _short_runs(unit: _Unit, grid: Grid) -> Iterator[bool]:
    """A run that the last period cuts off may be short. So may one that a trip begins or ends."""
    start_h, switches = np.cumsum(grid.periods.since_h) - grid.duration_h, _switches(unit)
    if switches and not np.isnan(unit.on_before_h):
        end, was_on = switches[0], int(unit.on_before_h > 0)
        is_short = abs(unit.on_before_h) + start_h[end] < unit.min_h[was_on] - NEGLIGIBLE
        yield bool(is_short and (unit.is_available[end] or not was_on))
    for first, end in pairwise(switches):
        is_short = start_h[end] - start_h[first] < unit.min_h[int(unit.on[first])] - NEGLIGIBLE
        follows_an_outage = first > 0 and unit.is_excused[first - 1]
        is_excused = follows_an_outage or unit.is_excused[first : end + 1].any()
        yield bool(is_short and not is_excused)


def _wrong_outputs(unit: _Unit, grid: Grid, tolerance_mw: float) -> Iterator[bool]:
    yield from np.abs(unit.p_mw[~unit.on]) > tolerance_mw
    yield from (unit.p_mw < unit.min_p_mw - tolerance_mw)[unit.on]
    for period in _switches(unit):
        starts = int(unit.on[period])
        running = period if starts else period - 1
        if running >= 0 and (starts or unit.is_available[period]):
            most_mw = unit.switching_mw[starts]
            if np.isnan(most_mw):
                most_mw = unit.mw_per_h[starts][period] * grid.periods.since_h[period]
            yield unit.p_mw[running] > max(unit.min_p_mw[running], most_mw) + tolerance_mw
