"""The markets of a table of profiles: a day or a window at a time, or row by row."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from coupling.batch.corrections import was_right
from coupling.batch.digests import black_box_digest, hours_digest, series_digests, windows_digest
from coupling.batch.points import PointSolver, split_keywords, warn_of_points
from coupling.batch.rolling import clear_windows
from coupling.batch.runner import run_batches
from coupling.batch.saved import CARRIED_STATE, Batch
from coupling.batch.stretches import Rolling, joins_rows, rows_of_a_day, stretches
from coupling.batch.upgrade import upgraded_hours, upgraded_windows
from coupling.coordinator.choice import Method
from coupling.errors import InputError, warn
from coupling.files.reading import Forecasts
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.market.horizons import Horizons, check_size, with_forecasts
from coupling.market.hosting import Hosting
from coupling.market.preparing import checked_grid, standing_alone
from coupling.model.settings import Settings
from coupling.progress import shows_progress
from coupling.results.attributes import attributes
from coupling.results.dataset import source_values
from coupling.results.error_tables import error_tables
from coupling.results.periods import concatenated, stack_markets, with_time_labels
from coupling.results.real_time import unpriced_imbalance, with_realised_totals
from coupling.results.schedules import earlier_schedules
from coupling.results.schema import to_dataset
from coupling.transport.cluster import WAIT_S, Cluster

if TYPE_CHECKING:
    from pandapower import pandapowerNet

#: Each batch starts cold, so results don't depend on who ran it, or when. Checkpoints rely on it.
BATCH_ROWS = 24


@shows_progress("reading")
def run_series(
    net: pandapowerNet,
    profiles: pd.DataFrame | str | os.PathLike[str],
    *,
    update: pd.DataFrame | str | os.PathLike[str] | None = None,
    actual: pd.DataFrame | str | os.PathLike[str] | None = None,
    horizon: int | None = None,
    step: int | None = None,
    carry: bool = True,
    columns: Mapping[Any, str | Sequence[str]] | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    hour_ending: bool | None = None,
    allow_gaps: bool = False,
    encoding: str | None = None,
    client: Any = None,
    wait_s: float = WAIT_S,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Clear and settle each row of the profiles, giving a dataset along `time`.

    Where ramps, stores, commitment or caps join the rows, they are cleared a day at a time. A
    market that is infeasible or doesn't converge has that as its `status`, with a `reason`, and the
    rest go on.

    Args:
        profiles: A DataFrame, or a CSV or xlsx file, with times and one column for each profile:
            `load` or `sgen` for all of them, `load@A` (or just `A`) or `sgen@A` for an area's, or
            an element, by a label such as `gen:0` or by its name. Values are factors on the net's
            own, or MW if the name ends in ` MW`. A dispatchable unit's profile sets its
            `max_p_mw`.
        update: Such a table with later forecasts, for the intraday markets. With a column `issued`
            it may hold several for a period, and a market sees those issued by its start.
        actual: Such a table of what really happened, which is balanced in real time by the setting
            `balancing`. A complete one may have shorter periods.
        horizon: The rows of an intraday market, while day-ahead markets clear whole days. By
            default a day's, or 1 if nothing joins the rows. At 1, each row is a market of its own
            that starts from the net's own state.
        step: By how many rows the rolling window advances. By default its length.
        carry: Whether output and charge carry over from day to day. If not, each day starts from
            the net's own state, and the days can be spread over a cluster.
        columns: What each column stands for, such as `{"Actual Load": "load@A MW"}`.
        timezone: The zone of times that have no offset, such as "Europe/Berlin". Times with a zone
            come back in UTC.
        dayfirst: Whether 01/02/2026 is 1 February. Needed only if the dates don't show it.
        hour_ending: Whether a time is the end of its period, if the table doesn't show it.
        allow_gaps: Accept periods that are missing, or have no numbers.
        encoding: Of a CSV file that is not Unicode.
        client: A `dask.distributed.Client` to spread the batches, of 24 rows or a day, over.
        wait_s: How long to wait while that cluster has no workers.
        checkpoint: A folder to save finished batches in, and to resume from.
        settings: Those of `couple` but `message_log`. `mechanism` may also be "central".
    """
    forecasts = Forecasts(
        profiles=profiles,
        update=update,
        actual=actual,
        columns=columns,
        timezone=timezone,
        dayfirst=dayfirst,
        hour_ending=hour_ending,
        allow_gaps=allow_gaps,
        encoding=encoding,
    )
    if not forecasts.has_periods:
        raise InputError("profiles must be a DataFrame or a path, not None.")
    market_settings, method = split_keywords(settings)
    market_settings = market_settings.for_net(net).for_actual(actual)
    grid = checked_grid(net, market_settings, method, is_linked=True)
    if horizon is None and step in (None, 1) and not joins_rows(grid):
        horizon = 1
    if not (is_linked := horizon != 1):
        grid = standing_alone(grid, market_settings)
    grid, rows = with_forecasts(grid, forecasts, market_settings, method, is_linked)
    rolling = Rolling(rows_of_a_day(rows.periods) if horizon is None else horizon, step, carry)
    check_size(grid, min(rolling.horizon, len(rows.periods)), method)
    if isinstance(market_settings.day_ahead, xr.Dataset):
        earlier_schedules(market_settings.day_ahead, grid, rows.periods[:1])  # to fail at once

    batches = _batches(grid, market_settings, method, rows, rolling, uses_helpers=client is None)
    cluster = None if client is None else Cluster(client, wait_s)

    def inputs() -> dict[str, str]:
        arguments = grid, market_settings, method, rows, rolling
        return series_digests(*arguments) | black_box_digest(
            method, partial(_first_market, *arguments)
        )

    results = run_batches(batches, inputs, cluster, checkpoint, is_linked and carry)
    ds = with_time_labels(
        concatenated([batch.drop_vars(CARRIED_STATE, errors="ignore") for batch in results]),
        rows.periods,
    )
    ds = ds.assign(to_dataset(error_tables(grid, market_settings), {}))
    ds = ds.assign_attrs(horizon=rolling.horizon, step=rolling.stride, carry=int(carry))
    if update is not None or isinstance(market_settings.day_ahead, xr.Dataset):
        ds.attrs["updated"] = 1
    warn_of_points(ds, grid.notes)
    if actual is not None:
        ds = with_realised_totals(ds)
        if finding := unpriced_imbalance(ds, grid):
            warn(finding)
    return ds


