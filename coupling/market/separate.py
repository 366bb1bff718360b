"""Separate nets coupled in one process. Their grids and results are merged afterwards."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from coupling.coordinator.choice import Method
from coupling.coordinator.exchange import Channel
from coupling.coordinator.separate import Course
from coupling.errors import InputError, warn
from coupling.files.reading import Forecasts
from coupling.grid.data import Grid
from coupling.grid.merge import merged
from coupling.labelled import Array, positions
from coupling.market.horizons import naming_periods
from coupling.market.hosting import Hosting
from coupling.market.participants import AreaMarkets, Participants
from coupling.market.real_time import Figures
from coupling.model.boundary import reference_shift
from coupling.model.commitment import as_planned
from coupling.model.horizon import State, linked
from coupling.model.settings import Settings
from coupling.progress import report
from coupling.results.joining import Result, merge_area_results
from coupling.results.real_time import merged_figures
from coupling.solver.threads import single_threaded_algebra
from coupling.transport.nets import by_label


def couple_separately(
    nets: Mapping[Any, Any],
    settings: Settings,
    forecasts: Forecasts,
    method: Method,
    hosting: Hosting,
) -> tuple[Grid, Result, list[Figures]]:
    """Clear both markets in rounds. Gives the merged grid, its result, and any real time."""
    if len(nets := by_label(nets)) == 1:
        raise InputError(
            "There is just one net, so there is nothing to couple. Add its neighbours' nets, or "
            "pass the net itself with areas=, or call clear_centrally."
        )
    participants = Participants(nets, settings, forecasts, method, hosting)
    with single_threaded_algebra(), closing(participants):
        course = Course(
            Channel(participants, participants.areas, hosting.log),
            method,
            is_linked=forecasts.has_periods,
            is_secured=settings.contingencies is not None,
            has_black_boxes=any(participants.black_boxes),
            commitment=settings.commitment_options,
            options=settings.reserve_options,
            has_real_time=settings.balancing is not None,
            watch=hosting.watch,
            report=report,
        )
        with naming_periods(course.periods, np.array(participants.areas, object)):
            agreement = course.clear()
        results, unsecured_cost = participants.operators.results("intraday"), np.array(np.nan)
        if course.without_contingencies:
            unsecured_cost = participants.operators.costs("without contingencies")
    whole = _merged_market(participants.markets)
    whole = replace(whole, notes=(*course.connection.notes, *whole.notes))
    assert course.day_ahead
    whole.day_ahead_lower_bound[:] = course.day_ahead.proof.lower_bound
    for note in whole.notes:
        warn(note)
    rows = [_rows_in(whole, area.intraday) for area in participants.markets]
    result = merge_area_results(whole, rows, agreement, results)
    areas = [area.grid for area in participants.markets]
    by_period = zip(*(real_time.figures() for real_time in participants.real_times), strict=True)
    realised = [merged_figures(whole.first_period or whole, areas, parts) for parts in by_period]
    return whole, replace(result, unsecured_cost=unsecured_cost), realised


def _rows_in(whole: Grid, area: Grid) -> dict[str, Array]:
    """By dim: where an area's elements stand in the merged grid."""
    dims = ("node", "unit", "branch", "interface", "area")
    return {dim: positions(getattr(whole, dim), getattr(area, dim)) for dim in dims}


def _merged_market(areas: list[AreaMarkets]) -> Grid:
    """Merge the areas' intraday grids. Day-ahead angles then count from each island's reference."""
    by_period = [
        merged(grids) for grids in zip(*(area.period_grids for area in areas), strict=True)
    ]
    for grid in by_period:
        grid.day_ahead_angle_rad[:] += reference_shift(grid, grid.day_ahead_angle_rad)
    whole = linked(by_period, areas[0].intraday.periods, State.of(by_period[0]))
    extensions = tuple(extension for area in areas for extension in area.intraday.extensions)
    is_updated = any(area.intraday.is_updated for area in areas)
    return as_planned(replace(whole, extensions=extensions, is_updated=is_updated))
