"""What follows from how a PyPSA network's buses are joined: their areas, and idle branches."""

from __future__ import annotations

import numpy as np
import pandapower as pp

from coupling.errors import listed
from coupling.files.pypsa.tables import Tables
from coupling.labelled import Array, components

_BRANCHES = ("line", "trafo", "dcline")


def _ends(net: pp.pandapowerNet, table: str) -> Array:
    return net[table].filter(regex="^(from|to|hv|lv)_bus$").to_numpy(int).T


def add_areas(tables: Tables) -> None:
    """Countries become areas, if there are several. A bus with none joins a neighbour's."""
    net = tables.net
    country = net.bus["country"].to_numpy(object, copy=True)
    ends = [_ends(net, table) for table in _BRANCHES]
    near, far = np.hstack([*ends, *(each[::-1] for each in ends)])
    while (spreads := (country[near] != "") & (country[far] == "")).any():
        country[far[spreads]] = country[near[spreads]]
    net.bus["country"] = np.where(country == "", None, country)
    if len(countries := sorted(set(country) - {""})) > 1:
        net.bus["area"] = np.where(country == "", countries[0], country)
        if len(names := net.bus["name"][country == ""]):
            tables.faults.note(
                f"The bus {listed(map(repr, names), 5)} is joined to no country, and counts to "
                f"{countries[0]}. To change that, give it a country."
            )


def drop_idle_profiles(tables: Tables) -> None:
    """The market leaves out an island that has no unit and no load, and so its branches too."""
    net = tables.net
    live = [_ends(net, table)[:, net[table]["in_service"].to_numpy(bool)] for table in _BRANCHES]
    island = components(len(net.bus), *np.hstack(live))
    used = [net[table].query("in_service")["bus"] for table in ("gen", "load", "storage")]
    is_idle = ~np.isin(island, island[np.concatenate(used).astype(int)])
    idle = {
        f"{table}:{index}"
        for table in _BRANCHES
        for index in net[table].index[is_idle[_ends(net, table)[0]]]
    }
    tables.profiles = {
        name: values for name, values in tables.profiles.items() if name.split()[0] not in idle
    }
