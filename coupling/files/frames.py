"""`load_profiles`: any table of profiles as a tidy DataFrame, to look at, change and pass on."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coupling.errors import Faults, InputError, shown, warn
from coupling.files.profiles import ProfileTable, read_profile_table
from coupling.files.pypsa.formats import is_pypsa_source
from coupling.files.pypsa.network import read_pypsa_profiles
from coupling.files.reading import Reading
from coupling.files.rts_gmlc import NAME, read_rts_gmlc_profiles
from coupling.files.tables import ISSUED, LENGTH
from coupling.files.times import Times
from coupling.labelled import Array
from coupling.progress import shows_progress


@shows_progress("reading the profiles")
def load_profiles(
    source: str | os.PathLike[str],
    *,
    real_time: bool = False,
    minutes: int = 60,
    columns: Mapping[Any, str | Sequence[str]] | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    hour_ending: bool | None = None,
    allow_gaps: bool = False,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Profiles as a DataFrame, with a row for each period's start, and columns in MW or factors.

    `source` is a CSV or xlsx table, which is read as `couple` reads it. So `columns`, `timezone`,
    `dayfirst`, `hour_ending`, `allow_gaps` and `encoding` mean the same.
    Periods of unequal length, or with gaps, get a column `duration_h`.

    A PyPSA network's file or folder gives all that changes over its snapshots, for the net of
    `load_network(source)`. To pick some hours, take those rows.

    `source` may also be "rts-gmlc", or your own copy of its folder. That gives a year of load,
    wind, sun and hydro for the net of `load_network(source)`: the day-ahead forecasts, or with
    `real_time` what happened, as means over periods of so many `minutes`.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f'Give a table\'s path, "{NAME}" or its folder, not {shown(source)}.')
    options = Reading(
        columns=columns,
        timezone=timezone,
        dayfirst=dayfirst,
        hour_ending=hour_ending,
        allow_gaps=allow_gaps,
        encoding=encoding,
    )
    is_pypsa = is_pypsa_source(source)
    if source == NAME or (Path(source).expanduser().is_dir() and not is_pypsa):
        if options != Reading():
            raise InputError(f"The profiles of {NAME} take only real_time and minutes.")
        return read_rts_gmlc_profiles(source, real_time, minutes)
    if real_time or minutes != 60:
        raise InputError(f"real_time and minutes are only for {NAME}. Drop them.")
    if is_pypsa and options == Reading(encoding=encoding):
        return read_pypsa_profiles(source, encoding)
    table = read_profile_table(source, options, faults := Faults())
    for note in faults.notes:
        warn(note)
    return _as_frame(table)


def _as_frame(table: ProfileTable) -> pd.DataFrame:
    times = table.times
    starts = _in_local_time(times.values[table.period], times).rename("time")
    frame = pd.DataFrame(table.values, starts, table.names)
    if not _lengths_follow_from_starts(times):
        frame[LENGTH] = times.duration_h[table.period]
    if table.issued is not None:
        frame[ISSUED] = _in_local_time(table.issued, times)
    return frame


def _in_local_time(values: Array, times: Times) -> pd.Index:
    index = pd.Index(values)
    if times.timezone == "none":
        return index
    return index.tz_localize("UTC").tz_convert(times.local_timezone)


def _lengths_follow_from_starts(times: Times) -> bool:
    hour = np.timedelta64(1, "h") if times.values.dtype.kind == "M" else 1
    steps = np.diff(times.values) / hour
    first_step = steps[0] if len(steps) else 1
    return bool((times.duration_h == first_step).all() and (steps == first_step).all())