def _batches(
    grid: Grid,
    settings: Settings,
    method: Method,
    rows: Profiles,
    rolling: Rolling,
    uses_helpers: bool,
) -> list[Batch]:
    if rolling.horizon > 1:
        return [
            Batch(
                partial(clear_windows, grid, settings, method, stretch, uses_helpers),
                stretch.size,
                partial(upgraded_windows, grid, settings, method, stretch),
                partial(windows_digest, grid, settings, stretch),
                partial(was_right, grid, settings, stretch),
            )
            for stretch in stretches(rows, rolling)
        ]
    parts = [rows.part(start, BATCH_ROWS) for start in range(0, len(rows.periods), BATCH_ROWS)]
    return [
        Batch(
            partial(_clear_hours, grid, settings, method, part, uses_helpers),
            len(part.periods),
            partial(upgraded_hours, grid, settings, method, part),
            partial(hours_digest, grid, settings, part),
            partial(was_right, grid, settings, part),
        )
        for part in parts
    ]


def _first_market(
    grid: Grid, settings: Settings, method: Method, rows: Profiles, rolling: Rolling
) -> xr.Dataset:
    rows = rows.part(0, rolling.horizon)
    if rolling.horizon == 1:
        return _clear_hours(grid, settings, method, rows, uses_helpers=True)
    return clear_windows(
        grid, settings, method, stretches(rows, Rolling(rolling.horizon))[0], uses_helpers=True
    )


def _clear_hours(
    grid: Grid, settings: Settings, method: Method, rows: Profiles, uses_helpers: bool
) -> xr.Dataset:
    with Horizons(grid, settings, method, Hosting(uses_helpers=uses_helpers)) as horizons:
        solver = PointSolver(grid, horizons, method)
        hours = (solver.solve(rows, row) for row in range(len(rows.periods)))
        points = [values | source_values(hour) for hour, values in hours]
    return stack_markets(points, attributes(grid, settings, method))
