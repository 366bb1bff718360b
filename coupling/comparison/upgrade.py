"""A comparison's batches in a checkpoint of format 1: kept, unless they may be wrong."""

from __future__ import annotations

import numpy as np
import xarray as xr

from coupling.batch.saved import EarlierBatch
from coupling.batch.stretches import Stretch
from coupling.batch.upgrade import may_be_wrong
from coupling.comparison.borders import borders_of
from coupling.comparison.contest import Contest
from coupling.comparison.cts import CTS
from coupling.grid.profiles import Profiles
from coupling.labelled import total_by
from coupling.market.horizons import in_period


def upgraded_market(contest: Contest, earlier: EarlierBatch) -> xr.Dataset | None:
    """CTS used to depend on the order of the borders."""
    has_cts = any(isinstance(design, CTS) for design in contest.rules.designs.values())
    return None if has_cts and len(borders_of(contest.net).signs) > 1 else earlier.saved


def upgraded_hours(contest: Contest, rows: Profiles, earlier: EarlierBatch) -> xr.Dataset | None:
    known = list(enumerate(rows.periods.time))
    if earlier.misread or not _has_demand(contest, rows, known, earlier.saved):
        return None
    return upgraded_market(contest, earlier)


def upgraded_windows(
    contest: Contest, stretch: Stretch, earlier: EarlierBatch
) -> xr.Dataset | None:
    """It doesn't hold the state in which it began, so it goes with the batch before."""
    net, time = contest.net, stretch.rows.periods.time
    has_state = net.is_store.any() or np.isfinite(net.ramp_up_mw_per_min).any()
    if (has_state and earlier.is_after_a_rerun) or may_be_wrong(net, stretch, earlier):
        return None
    known = [(row, time[first]) for first, fixed, _ in stretch.spans for row in range(first, fixed)]
    if earlier.misread or not _has_demand(contest, stretch.rows, known, earlier.saved):
        return None
    return upgraded_market(contest, earlier)


def _has_demand(
    contest: Contest, rows: Profiles, known: list[tuple[int, object]], saved: xr.Dataset
) -> bool:
    """`known` has each of the batch's rows, with the time at which it was cleared."""
    grids = (in_period(contest.net, contest.settings, rows, row, now) for row, now in known)
    demand = np.array([total_by(grid.area_index, grid.demand_mw, len(grid.area)) for grid in grids])
    found = saved["area_demand_mw"].values
    return found.shape == demand.shape and bool((np.isclose(found, demand) | np.isnan(found)).all())
