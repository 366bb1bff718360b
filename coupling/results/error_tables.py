"""The forecast errors of a series. It keeps its tables once, and each hour's follow from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from coupling.errors import Faults
from coupling.grid.data import Grid
from coupling.labelled import Array, area_key
from coupling.model.reserve import by_area, by_node, error_classes
from coupling.model.settings import Settings
from coupling.model.uncertainty import Errors, Uncertainty
from coupling.results.buses import Buses


def error_tables(grid: Grid, settings: Settings) -> dict[str, Array]:
    """The areas' tables of errors: (error_row, bus), and (error_row, area) for whole areas.

    An area that has no table gets NaN.
    """
    models = by_area("uncertainty", settings.uncertainty, grid.area, Faults())
    tables = {k: table for k, model in enumerate(models) if model and (table := model.table())}
    row_count = max((len(values) for _, values in tables.values()), default=0)
    at_nodes, of_areas = (
        np.zeros((row_count, len(grid.node))),
        np.full((row_count, len(grid.area)), np.nan),
    )
    row_class = np.full(of_areas.shape, np.nan)
    for k, (labels, values) in tables.items():
        if classes := error_classes(grid, models[k], k, np.inf):
            row_class[: len(values), k] = classes[0]
        is_area_total = np.array(labels) == f"area:{area_key(grid.area[k])}"
        of_areas[: len(values), k] = values[:, is_area_total].sum(axis=1)
        placed, _ = by_node(grid, (labels, values * ~is_area_total), Faults())
        at_nodes[: len(values), grid.area_index == k] = placed[:, grid.area_index == k]
    return {
        "error_row": np.arange(row_count),
        "bus_error_table_mw": Buses(grid).amounts_by_bus(at_nodes),
        "area_error_table_mw": of_areas,
    } | ({"error_row_class": row_class} if np.isfinite(row_class).any() else {})


@dataclass(frozen=True, eq=False)
class _RecordedErrors(Uncertainty):
    """A table of errors read back from a result. It asks for no reserve: the result has that."""

    labels: list[str]
    values: Array
    name = "recorded"

    def table(self) -> tuple[list[str], Array]:
        return self.labels, self.values

    def reserve_mw(self, errors: Errors, risk: float) -> float:
        return 0.0


def recorded_uncertainty(ds: xr.Dataset) -> dict[str, Any]:
    """The settings that give an hour of a series its errors again.

    Where only some rows count in each period, those of its own class are taken.
    """
    models = {}
    for area in ds["area"].values.tolist():
        area_errors = ds["area_error_table_mw"].sel(area=area).dropna("error_row").values
        in_area = (ds["bus_area"].values == area) & (ds["bus_node"].values != "")
        if len(area_errors):
            labels = [*map(area_key, ds["bus"].values[in_area]), f"area:{area_key(area)}"]
            bus_errors = ds["bus_error_table_mw"].values[: len(area_errors), in_area]
            rows = np.column_stack([bus_errors, area_errors])
            if "error_class" in ds and not np.isnan(now := float(ds["error_class"].sel(area=area))):
                rows = rows[ds["error_row_class"].sel(area=area).values[: len(rows)] == now]
            models[area] = _RecordedErrors(labels, rows)
    spread = {name: ds[f"area_{name}"].to_series().to_dict() for name in ("cv", "correlation")}
    return spread | {"uncertainty": models}
