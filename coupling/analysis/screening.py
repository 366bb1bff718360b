"""A finished result, checked against single outages."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from coupling.errors import Faults, InputError, warn
from coupling.grid.aspects import LIMITS
from coupling.grid.contingencies import emergency_limits_mw, with_contingencies
from coupling.model.settings import Branches, Settings
from coupling.progress import shows_progress
from coupling.results.attributes import described_value
from coupling.results.periods import stack_markets
from coupling.results.restore import refuse_black_boxes, restore, warn_if_unsettled
from coupling.results.schema import require, storable, to_dataset
from coupling.results.security import contingency_values, screened_values
from coupling.transport.nets import whole_grid

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_LABELS = ("branch", "branch_name", "branch_from_bus", "branch_to_bus", "area")


@shows_progress("screening")
def screen(
    net: pandapowerNet,
    ds: xr.Dataset,
    *,
    contingencies: Branches = "all",
    monitored: Branches = "all",
    emergency_rating: float = 1.0,
    progress: bool | None = None,
) -> xr.Dataset:
    """Take each branch out in turn from a result's flows, be it of one market or along `time`.

    It gives whether the result is `secure`, and for each branch its `worst_loading_percent`, the
    `worst_outage` that causes it, and any `outage_overload_mw`.

    Args:
        contingencies: The branches that may fail: "all", or their labels or names.
        monitored: The branches whose limits must then hold, given in the same way.
        emergency_rating: What a branch may then carry, as a multiple of its normal limit.
    """
    options: dict[str, Any] = {"contingencies": contingencies, "monitored": monitored}
    options["emergency_rating"] = Settings(emergency_rating=emergency_rating).emergency_rating
    if contingencies is None:
        raise InputError('screen needs contingencies, such as "all".')
    require(ds, ("cost", "flow_mw", "mismatch_mw", "feasible"), "screen", single=False)
    is_timed = ds["cost"].dims == ("time",)
    result = restore(
        net, ds.isel(time=ds["cost"].notnull().values.argmax()) if is_timed else ds, "screen"
    )
    refuse_black_boxes(result, "screen")
    warn_if_unsettled(result.ds, "its flows are provisional")
    grid = replace(result.grid, notes=())
    if LIMITS in grid.profiled:  # a branch's own limit after an outage goes with the net's rating
        as_given = whole_grid(net, result.ds["bus_area"].to_series(), Faults())
        grid = replace(grid, max_rated_mw=as_given.max_rated_mw)
    grid = with_contingencies(grid, *options.values(), faults := Faults())  # type: ignore[call-arg]
    faults.raise_if_any()
    for note in grid.notes:
        warn(note)

    aligned = ds.sel(branch=grid.branch) if is_timed else result.ds
    flows = np.atleast_2d(aligned["flow_mw"].transpose(..., "branch").values)
    mismatch = np.broadcast_to((aligned["mismatch_mw"] * aligned["feasible"]).values, len(flows))
    ratings = np.broadcast_to(aligned["limit_mw"].transpose(..., "branch").values, flows.shape)
    markets = []
    for flow, mismatch_mw, rating_mw in zip(flows, mismatch, ratings, strict=True):
        period = replace(grid, emergency_mw=emergency_limits_mw(grid, rating_mw))
        markets.append(screened_values(period, flow, mismatch_mw) | contingency_values(period))
    markets[0] |= {name: aligned[name].values for name in _LABELS if name in aligned}
    attrs = ds.attrs | {name: described_value(value) for name, value in options.items()}
    if not is_timed:
        return to_dataset(markets[0], attrs)
    screened = stack_markets(markets, attrs).assign_coords(time=ds["time"].variable)
    return storable(screened.assign(duration_h=ds["duration_h"].variable))
