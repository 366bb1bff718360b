"""The forecast errors of a series. It keeps its tables once, and each hour's follow from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from coupling.errors import Faults
from coupling.grid.data import Grid
from coupling.labelled import Array, area_key
from coupling.model.reserve import by_area, by_node
from coupling.model.settings import Settings
from coupling.model.uncertainty import Errors, Uncertainty
from coupling.results.dataset import Buses


def error_tables(grid: Grid, settings: Settings) -> dict[str, Array]:
    """What the areas' tables give by bus, and for a whole area. One with no table has NaN."""
    models = by_area("uncertainty", settings.uncertainty, grid.area, Faults())
    tables = {k: own for k, model in enumerate(models) if model and (own := model.table())}
    rows = max((len(values) for _, values in tables.values()), default=0)
    at_nodes, whole = np.zeros((rows, len(grid.node))), np.full((rows, len(grid.area)), np.nan)
    for k, (labels, values) in tables.items():
        is_whole = np.array(labels) == f"area:{area_key(grid.area[k])}"
        whole[: len(values), k] = values[:, is_whole].sum(axis=1)
        placed, _ = by_node(grid, (labels, values * ~is_whole), Faults())
        at_nodes[: len(values), grid.area_index == k] = placed[:, grid.area_index == k]
    return {
        "error_row": np.arange(rows),
        "bus_error_table_mw": Buses(grid).placed(at_nodes),
        "area_error_table_mw": whole,
    }


@dataclass(frozen=True, eq=False)
class _Recorded(Uncertainty):
    """It only places the errors. The result itself has the reserve."""

    labels: list[str]
    values: Array
    name = "recorded"

    def table(self) -> tuple[list[str], Array]:
        return self.labels, self.values

    def reserve_mw(self, errors: Errors, risk: float) -> float:
        return 0.0


def recorded_uncertainty(ds: xr.Dataset) -> dict[str, Any]:
    """The settings that give an hour of a series its errors again."""
    models = {}
    for area in ds["area"].values.tolist():
        whole = ds["area_error_table_mw"].sel(area=area).dropna("error_row").values
        own = (ds["bus_area"].values == area) & (ds["bus_node"].values != "")
        if len(whole):
            labels = [*map(area_key, ds["bus"].values[own]), f"area:{area_key(area)}"]
            placed = ds["bus_error_table_mw"].values[: len(whole), own]
            models[area] = _Recorded(labels, np.column_stack([placed, whole]))
    given = {name: ds[f"area_{name}"].to_series().to_dict() for name in ("cv", "correlation")}
    return given | {"uncertainty": models}
