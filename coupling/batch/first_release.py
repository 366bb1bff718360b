"""A batch from a checkpoint of the first release, brought up to this one.

That release let an area dump power and a DC link run both ways, and it knew no limits on angles or
interfaces. Its market was a relaxation of today's, so a result that is feasible today is still the
optimum. Such a batch gets the variables that it lacks, as NaN if they can't be worked out.
Any other is run again.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from types import SimpleNamespace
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
from coupling.results.buses import Buses
from coupling.results.dataset import result_values, source_values
from coupling.results.joining import Result
from coupling.results.periods import stack_markets
from coupling.results.schema import to_dataset
from coupling.solver.one_way import counterflow_mw
from coupling.tolerances import AGREEMENT

_NEWER_SETTINGS = (
    "value_of_lost_load",
    "contingencies",
    "monitored",
    "emergency_rating",
    "constraints",
)


def from_first_release(
    grids: Iterable[Grid], settings: Settings, saved: xr.Dataset
) -> xr.Dataset | None:
    """`grids` are the batch's markets: one for a point of a sweep, or one for each `time`."""
    is_timed, markets, model = "time" in saved.dims, [], None
    for row, grid in enumerate(grids):
        model = model or CentralModel(grid)
        market = saved.isel(time=row) if is_timed else saved
        if (values := _current_values(grid, model, settings, market)) is None:
            return None
        markets.append(values | source_values(grid) if is_timed else values)
    current = stack_markets(markets, {}) if is_timed else to_dataset(markets[0], {})
    missing = current.drop_vars([name for name in saved.variables if name in current.variables])
    saved = saved.assign_coords(missing.coords).assign(missing.data_vars)
    return saved.assign_attrs(
        {name: described_value(getattr(settings, name)) for name in _NEWER_SETTINGS}
    )


def _current_values(
    grid: Grid, model: CentralModel, settings: Settings, market: xr.Dataset
) -> dict[str, Any] | None:
    """Today's variables for a saved market, or None if today's market wouldn't have its result."""
    saved, factories = arrays(market), [None] * len(grid.area)
    if saved.status == "failed":
        return None
    if saved.status == "infeasible":
        return result_values(grid, None, factories)
    try:
        grid = model.day_ahead(grid, follow_net=settings.follows_net)
    except CouplingError:
        return None
    noise_mw = AGREEMENT * grid.typical_mw + len(saved.tie) * saved.mismatch_mw
    day_ahead_cost = grid.day_ahead_area_cost.sum()
    if (
        _breaks_a_newer_limit(grid, saved, noise_mw)
        or abs(saved.day_ahead_cost - day_ahead_cost) > AGREEMENT * abs(day_ahead_cost)
        or (_is_damaged(grid, saved, noise_mw) and saved.status == "ok")
    ):
        return None
    outcome = replace(
        Outcome.unknown(grid),
        p_mw=saved.p_mw,
        flow_mw=saved.flow_mw,
        cost=saved.area_cost,
        price=Buses(grid).by_node(saved.price),
        reliability_price=saved.reliability_price,
    )
    outcome.interface_dual[:] = 0.0
    boundary = np.zeros((2, len(saved.tie)))
    cleared = Result(outcome, boundary, None, bool(saved.converged), bool(saved.feasible))
    return result_values(grid, cleared, factories)


def _breaks_a_newer_limit(grid: Grid, saved: SimpleNamespace, noise_mw: float) -> bool:
    """Whether it dumps power, runs a DC link both ways, or overloads a branch or an interface."""
    flow, interface_flow = saved.flow_mw, grid.interface_matrix @ saved.flow_mw
    excess = [
        saved.reserve_mw - saved.required_reserve_mw,
        counterflow_mw(opposed_links(grid), flow),
        flow - grid.max_flow_mw,
        grid.min_flow_mw - flow,
        interface_flow - grid.interface_max_mw,
        grid.interface_min_mw - interface_flow,
    ]
    return bool((np.concatenate(excess) > noise_mw).any())


def _is_damaged(grid: Grid, saved: SimpleNamespace, noise_mw: float) -> bool:
    """That release wrote no checksum, so the reserves and the costs must add up instead."""
    reserve_errors = [
        grid.spare_mw(saved.p_mw, saved.flow_mw) - saved.reserve_mw,
        saved.required_reserve_mw - saved.reserve_mw,
        saved.required_reserve_mw - grid.required_reserve_mw,
    ]
    costs = saved.area_cost.sum(), grid.costs(saved.p_mw, saved.flow_mw).sum()
    has_wrong_reserve = bool((np.abs(reserve_errors) > noise_mw).any())
    return has_wrong_reserve or not np.allclose(costs, saved.cost, AGREEMENT)
