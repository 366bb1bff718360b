"""The labels in operators' own results, made to differ from area to area as in `grid/labels.py`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from coupling.grid.contingencies import CAN_FAIL
from coupling.grid.labels import colliding, element_of, prefix_of
from coupling.grid.pairs import AFTER
from coupling.labelled import table_of

#: The kinds of element within which labels must differ, and the variables that hold such labels.
_NAMESPACES = {
    "bus": ("bus", "unit_bus", "branch_from_bus", "branch_to_bus", "tie_from_bus", "tie_to_bus"),
    "injection": ("unit", "source", "storage"),
    "branch": ("branch", "star", "skipped_outage", "branch_outage", "worst_outage"),
    "interface": ("interface",),
}


def with_distinct_labels(areas: list[xr.Dataset]) -> list[xr.Dataset]:
    """Each label that several areas use gets its area as a prefix. No tie's is one of those."""
    in_use = [_inner_labels(ds) for ds in areas]
    shared, prefixes = colliding(in_use), [prefix_of(ds["area"].item()) for ds in areas]
    # An area names another's inner branch with a prefix, whether or not that is needed.
    needless = {
        prefix + label: prefix
        for prefix, labels in zip(prefixes, in_use, strict=True)
        for label in labels["branch"] - shared["branch"]
    }
    return [_relabelled(*pair, shared, needless) for pair in zip(areas, prefixes, strict=True)]


def _inner_labels(ds: xr.Dataset) -> dict[str, set[str]]:
    others = set(ds["other_element"].values)
    idle_branches = {label for label in others if table_of(label) in CAN_FAIL}
    in_service, ties = ({*map(element_of, ds[dim].values)} for dim in ("branch", "tie"))
    return {
        "bus": set(map(str, ds["bus"].values)),
        "injection": set(ds["unit"].values) | (others - idle_branches),
        "branch": (in_service - ties) | idle_branches,
        "interface": set(ds["interface"].values),
    }


def _relabelled(
    ds: xr.Dataset, prefix: str, shared: dict[str, set[str]], needless: dict[str, str]
) -> xr.Dataset:
    def renamed(kind: str, label: Any) -> str:
        element = element_of(label := str(label))
        if element in shared[kind]:
            return prefix + label
        return label.removeprefix(needless.get(element, "")) if kind == "branch" else label

    renamers: dict[str, Callable[[Any], str]] = {
        name: partial(renamed, kind)
        for kind, names in _NAMESPACES.items()
        for name in names
        if kind != "bus" or shared[kind]  # or else they stay numbers
    }
    renamers["bus_node"] = lambda node: node and "bus:" + renamed("bus", node.removeprefix("bus:"))
    renamers["pair"] = lambda pair: AFTER.join(
        renamed("branch", part) for part in pair.split(AFTER)
    )
    ds = ds.copy()
    for name in renamers.keys() & ds.variables.keys():
        old = ds.variables[name]
        labels = np.array([renamers[name](label) for label in old.values.ravel()], object)
        ds[name] = xr.Variable(old.dims, labels.reshape(old.shape), old.attrs)
    return ds
