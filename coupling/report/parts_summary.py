"""The sections that only the results of `coordinate` and `join` have."""

from __future__ import annotations

import xarray as xr

from coupling.report.measures import total
from coupling.report.wording import AmountFormat, Section, tabled


def payments(ds: xr.Dataset) -> Section:
    """Of the coordinator's result, which has no area's cost or gain."""
    if "payment" not in ds:
        return Section("Payments", ["The market was not settled."])
    is_timed, amounts = "time" in ds.dims, AmountFormat(ds)
    columns = {
        name.replace("_", " "): amounts.column(total(ds, ds[name]) if is_timed else ds[name])
        for name in ("payment", "congestion_rent")
    }
    sentence = (
        f"In {'$' if is_timed else '$/h'}. The payment is what an area receives for its intraday "
        "trade. The payments add up to zero."
    )
    return Section("Payments", [sentence], tabled({"area": ds["area"]}, columns))


def disclosure_sections(ds: xr.Dataset) -> list[Section]:
    if "disclosure" not in ds.dims:
        return []
    kinds = {"kind of reply": ds["disclosure"]}
    counts = {"replies": ds["disclosed_messages"], "numbers": ds["disclosed_numbers"]}
    sentence = "This is all that the operator has sent to the coordinator."
    meanings = tabled(kinds | {"what it tells": ds["disclosed_content"]}, {})
    return [
        Section("Disclosed", [sentence], tabled(kinds, counts, 0), rows_shown=len(meanings.rows)),
        Section(
            "What the replies tell",
            ["In each, 'its' means the area's."],
            meanings,
            is_detail=True,
            rows_shown=len(meanings.rows),
        ),
    ]
