"""A PyPSA file's snapshots as periods. Each lasts as many hours as it weighs in the objective."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from coupling.errors import InputError
from coupling.labelled import Array

_FIRST_DATE = "2000-01-01"  # of numbered snapshots whose lengths are no whole hours


@dataclass(frozen=True)
class Snapshots:
    time: pd.Index
    hours: Array
    store_hours: Array  # by which PyPSA fills and empties its stores
    generator_hours: Array  # by which it sums outputs in a global constraint
    notes: tuple[str, ...]


def read_snapshots(ds: xr.Dataset) -> Snapshots:
    _refuse_several_futures(ds)
    name = next((name for name in ("snapshots_snapshot", "snapshots_name") if name in ds), None)
    labels = pd.Index(ds[name or "snapshots"].values)
    hours, *other_hours = (_weights(ds, kind) for kind in ("objective", "stores", "generators"))
    if not (len(hours) and (hours > 0).all() and np.isfinite(hours).all()):
        raise InputError("A snapshot has no objective weighting above 0. Give it one, or drop it.")
    elapsed_h, is_dated = np.cumsum(hours) - hours, labels.dtype.kind == "M"
    if not is_dated and (hours % 1 == 0).all():
        first = labels[0] if labels.dtype.kind in "iu" else 0
        time = pd.Index(first + elapsed_h.astype(int))
    else:
        elapsed = pd.to_timedelta(elapsed_h, "h").round("s")
        time = (labels[0] if is_dated else pd.Timestamp(_FIRST_DATE)) + elapsed
    note = (
        "The snapshots are not as far apart as their weightings say. Each period lasts its "
        f"objective weighting and follows the one before, so the last starts at {time[-1]}."
    )
    stated = pd.to_datetime(labels).round("s") if is_dated else labels
    has_moved = len(time) > 1 and not time.equals(stated)
    return Snapshots(
        time.rename("time"), hours, other_hours[0], other_hours[1], (note,) * has_moved
    )


def _weights(ds: xr.Dataset, kind: str) -> Array:
    """The oldest files have one weighting for all purposes."""
    for name in (f"snapshots_{kind}", "snapshots_weightings"):
        if name in ds:
            return ds[name].values.astype(float)
    return np.ones(ds.sizes["snapshots"])


def _refuse_several_futures(ds: xr.Dataset) -> None:
    if ds.sizes.get("investment_periods") or "snapshots_period" in ds:
        raise InputError(
            "The network has investment periods, which are not read. Save one period as a network "
            "of its own."
        )
    if any(ds.sizes.get(dim) for dim in ("scenario", "scenarios")):
        raise InputError(
            "The network has scenarios, which are not read. Save one of them, as from its method "
            "get_scenario."
        )
