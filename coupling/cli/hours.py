"""The snapshots of a PyPSA file that --from and --hours pick."""

from __future__ import annotations

import numpy as np
import pandas as pd

from coupling.checks import check_number
from coupling.errors import InputError
from coupling.files.lengths import SECOND_H, rows_within
from coupling.files.tables import LENGTH
from coupling.labelled import Array


def picked_hours(snapshots: pd.DataFrame, first: str | None, hours: float | None) -> pd.DataFrame:
    """The rows from the time `first` on that start within so many hours of it."""
    times = snapshots.index
    if first is not None:
        try:
            row = times.get_loc(pd.Timestamp(first) if times.dtype.kind == "M" else int(first))
        except (KeyError, ValueError, TypeError):
            raise InputError(
                f"--from {first} is no snapshot. They run from {times[0]} to {times[-1]}."
            ) from None
        snapshots = snapshots.iloc[row:]
    if hours is None:
        return snapshots
    check_number("--hours", hours, lambda v: v > 0, "above 0")
    if hours > (left_h := _lengths_h(snapshots).sum()) + SECOND_H:
        raise InputError(f"Only {left_h:g} hours start from {snapshots.index[0]}. Lower --hours.")
    return snapshots.iloc[: rows_within(_lengths_h(snapshots), hours)]


def _lengths_h(snapshots: pd.DataFrame) -> Array:
    return snapshots[LENGTH].to_numpy() if LENGTH in snapshots else np.ones(len(snapshots))
