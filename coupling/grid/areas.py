"""Which area each bus belongs to."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from coupling.errors import Faults, InputError, listed, shown
from coupling.grid.columns import names
from coupling.labelled import Array, area_key, name_key, plain_name, positions

Areas: TypeAlias = str | int | Mapping[Any, Hashable] | pd.Series | None


def is_count(areas: Areas) -> bool:
    return isinstance(areas, Integral) and not isinstance(areas, bool)


def check_several(found: Collection[Any], areas: Areas) -> None:
    """A lone area has nobody to trade with. Only `areas=1` says that this is meant."""
    if len(found) == 1 and not is_count(areas):
        raise InputError(
            f"The net has just one area ({listed(found)}), so there is nothing to couple. Split it "
            "with areas= (--areas): a count such as 3, a column of net.bus, or a mapping from bus "
            "to area. Or clear it as one market, with clear_centrally or mechanism='central' "
            "(--mechanism central)."
        )


def read_bus_areas(net: pandapowerNet, areas: Areas, faults: Faults) -> Array:
    """Each bus's area as text, and "" where it has none, from a column or a mapping."""
    if areas is None:
        areas = _default_column(net)
    if isinstance(areas, str):
        column = areas if areas in net.bus else plain_name(areas)
        if column not in net.bus:
            raise InputError(
                f"areas={column!r} is not a column of net.bus. Use one of {listed(net.bus, 20)}."
            )
        bus_area = net.bus[column].to_numpy(dtype=object)
    elif isinstance(areas, Mapping | pd.Series):
        bus_area = _from_mapping(net, list(areas.items()), faults)
    else:
        raise InputError(
            "areas must be a column name, a mapping from bus to area or a count; got "
            f"{shown(areas)}."
        )
    entries = zip(bus_area, pd.isna(bus_area), strict=True)
    return np.array(["" if is_empty else area_key(area) for area, is_empty in entries], object)


def _default_column(net: pandapowerNet) -> str:
    for column in ("area", "zone"):
        if column in net.bus and net.bus[column].notna().any():
            return column
    if "country" in net.bus and (count := net.bus["country"].nunique()) < 2:
        raise InputError(
            f"The buses have {'just one' if count else 'no'} country, so the areas must be given. "
            "Pass areas= (--areas) a count such as 4, a column name, or a mapping from bus to area."
        )
    raise InputError(
        "No bus has an area: net.bus has nothing in 'area' or 'zone'. Fill one of them, "
        "or pass areas= a column name, a mapping from bus to area, or a count such as 3."
    )


def _from_mapping(net: pandapowerNet, entries: list[tuple[Any, Any]], faults: Faults) -> Array:
    """Each bus's area or None, from entries of a bus and its area."""
    keys = [area_key(bus) for bus, _ in entries]
    rows = _bus_rows(net, keys)
    unknown = np.array(keys, dtype=object)[rows < 0]
    faults.add("bus", unknown, "areas", "not in net.bus", "Use its index, or a unique name")
    repeated = pd.Index(keys)[pd.Index(rows).duplicated() & (rows >= 0)]
    faults.add("bus", repeated, "areas", "listed more than once", "Give each bus one area")
    bus_area = np.full(len(net.bus), None, dtype=object)
    for row, (_, area) in zip(rows, entries, strict=True):
        if row >= 0:
            bus_area[row] = area
    return bus_area


def _bus_rows(net: pandapowerNet, keys: list[str]) -> Array:
    """The row of `net.bus` that each key means, by index or by name, or -1.

    If every key is an index, or else every key a name, they are all read in that one way.
    """
    by_index = positions([area_key(label) for label in net.bus.index], keys)
    if (by_index >= 0).all():
        return by_index
    row_of_name = pd.Series(range(len(net.bus)), [name_key(name) for name in names(net.bus)])
    row_of_name = row_of_name[~row_of_name.index.duplicated(False) & (row_of_name.index != "")]
    by_name = row_of_name.reindex([name_key(key) for key in keys], fill_value=-1).to_numpy()
    return np.where((by_name >= 0).all() | (by_index < 0), by_name, by_index)


def typed_labels(keys: Array, used: Array) -> Array:
    """Whole numbers if every area in use is one, and text otherwise. No area is -1 or ""."""

    def is_whole(key: str) -> bool:
        return re.fullmatch(r"0|-?[1-9][0-9]{0,14}", key) is not None

    if all(map(is_whole, set(keys[used]))):
        return np.array([int(key) if is_whole(key) else -1 for key in keys], dtype=np.int64)
    return keys
