"""One market for each row of a table of profiles."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from coupling.areas.cluster import WAIT_S, Cluster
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
from coupling.errors import Faults, InputError, listed, warn
from coupling.files.reading import Reading
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles, read_profiles
from coupling.market.session import Session, checked_grid, constrained
from coupling.mechanisms.choice import Method
from coupling.model.reserve import with_reserve
from coupling.model.settings import Settings
from coupling.results.attributes import attributes
from coupling.results.dataset import source_values
from coupling.results.error_tables import error_tables
from coupling.results.periods import concatenated, stacked, timed
from coupling.results.schema import (
    to_dataset,
)

if TYPE_CHECKING:
    from pandapower import pandapowerNet

#: Each batch starts cold, so results don't depend on who ran it, or when. Checkpoints rely on it.
BATCH_ROWS = 24


def run_series(
    net: pandapowerNet,
    profiles: pd.DataFrame | str | os.PathLike[str],
    *,
    columns: Mapping[Any, str | Sequence[str]] | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    hour_ending: bool | None = None,
    allow_gaps: bool = False,
    encoding: str | None = None,
    client: Any = None,
    wait_s: float = WAIT_S,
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
            an element, by a label such as `gen:0` or by its name. Values are factors on the net's
            own, or MW if the name ends in ` MW`. A dispatchable unit's profile sets its
            `max_p_mw`.
        columns: What each column stands for, such as `{"Actual Load": "load@A MW"}`.
        timezone: The zone of times that have no offset, such as "Europe/Berlin". Times with a zone
            come back in UTC.
        dayfirst: Whether 01/02/2026 is 1 February. Needed only if the dates don't show it.
        hour_ending: Whether a time is the end of its period, if the table doesn't show it.
        allow_gaps: Accept periods that are missing, or have no numbers.
        encoding: Of a CSV file that is not Unicode.
        client: A `dask.distributed.Client` to spread the batches of 24 rows over.
        wait_s: How long to wait while that cluster has no workers.
        checkpoint: A folder to save finished batches in, and to resume from.
        progress: Whether to show a progress bar with the time left.
        settings: Those of `couple`; `mechanism` may also be "central".
    """
    reading = Reading(
        columns=columns,
        timezone=timezone,
        dayfirst=dayfirst,
        hour_ending=hour_ending,
        allow_gaps=allow_gaps,
        encoding=encoding,
    )
    market, method = split_keywords(settings)
    if market.day_ahead == "net":
        raise InputError("The net's own schedule suits one hour only. Use day_ahead='joint'.")
    grid = checked_grid(net, market, method)
    rows = read_profiles(profiles, grid, reading)
    for note in (notes := (*rows.notes, *_storage_notes(grid))):
        warn(note)
    grid = replace(grid, notes=grid.notes + notes)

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
    cluster = None if client is None else Cluster(client, wait_s)
    ds = concatenated(run_batches(batches, inputs, cluster, checkpoint, progress))
    ds = timed(ds.assign(to_dataset(error_tables(grid, market), {})), rows)
    warn_of_points(ds, grid.notes)
    return ds


def _storage_notes(grid: Grid) -> list[str]:
    stores = [label for label in grid.unit if label.startswith("storage:")]
    said = (
        f"Each period stands alone, so {listed(stores, 3)} can give power in all of them, "
        "whatever it holds. Give it a profile, or take it out of service."
    )
    return [said] * bool(stores)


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
        points = [solver.solve(hour) | source_values(hour) for hour in _grids(grid, settings, rows)]
    return stacked(points, attributes(grid, settings, method))
