"""A batch from a checkpoint of the first release, brought up to this one.

That release let an area dump power and a DC link run both ways, and it knew no limits on angles or
interfaces. Its market was a relaxation of today's, so a result that is feasible today is still the
optimum. Such a batch gets the variables that it lacks, as NaN if they can't be worked out.
Any other is run again.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from coupling.benchmark.central import CentralModel
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.labelled import arrays
from coupling.model.one_way import opposed_links
from coupling.model.outcome import Outcome
from coupling.model.settings import Settings
from coupling.results.attributes import described_value
from coupling.results.dataset import Buses, result_values, source_values
from coupling.results.joining import Result
from coupling.results.periods import stacked
from coupling.results.schema import to_dataset
from coupling.solver.one_way import counterflow_mw
from coupling.tolerances import AGREEMENT

_LATER = ("value_of_lost_load", "contingencies", "monitored", "emergency_rating", "constraints")


def from_first_release(
    grids: Iterable[Grid], settings: Settings, saved: xr.Dataset
) -> xr.Dataset | None:
    """`grids` are the batch's markets: one for a point of a sweep, or one for each `time`."""
    leading, markets, model = "time" in saved.dims, [], None
    for row, grid in enumerate(grids):
        model = model or CentralModel(grid)
        market = saved.isel(time=row) if leading else saved
        if (values := _checked(grid, model, settings, market)) is None:
            return None
        markets.append(values | source_values(grid) if leading else values)
    fresh = stacked(markets, {}) if leading else to_dataset(markets[0], {})
    added = fresh.drop_vars([name for name in saved.variables if name in fresh.variables])
    saved = saved.assign_coords(added.coords).assign(added.data_vars)
    return saved.assign_attrs({name: described_value(getattr(settings, name)) for name in _LATER})


def _checked(
    grid: Grid, model: CentralModel, settings: Settings, saved: xr.Dataset
) -> dict[str, Any] | None:
    """Today's variables for a saved market, or None if today's market wouldn't have its result."""
    d, factories = arrays(saved), [None] * len(grid.area)
    if d.status == "failed":
        return None
    if d.status == "infeasible":
        return result_values(grid, None, factories)
    try:
        grid = model.day_ahead(grid, follow_net=settings.follows_net)
    except CouplingError:
        return None
    flow, total = d.flow_mw, grid.interface_matrix @ d.flow_mw
    excess = [
        *(d.reserve_mw - d.required_reserve_mw, counterflow_mw(opposed_links(grid), flow)),
        *(flow - grid.max_flow_mw, grid.min_flow_mw - flow),
        *(total - grid.interface_max_mw, grid.interface_min_mw - total),
    ]
    noise = AGREEMENT * grid.typical_mw + len(d.tie) * d.mismatch_mw
    cost = grid.day_ahead_area_cost.sum()
    if (np.concatenate(excess) > noise).any() or abs(d.day_ahead_cost - cost) > AGREEMENT * abs(
        cost
    ):
        return None
    balance: tuple[Any, ...] = (
        grid.spare_mw(d.p_mw, flow) - d.reserve_mw,
        d.required_reserve_mw - d.reserve_mw,
    )
    balance += (d.required_reserve_mw - grid.required_reserve_mw,)
    sums = d.area_cost.sum(), grid.costs(d.p_mw, flow).sum()
    is_damaged = (np.abs(balance) > noise).any() or not np.allclose(sums, d.cost, AGREEMENT)
    if d.status == "ok" and is_damaged:  # there was no checksum
        return None
    known = {"price": Buses(grid).by_node(d.price), "reliability_price": d.reliability_price}
    outcome = replace(Outcome.unknown(grid), p_mw=d.p_mw, flow_mw=flow, cost=d.area_cost, **known)
    outcome.interface_dual[:] = 0.0
    boundary = np.zeros((2, len(d.tie)))
    cleared = Result(outcome, boundary, None, bool(d.converged), bool(d.feasible))
    return result_values(grid, cleared, factories)
