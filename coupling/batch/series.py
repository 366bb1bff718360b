"""One market for each row of a table of profiles."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from coupling.batch.checkpoint import digest
from coupling.batch.points import (
    PointSolver,
    limits_digest,
    network_digest,
    settings_digest,
    split_keywords,
    warn_of_points,
)
from coupling.batch.runner import Batch, run_batches
from coupling.batch.upgrade import upgraded_batch
from coupling.errors import Faults, InputError
from coupling.files.times import TimeOptions
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles, read_profiles
from coupling.market.session import Session, checked_grid, constrained
from coupling.mechanisms.choice import Method
from coupling.model.reserve import with_reserve
from coupling.model.settings import Settings
from coupling.results.attributes import attributes
from coupling.results.schema import (
    COORDINATES,
    POINT,
    PURE,
    SCHEMA,
    SETTLEMENT,
    storable,
    to_dataset,
    variable,
    with_added,
)

if TYPE_CHECKING:
    from pandapower import pandapowerNet

#: Each batch starts cold, so results don't depend on who ran it, or when. Checkpoints rely on it.
BATCH_ROWS = 24

_FIXED = (
    *(
        name
        for name in COORDINATES
        if name not in ("star", "end", "round", "error_row", "check", "scope")
    ),
    *("limit_mw", "tie_limit_mw", "area_cv", "area_correlation", "area_risk", "area_uncertainty"),
)
_BY_TIME = (
    *("cost", "area_cost", "p_mw", "tie_flow_mw", "flow_mw", "reserve_mw", "export_mw"),
    *("price", "nodal_price", "reliability_price", "capacity_price", "tie_price"),
    *(
        "day_ahead_cost",
        "day_ahead_p_mw",
        "day_ahead_tie_flow_mw",
        "demand_mw",
        "required_reserve_mw",
    ),
    *("converged", "feasible", "rounds", "mismatch_mw", "lower_bound", "gap"),
    *("unserved_mw", "interface_flow_mw", "warnings"),
    *("local_solves", "bytes_exchanged", *SETTLEMENT, *POINT),
)


def run_series(
    net: pandapowerNet,
    profiles: pd.DataFrame | str | os.PathLike[str],
    *,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    allow_gaps: bool = False,
    encoding: str | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """Clear and settle one market for each row of the profiles, giving a dataset along `time`.

    Each hour is its own market: nothing carries over, neither ramps nor stored energy. An hour that
    is infeasible or doesn't converge has that as its `status`, with a `reason`, and the rest go on.

    Args:
        profiles: A DataFrame, or a CSV or xlsx file, with times and one column for each profile:
            `load` or `sgen` for all of them, `load@A` (or just `A`) or `sgen@A` for an area's, or
            an element such as `load:3` or `gen:0`. Values are factors on the net's own, or MW if
            the name ends in ` MW`. A dispatchable unit's profile sets its `max_p_mw`.
        timezone: The zone of times that have no offset, such as "Europe/Berlin". Times with a zone
            come back in UTC.
        dayfirst: Whether 01/02/2026 is 1 February. Needed only if the dates don't show it.
        allow_gaps: Accept rows that are not evenly spaced.
        encoding: Of a CSV file that is not Unicode.
        client: A `dask.distributed.Client` to spread the batches of 24 rows over.
        checkpoint: A folder to save finished batches in, and to resume from.
        progress: Whether to show a progress bar with the time left.
        settings: Those of `couple`; `mechanism` may also be "central".
    """
    market, method = split_keywords(settings)
    if market.day_ahead == "net":
        raise InputError("The net's own schedule suits one hour only. Use day_ahead='joint'.")
    grid = checked_grid(net, market, method)
    rows = read_profiles(profiles, grid, TimeOptions(timezone, dayfirst, allow_gaps), encoding)

    def inputs() -> dict[str, str]:
        return {
            "network": network_digest(grid),
            "limits": limits_digest(grid),
            "settings": settings_digest(grid, market, method),
            "profiles": digest(rows.time.astype(str), rows.names, rows.values),
        }

    parts = [rows.part(start, BATCH_ROWS) for start in range(0, len(rows.time), BATCH_ROWS)]
    batches = [
        Batch(
            partial(_hours, grid, market, method, part, client is None),
            len(part.time),
            partial(upgraded_batch, _grids(grid, market, part), market),
        )
        for part in parts
    ]
    results = run_batches(batches, inputs, client, checkpoint, progress)
    ds = (
        results[0]
        .drop_dims("time")
        .assign(
            {
                name: variable(
                    name, np.concatenate([r.variables[name].values for r in results]), ("time",)
                )
                for name in _BY_TIME
            }
        )
    )
    own = [
        r[[name for name in r.data_vars if name not in SCHEMA]].reset_coords(drop=True)
        for r in results
    ]
    ds = with_added(
        ds.drop_dims([dim for dim in ds.dims if dim not in (*SCHEMA, "time")]), _along_time(own)
    )
    described = {"long_name": "start of the market's period"} | (
        {} if rows.time.dtype.kind == "M" else {"units": PURE}
    )
    ds = ds.assign_coords(time=("time", rows.time, described))
    ds = storable(ds.assign_attrs(timezone=rows.timezone, hours_per_row=rows.hours_per_row))
    warn_of_points(ds)
    return ds


def _grids(grid: Grid, settings: Settings, rows: Profiles) -> Iterator[Grid]:
    for row in range(len(rows.time)):
        hour = with_reserve(rows.applied(grid, row), settings, faults := Faults())
        faults.raise_if_any()
        yield constrained(hour, settings)


def _hours(
    grid: Grid, settings: Settings, method: Method, rows: Profiles, threads: bool
) -> xr.Dataset:
    with Session(grid, method, threads=threads) as session:
        solver = PointSolver(session, settings, method)
        points = [solver.solve(hour) for hour in _grids(grid, settings, rows)]
    fixed = to_dataset(
        {name: points[0][name] for name in _FIXED}, attributes(grid, settings, method)
    )
    by_time = {name: np.array([point[name] for point in points]) for name in _BY_TIME}
    by_time |= {name: by_time[name].astype(object) for name in ("status", "reason", "warnings")}
    ds = fixed.assign({name: variable(name, values, ("time",)) for name, values in by_time.items()})
    added = [
        xr.Dataset({name: point[name] for name in point if name not in SCHEMA}) for point in points
    ]
    return with_added(ds, _along_time(added))


def _along_time(parts: list[xr.Dataset]) -> dict[str, xr.DataArray]:
    """The variables of users' constraints, which may differ from one market to the next."""
    if not any(parts):
        return {}
    joined = xr.concat(parts, "time", "all", "minimal", "override", join="outer")
    return {str(name): values for name, values in joined.data_vars.items()}
