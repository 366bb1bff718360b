"""The border buses of an operator's own net, at which its ties are cut."""

from __future__ import annotations

import copy
from collections.abc import Collection
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from coupling.errors import Faults
from coupling.grid.injections import INJECTION_SIGN
from coupling.labelled import area_key

#: The columns that hold a branch's buses.
BRANCH_ENDS = {
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
INJECTIONS = (*INJECTION_SIGN, "shunt", "ward", "xward", "motor")


def border_column(frame: pd.DataFrame) -> pd.Series:
    """The rows that have an entry under "border", each with that as text."""
    names = frame.get("border", pd.Series(dtype=object)).dropna().map(area_key)
    return names[names != ""]


def border_buses(net: pandapowerNet, faults: Faults) -> dict[str, Any]:
    """The index of each border bus that has a branch, by its name in the column "border".

    A net from pandapower's UCTE or CGMES converter needs no such column, as they mark those buses.
    """
    bus = net.bus
    if "border" not in bus and "ucte_country" in bus:
        bus = bus.assign(border=bus["ucte_name"].where(bus["ucte_country"] == "XX"))
    elif "border" not in bus and "origin_profile" in bus:
        bus = bus.assign(
            border=bus["origin_id"].where(bus["origin_profile"].isin(["tp_bd", "eq_bd"]))
        )
    couplers = net.switch[net.switch["et"] == "b"]
    ends = [net[table][end] for table, columns in BRANCH_ENDS.items() for end in columns]
    in_use = {label for column in (*ends, couplers["bus"], couplers["element"]) for label in column}
    names = border_column(bus[bus.index.isin(in_use)])
    repeated = names.index[names.duplicated(keep=False)]
    faults.add("bus", repeated, "border", "several have this name", "Give each border bus its own")
    return {name: label for label, name in names.items()}


def without_injections_at(net: pandapowerNet, buses: Collection[Any]) -> pandapowerNet:
    """A view of the net with the injections at these buses off: they stand for the neighbour."""
    view = copy.copy(net)
    for table in INJECTIONS:
        if (at_border := net[table]["bus"].isin(buses)).any():
            view[table] = net[table].assign(in_service=net[table].get("in_service", True))
            view[table].loc[at_border, "in_service"] = False
    return view
