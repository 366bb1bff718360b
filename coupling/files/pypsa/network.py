"""A PyPSA file as a pandapower net and a table of profiles, which together give PyPSA's market.

The net is the network in its first snapshot. The profiles have a column for whatever changes.
"""

from __future__ import annotations

import os

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from coupling.errors import warn
from coupling.files.pypsa import branches, caps, generators, stores, topology
from coupling.files.pypsa.formats import opened
from coupling.files.pypsa.snapshots import read_snapshots
from coupling.files.pypsa.tables import Tables
from coupling.files.pypsa.unread import check_unread
from coupling.files.tables import LENGTH

_PARTS = (
    branches.add_buses,
    branches.add_lines,
    branches.add_transformers,
    branches.add_links,
    generators.add_loads,
    generators.add_generators,
    stores.add_storage_units,
    stores.add_stores,
    caps.add_caps,
    check_unread,
)


def read_pypsa_net(path: str | os.PathLike[str], encoding: str | None = None) -> pandapowerNet:
    tables = _read(path, encoding)
    topology.add_areas(tables)
    for note in tables.faults.notes:
        warn(note)
    return tables.net


def read_pypsa_profiles(path: str | os.PathLike[str], encoding: str | None = None) -> pd.DataFrame:
    tables = _read(path, encoding)
    topology.drop_idle_profiles(tables)
    snapshots, columns = tables.snapshots, tables.profiles or _a_constant_column(tables.net)
    for note in snapshots.notes:
        warn(note)
    if (snapshots.hours != 1).any():
        columns = columns | {LENGTH: snapshots.hours}
    values = [np.broadcast_to(column, len(snapshots.time)) for column in columns.values()]
    return pd.DataFrame(np.transpose(values), snapshots.time, list(columns))


def _read(path: str | os.PathLike[str], encoding: str | None) -> Tables:
    with opened(path, encoding) as ds:
        tables = Tables(ds, read_snapshots(ds), str(path))
        for add in _PARTS:
            add(tables)
    tables.faults.raise_if_any()
    return tables


def _a_constant_column(net: pandapowerNet) -> dict[str, np.ndarray]:
    """A table needs a profile, also where nothing changes."""
    units = (
        f"{table}:{k}" for table in ("gen", "storage") for k in net[table].query("in_service").index
    )
    return {f"{next(units, 'load')} on": np.ones(1)}
