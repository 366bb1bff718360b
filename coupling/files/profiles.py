"""A table of profiles, from a DataFrame or a file: its times, its names and its numbers."""

from __future__ import annotations

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from coupling.errors import InputError, listed, warn
from coupling.files.tables import read_table
from coupling.files.times import Complain, with_clock
from coupling.labelled import Array, area_key

_MOMENTS = ("time", "timestamp", "datetime", "date time", "snapshot", "date", "hour")


def read_profile_table(
    source: pd.DataFrame | str | os.PathLike[str], encoding: str | None
) -> tuple[list[Any], list[str], Array, Complain]:
    """The cells that give the times, the other columns' names and numbers, and a row's error."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if isinstance(source, str | os.PathLike):
        return _from_file(source, encoding)
    raise InputError(f"profiles must be a DataFrame or a path, not {type(source).__name__}.")


def _time_cells(columns: dict[str, Any]) -> tuple[list[Any] | None, list[str]]:
    """The times in columns that are named in lower case, and the columns that they use."""
    used = [name for name in _MOMENTS if name in columns]
    if len(used) == 2 and "date" in used and ("time" in used or "hour" in used):
        return with_clock(
            list(columns["date"]), list(columns["time" if "time" in used else "hour"])
        ), used
    if len(used) > 1:
        raise InputError(f"The profiles have times in both {used[0]!r} and {used[1]!r}. Keep one.")
    return (list(columns[used[0]]) if used else None), used


def _from_frame(frame: pd.DataFrame) -> tuple[list[Any], list[str], Array, Complain]:
    names = [area_key(name) for name in frame.columns]
    cells, used = _time_cells({name.casefold(): frame.iloc[:, k] for k, name in enumerate(names)})
    if cells is None:
        cells = list(
            frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
        )
    kept = [k for k, name in enumerate(names) if name.casefold() not in used]
    numbers = [
        pd.to_numeric(frame.iloc[:, k], errors="coerce").to_numpy(float, na_value=np.nan)
        for k in kept
    ]

    def complain(row: int, problem: str) -> InputError:
        return InputError(f"The profiles, row {row} ({cells[row]}): {problem}.")

    return cells, [names[k] for k in kept], np.transpose(numbers), complain


def _from_file(
    path: str | os.PathLike[str], encoding: str | None
) -> tuple[list[Any], list[str], Array, Complain]:
    def is_header(names: set[str]) -> bool:
        return len(names) > 1 and bool(names & {*_MOMENTS, ""})  # pandas leaves the index unnamed

    table = read_table(path, is_header, "'time' and a profile", encoding)
    cells, used = _time_cells(table.columns)
    kept = [name for name in table.columns if name not in (*used, "")]
    notes = [n for n in kept if not any(re.search(r"\d", str(cell)) for cell in table.columns[n])]
    if notes:
        names = listed(repr(table.headings[name]) for name in notes)
        message = f"{table.path}: {names} has no numbers, and is not used as a profile."
        warn(message)
    kept = [name for name in kept if name not in notes]
    return (
        table.columns[""] if cells is None else cells,
        [table.headings[name] for name in kept],
        table.numbers(kept),
        lambda row, problem: table.error(table.lines[row], problem),
    )
