"""What a result says of real time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from coupling.errors import ResultWarning, warn
from coupling.grid.data import Grid
from coupling.labelled import Array, positions
from coupling.model.real_time import DEFAULT_VALUE_OF_LOST_LOAD
from coupling.results.buses import Buses
from coupling.results.schema import storable, variable

#: The figures of `market/real_time.py`, each with the grid's dim along which it lies.
_DIMS = {
    **dict.fromkeys(("realised_p_mw", "called_mw", "realised_energy_mwh"), "unit"),
    **dict.fromkeys(("realised_area_cost", "called_export_mw", "forecast_error_mw"), "area"),
    **dict.fromkeys(("realised_unserved_mw", "realised_surplus_mw", "curtailed_mw"), "area"),
    "realised_flow_mw": "branch",
    "realised_price": "node",
}


def _own_units(net: Grid) -> Grid:
    return net.select(unit=~net.is_lost_load)


def unknown_figures(net: Grid) -> dict[str, Array]:
    """Of a period that could not be balanced."""
    net = _own_units(net)
    figures = {name: np.full(len(getattr(net, dim)), np.nan) for name, dim in _DIMS.items()}
    return figures | {"realised_rounds": np.array(np.nan)}


def merged_figures(
    whole: Grid, areas: Sequence[Grid], parts: Sequence[Mapping[str, Array]]
) -> dict[str, Array]:
    """One period's figures of the whole grid, from those of each area."""
    figures, whole = unknown_figures(whole), _own_units(whole)
    for area, part in zip(map(_own_units, areas), parts, strict=True):
        for name, dim in _DIMS.items():
            figures[name][positions(getattr(whole, dim), getattr(area, dim))] = part[name]
    return figures | {"realised_rounds": parts[0]["realised_rounds"]}


def realised_values(net: Grid, figures: Mapping[str, Array], is_linked: bool) -> dict[str, Array]:
    """One period's figures as the schema's variables."""
    values = dict(figures) | {
        "realised_cost": figures["realised_area_cost"].sum(),
        "realised_tie_flow_mw": figures["realised_flow_mw"][net.is_tie],
        "realised_price": Buses(net).levels_by_bus(figures["realised_price"]),
    }
    energy_mwh = values.pop("realised_energy_mwh")[_own_units(net).is_store]
    return values | {"realised_energy_mwh": energy_mwh} if is_linked else values


def with_realised(ds: xr.Dataset, net: Grid, periods: Sequence[Mapping[str, Array]]) -> xr.Dataset:
    """A result of linked periods, with the figures of each."""
    values = [realised_values(net, figures, is_linked=True) for figures in periods]
    by_time = {
        name: variable(name, np.array([period[name] for period in values]), ("time",))
        for name in values[0]
    }
    ds = with_realised_totals(ds.assign(by_time))
    if finding := unpriced_imbalance(ds, net):
        warn(finding, ResultWarning)
        ds["warnings"] = variable("warnings", f"{ds['warnings'].item()}\n{finding}".strip())
    return storable(ds)


def with_realised_totals(ds: xr.Dataset) -> xr.Dataset:
    """They are NaN if any period is."""
    totals = {
        "total_realised_cost": "realised_cost",
        "unserved_mwh": "realised_unserved_mw",
        "curtailed_mwh": "curtailed_mw",
    }
    hours = ds["duration_h"].values
    return ds.assign(
        {total: variable(total, hours @ ds[name].values) for total, name in totals.items()}
    )


def unpriced_imbalance(ds: xr.Dataset, net: Grid) -> str:
    """What to say if an area that has no price for it loses load, or has a surplus."""
    names = {
        "realised_unserved_mw": "Load really goes unserved",
        "realised_surplus_mw": "Power is dumped",
    }
    is_unpriced = np.isnan(net.value_of_lost_load)
    for name, event in names.items():
        if name in ds and (ds[name].values[..., is_unpriced] > 0).any():
            return (
                f"{event}, and counts at {DEFAULT_VALUE_OF_LOST_LOAD:,.0f} per MWh. "
                "Give your own value_of_lost_load."
            )
    return ""
