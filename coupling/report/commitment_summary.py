"""What a summary says of a market that commits units."""

from __future__ import annotations

import numpy as np
import xarray as xr

from coupling.errors import listed
from coupling.labelled import Array
from coupling.report.measures import durations_h
from coupling.report.wording import AmountFormat, Section, counted, tabled
from coupling.results.commitment import commits_units


def commitment_sections(ds: xr.Dataset) -> list[Section]:
    if not commits_units(ds) or ds["cost"].isnull().all():
        return [Section("Commitment", _proofs(ds))] if "day_ahead_gap" in ds else []
    units = ds.isel(unit=ds["committable"].values > 0)
    on, planned = (np.atleast_2d(units[name].values > 0) for name in ("on", "day_ahead_on"))
    is_cleared = np.atleast_1d(ds["cost"].notnull().values)
    on, planned = on[is_cleared], planned[is_cleared]
    hours = (durations_h(ds) if "time" in ds.dims else np.ones(1))[is_cleared]
    starts = on & ~np.vstack([(units["on_before_h"].fillna(2 * on[0] - 1) > 0).values, on[:-1]])
    sentences = [
        f"{on.any(axis=0).sum()} of {counted(on.shape[1], 'committable unit')} run, with "
        f"{counted(starts.sum(), 'start')}.",
        *_proofs(ds),
        "Prices are those with the commitment fixed. Uplift, in $, is what units need beyond them "
        "to cover their costs.",
    ]
    if ds.get("uplift_payment", xr.DataArray(0.0)).max() > 0.005:
        sentences.append(_made_whole(ds))

    def by_area(of: xr.Dataset, by_unit: Array) -> Array:
        return np.array(
            [by_unit[of["unit_area"].values == area].sum() for area in ds["area"].values]
        )

    uplift = np.atleast_2d(np.nan_to_num(ds["uplift"].values)).sum(axis=0)
    columns = {
        "units": by_area(units, np.ones(on.shape[1])),
        "hours on": by_area(units, hours @ on),
        "of those added intraday": by_area(units, hours @ (on & ~planned)),
        "starts": by_area(units, starts.sum(axis=0)),
        "uplift": AmountFormat(ds).column(by_area(ds, uplift)),
    }
    return [Section("Commitment", sentences, tabled({"area": ds["area"]}, columns, 0))]


def _made_whole(ds: xr.Dataset) -> str:
    areas = ds["area"].values[
        (ds["uplift_payment"] > 0).values.reshape(-1, ds.sizes["area"]).any(0)
    ]
    return (
        f"Prices alone would leave area {listed(areas)} with a loss from trade, so the payments "
        "make that up."
    )


def _proofs(ds: xr.Dataset) -> list[str]:
    """Of a series, its worst market's."""
    subjects = {"day_ahead_gap": "day-ahead cost", "fast_start_gap": "cost with fast starts"}
    gaps = {name: ds[name].to_numpy().ravel() for name in subjects}
    return [
        f"The {subjects[name]} is proved to be within {100 * np.nanmax(gap):.2f} % of the least."
        for name, gap in gaps.items()
        if np.isfinite(gap).any()
    ]
