"""A comparison's batches in a checkpoint of release 0.1: kept, unless they may be wrong."""

from __future__ import annotations

import numpy as np
import xarray as xr

from coupling.batch.corrections import was_right
from coupling.batch.saved import EarlierBatch
from coupling.batch.stretches import Stretch
from coupling.batch.upgrade import may_be_wrong
from coupling.comparison.borders import borders_of
from coupling.comparison.comparison import Comparison
from coupling.comparison.cts import CTS
from coupling.grid.profiles import Profiles
from coupling.labelled import total_by
from coupling.market.horizons import in_period


def all_were_right(comparison: Comparison, rows: Profiles | Stretch, saved: xr.Dataset) -> bool:
    """A design may have a reserve of its own, and so faults of its own."""
    return all(was_right(group.net, group.settings, rows, saved) for group in comparison.groups)


def upgraded_market(comparison: Comparison, earlier: EarlierBatch) -> xr.Dataset | None:
    """Format 1 let CTS depend on the order of the borders, so with several it is run again."""
    has_cts = any(isinstance(design, CTS) for design in comparison.rules.designs.values())
    return None if has_cts and len(borders_of(comparison.net).signs) > 1 else earlier.saved


def upgraded_hours(
    comparison: Comparison, rows: Profiles, earlier: EarlierBatch
) -> xr.Dataset | None:
    row_times = list(enumerate(rows.periods.time))
    if earlier.misread or not _has_same_demand(comparison, rows, row_times, earlier.saved):
        return None
    return upgraded_market(comparison, earlier)


def upgraded_windows(
    comparison: Comparison, stretch: Stretch, earlier: EarlierBatch
) -> xr.Dataset | None:
    """A batch doesn't hold the state in which it began, so it is rerun if the one before was."""
    net, time = comparison.net, stretch.rows.periods.time
    has_state = net.is_store.any() or np.isfinite(net.ramp_up_mw_per_min).any()
    if (has_state and earlier.is_after_a_rerun) or may_be_wrong(net, earlier):
        return None
    row_times = [
        (row, time[first]) for first, fixed, _ in stretch.spans for row in range(first, fixed)
    ]
    if earlier.misread or not _has_same_demand(comparison, stretch.rows, row_times, earlier.saved):
        return None
    return upgraded_market(comparison, earlier)


def _has_same_demand(
    comparison: Comparison, rows: Profiles, row_times: list[tuple[int, object]], saved: xr.Dataset
) -> bool:
    """Whether the batch has today's demand. `row_times` says when each of its rows was cleared."""
    grids = (
        in_period(comparison.net, comparison.settings, rows, row, now) for row, now in row_times
    )
    demand = np.array([total_by(grid.area_index, grid.demand_mw, len(grid.area)) for grid in grids])
    saved_demand = saved["area_demand_mw"].values
    return saved_demand.shape == demand.shape and bool(
        (np.isclose(saved_demand, demand) | np.isnan(saved_demand)).all()
    )
