"""Linked periods as one grid: a copy of the network for each, side by side.

A copy's labels end in " in period k", and its costs are those of the whole period, not of an hour.
So each area of such a grid is one area in one period, and `area_operator` says whose it is. The
models, mechanisms and analyses then need not know of time. Only ramps and stores join the copies.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from coupling.grid.arrays import DIM, LABEL, MONEY, VARIES, having
from coupling.grid.data import Grid
from coupling.labelled import Array, area_key, positions
from coupling.protocol.periods import ONE_HOUR, Periods, period_suffixes

_IN_PERIOD = re.compile(r" in period (\d+)\b")
_LABELS, _MONEY, _VARYING = having(LABEL), having(MONEY), having(VARIES)
#: Arrays that users are shown along time only if `Grid.profiled` has this word.
_IF_PROFILED = dict.fromkeys(("cost_c1", "flow_c1", "discharge_cost"), "costs") | dict.fromkeys(
    ("ramp_up_mw", "ramp_down_mw", "ramp_up_mw_per_min", "ramp_down_mw_per_min"), "ramps"
)


def first_labels(labels: Array) -> Array:
    """Labels of the first period, as the net has them."""
    return np.array([label.removesuffix(" in period 0") for label in labels], object)


def unrolled(grids: Sequence[Grid], periods: Periods) -> Grid:
    """One grid from that of each period."""
    first, count, suffixes = grids[0], len(grids), period_suffixes(periods)[:, None]
    columns: dict[str, Any] = {"error_mw": np.zeros((0, count * len(first.node)))}
    for name in (name for name in DIM if name not in columns):
        if name in _LABELS:
            labels = np.array([str(label) for label in getattr(first, name)], object)
            block = np.where(labels == "", labels, labels + suffixes)
        else:
            block = np.array([getattr(grid, name) for grid in grids])
        if name in _MONEY:
            block = block * periods.duration_h[:, None]
        if name == "island":
            block = block + (1 + first.island.max()) * np.arange(count)[:, None]
        columns[name] = flatten_periods(block, first.is_lost_load if DIM[name] == "unit" else None)
    return replace(first, **columns, periods=periods, first_period=first, extensions=())


def flatten_periods(block: Array, is_lost_load: Array | None = None) -> Array:
    """Values by (period, label) as one column of a linked grid, in which lost load comes last."""
    if is_lost_load is None:
        return block.ravel()
    return np.append(block[:, ~is_lost_load], block[:, is_lost_load])


def period_rows(grid: Grid, dim: str) -> Array:
    """(period, label): the positions along a dim."""
    count, size = grid.period_count, len(getattr(grid, dim))
    first_lost_load = int((~grid.is_lost_load).sum()) if dim == "unit" else size
    parts = np.arange(first_lost_load), np.arange(first_lost_load, size)
    return np.hstack([part.reshape(count, len(part) // count) for part in parts])


def split_periods(grid: Grid) -> list[Grid]:
    """Each period's part, with its labels and costs as they are, and nothing that joins them."""
    rows = {dim: period_rows(grid, dim) for dim in set(DIM.values())}
    whole = replace(grid.without_caps(), periods=ONE_HOUR, first_period=None, extensions=())
    return [
        replace(
            whole.select(**{dim: dim_rows[k] for dim, dim_rows in rows.items()}),
            given_calls=grid.given_calls and grid.given_calls.in_period(k),
            call_rows=grid.call_rows and grid.call_rows.in_period(k),
        )
        for k in range(grid.period_count)
    ]


def by_period(grid: Grid, name: str) -> Array:
    """(period, label): a column, with any money per hour."""
    values = getattr(grid, name)[period_rows(grid, DIM[name])]
    return values / grid.periods.duration_h[:, None] if name in _MONEY else values


def along_time(grid: Grid, per_hour: bool = True) -> Grid:
    """The grid as users are shown it: with its own labels, and an axis of time on what varies."""
    if not grid.is_linked:
        return grid
    columns: dict[str, Any] = {}
    operator = dict(zip(grid.area, grid.area_operator, strict=True))
    for name in (name for name in DIM if name != "error_mw"):
        if per_hour:
            values = by_period(grid, name)
        else:
            values = getattr(grid, name)[period_rows(grid, DIM[name])]
        if name in _LABELS:
            labels = [operator.get(label, _IN_PERIOD.sub("", str(label))) for label in values[0]]
            is_area = all(label in operator for label in values[0]) and len(labels) > 0
            columns[name] = np.array(labels, grid.area_operator.dtype if is_area else object)
        else:
            varies = name in _VARYING or (name in _MONEY and not per_hour)
            varies |= _IF_PROFILED.get(name) in grid.profiled
            columns[name] = values if varies else values[0]
    columns["error_mw"] = np.zeros((0, len(columns["node"])))
    return replace(grid, **columns, time=grid.periods.time, periods=ONE_HOUR, extensions=())


def rows_by_period(grid: Grid, dim: str, labels: Array) -> Array:
    """The positions, period by period, of the elements that have these labels in the net."""
    rows = period_rows(grid, dim)
    return rows[:, positions(first_labels(getattr(grid, dim)[rows[0]]), labels)].ravel()


def with_times(text: str, periods: Periods) -> str:
    """The text with each " in period k" replaced by the time of that period."""
    return _IN_PERIOD.sub(lambda match: f" at {period_start_text(periods, int(match[1]))}", text)


def period_start_text(periods: Periods, period: int) -> str:
    """A period's start for a message, in local time if there is a zone."""
    start = periods.time[period]
    if periods.time.dtype.kind != "M":
        return f"hour {area_key(start)}"
    start = pd.Timestamp(start)
    if periods.local_timezone == "none":
        return f"{start:%Y-%m-%d %H:%M}"
    return f"{start.tz_localize('UTC').tz_convert(periods.local_timezone):%Y-%m-%d %H:%M %Z}"
