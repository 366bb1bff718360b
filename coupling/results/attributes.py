"""A result's attributes: its settings, and the versions of the packages that made it."""

from __future__ import annotations

import json
from functools import cache
from importlib.metadata import version
from numbers import Integral, Real
from typing import Any

import xarray as xr
from pandas.api.types import is_list_like

from coupling.coordinator.choice import Method
from coupling.errors import listed
from coupling.grid.data import Grid
from coupling.keywords import described
from coupling.labelled import area_key
from coupling.model.settings import Settings, is_by_area
from coupling.model.uncertainty import Uncertainty
from coupling.results.profiled import profiled_attribute

_PACKAGES = ("pandapower", "linopy", "highspy", "clarabel", "daqp", "piqp", "xarray", "numpy")


def attributes(grid: Grid, settings: Settings, method: Method) -> dict[str, Any]:
    """The settings and the package versions, in forms that NetCDF takes."""
    values = {name: getattr(settings, name) for name in described(Settings)}
    del values["commitment"]
    if grid.committable.any():
        values |= {f"commitment_{name}": value for name, value in vars(grid.commitment).items()}
    values |= reserve_attributes(settings)
    if is_by_area(settings.areas):
        values["areas"] = "mapping"
    texts = {name: described_value(value) for name, value in (values | method.attributes()).items()}
    return {
        "network": grid.name,
        **texts,
        **({"updated": 1} if grid.is_updated else {}),
        **profiled_attribute(grid),
        **versions(),
    }


def reserve_attributes(settings: Settings) -> dict[str, Any]:
    terms = vars(settings.reserve_options) if settings.reserve_options else {}
    return {"reserve": settings.reserve_kind} | {
        f"reserve_{name}": 1 * terms[name] for name in terms
    }


def described_value(value: Any) -> str | int | float:
    """A number or text as it is, and anything else as text."""
    if isinstance(value, xr.Dataset):
        return "result"
    if is_by_area(value):
        entries = {
            area_key(area): described_value(area_value) for area, area_value in value.items()
        }
        return json.dumps(entries, ensure_ascii=False)
    if is_list_like(value):
        return listed(value) or "none"
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, Uncertainty):
        return value.name
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    return "default" if value is None else str(value)


@cache
def versions() -> dict[str, str]:
    toolkit = {"coupling_version": version("pandapower-coupling")}
    return toolkit | {f"{package}_version": version(package) for package in _PACKAGES}
