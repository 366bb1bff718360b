"""What has given way in a relaxed market, and what decides the remedies that an error suggests."""

from __future__ import annotations

from typing import Any

import numpy as np

from coupling.grid.data import Grid
from coupling.grid.labels import named_abroad
from coupling.labelled import Array, incidence, total_by
from coupling.model.caps import overruns
from coupling.model.compiled import Compiled
from coupling.model.cover import Cover
from coupling.model.limits import day_ahead_overloads
from coupling.protocol.periods import period_suffixes
from coupling.protocol.shortage import Circumstances, Overload, Shortage, UnmetCall
from coupling.tolerances import SOLVER_ACCURACY


def shortage(grid: Grid, model: Compiled, x: Array, cover: Cover | None) -> Shortage:
    """What has given way in the solution `x` of a relaxed market."""
    assert grid.relaxation
    tolerance, suffix = SOLVER_ACCURACY * grid.typical_mw, period_suffixes(grid.periods)
    program, columns, security_rows = model.program, model.columns, model.rows["security"]

    def by_area(area_mw: Array) -> dict[Any, float]:
        pairs = zip(grid.area.tolist(), area_mw, strict=True)
        return {area: float(mw) for area, mw in pairs if mw > tolerance}

    if grid.relaxation.kind == "cap":
        missed = overruns(model, grid, x).items()
        return Shortage(missed_caps={cap: by for cap, by in missed if abs(by) > tolerance})
    if grid.relaxation.kind == "reserve" and cover:
        unmet_mw = np.abs(cover.unmet_mw) @ incidence(grid.area_index, len(grid.area)).T
        unmet_mw *= np.isnan(grid.value_of_lost_load)  # (call, area)
        by_period = unmet_mw.reshape(len(unmet_mw), grid.period_count, -1).sum(axis=-1)
        calls = (
            UnmetCall(cover.calls.labels[call], suffix[period], float(by_period[call, period]))
            for call, period in np.argwhere(by_period > tolerance)
        )
        return Shortage(by_area(unmet_mw.max(axis=0)), unmet_calls=tuple(calls))
    if grid.relaxation.kind == "reserve":
        return Shortage(by_area(x[columns["short"]]))
    if grid.relaxation.kind == "balance":
        short_mw = total_by(grid.area_index, x[columns["short"]], len(grid.area))
        surplus_mw = total_by(grid.area_index, x[columns["surplus"]], len(grid.area))
        return Shortage(by_area(short_mw), by_area(surplus_mw))
    without_relief = np.where(np.isin(np.arange(len(x)), columns["short"]), 0.0, x)
    flow = (program.matrix[security_rows] @ without_relief).reshape(grid.period_count, -1)
    pairs = grid.pairs
    excess = np.abs(flow) - grid.pair_limits_mw(pairs)  # (period, pair)
    outage, branch = named_abroad(grid, pairs.outage), named_abroad(grid, pairs.branch)
    overloads = (
        Overload(outage[pair], branch[pair], suffix[period], float(excess[period, pair]))
        for period, pair in np.argwhere(excess > 10 * tolerance)
    )
    return Shortage(overloads=tuple(overloads))


def circumstances(grid: Grid) -> Circumstances:
    return Circumstances(
        is_intraday=grid.has_schedule,
        is_linked=grid.is_linked,
        is_updated=grid.is_updated,
        is_secured=grid.is_secured,
        has_reserve=bool(grid.required_reserve_mw.any()),
        options=grid.options if grid.holds_options else None,
        may_shed_load=not np.isnan(grid.value_of_lost_load).any(),
        has_caps=bool(grid.is_cap.any()),
        has_commitment=bool(grid.committable.any()),
        constrained_areas=tuple(
            extension.area for extension in grid.extensions if not extension.is_link
        ),
        overloaded=tuple(day_ahead_overloads(grid)[0]) if grid.has_schedule else (),
    )
