"""Which area each bus belongs to."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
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


def given_areas(net: pandapowerNet, areas: Areas, faults: Faults) -> Array:
    """Each bus's area as text, and "" where it has none, from a column or a mapping."""
    if areas is None:
        filled = (c for c in ("area", "zone") if c in net.bus and net.bus[c].notna().any())
        areas = next(filled, None)
        if areas is None:
            raise InputError(
                "No bus has an area: net.bus has nothing in 'area' or 'zone'. Fill one of them, "
                "or pass areas= a column name, a mapping from bus to area, or a count such as 3."
            )
    if isinstance(areas, str):
        areas = areas if areas in net.bus else plain_name(areas)
        if areas not in net.bus:
            raise InputError(
                f"areas={areas!r} is not a column of net.bus. Use one of {listed(net.bus, 20)}."
            )
        values = net.bus[areas].to_numpy(dtype=object)
    elif isinstance(areas, Mapping | pd.Series):
        pairs = list(areas.items())
        keys = [area_key(bus) for bus, _ in pairs]
        bus = _buses(net, keys)
        unknown = np.array(keys, dtype=object)[bus < 0]
        faults.add("bus", unknown, "areas", "not in net.bus", "Use its index, or a unique name")
        twice = pd.Index(keys)[pd.Index(bus).duplicated() & (bus >= 0)]
        faults.add("bus", twice, "areas", "listed more than once", "Give each bus one area")
        values = np.full(len(net.bus), None, dtype=object)
        for place, (_, area) in zip(bus, pairs, strict=True):
            if place >= 0:
                values[place] = area
    else:
        raise InputError(
            "areas must be a column name, a mapping from bus to area or a count; got "
            f"{shown(areas)}."
        )
    empty = pd.isna(values)
    return np.array(["" if e else area_key(v) for v, e in zip(values, empty, strict=True)], object)


def _buses(net: pandapowerNet, keys: list[str]) -> Array:
    """Where each bus stands, given its index or its name. If all are names, none is an index."""
    by_index = positions([area_key(label) for label in net.bus.index], keys)
    if (by_index >= 0).all():
        return by_index
    known = pd.Series(range(len(net.bus)), [name_key(name) for name in names(net.bus)])
    known = known[~known.index.duplicated(False) & (known.index != "")]
    by_name = known.reindex([name_key(key) for key in keys], fill_value=-1).to_numpy()
    return np.where((by_name >= 0).all() | (by_index < 0), by_name, by_index)


def typed_labels(keys: Array, used: Array) -> Array:
    """Whole numbers if every area in use is one, and text otherwise. No area is -1 or ""."""

    def is_whole(key: str) -> bool:
        return re.fullmatch(r"0|-?[1-9][0-9]{0,14}", key) is not None

    if all(map(is_whole, set(keys[used]))):
        return np.array([int(key) if is_whole(key) else -1 for key in keys], dtype=np.int64)
    return keys
