"""What the parts of the reader fill: a net as of the first snapshot, and its profiles."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import xarray as xr

from coupling.errors import Faults
from coupling.files.pypsa.file import Component, varies
from coupling.files.pypsa.snapshots import Snapshots
from coupling.labelled import Array

#: Stands for 0 where that has another meaning: a rating of 0 is no limit, and a size of 0 is off.
ALMOST_NOTHING = 1e-9
_VAST = 1e9  # stands for no limit in a profile, which must be finite


class Tables:
    def __init__(self, ds: xr.Dataset, snapshots: Snapshots, source: str) -> None:
        self.ds, self.snapshots, self.faults = ds, snapshots, Faults(source)
        self.net = pp.create_empty_network(str(ds.attrs.get("network_name", "")))
        self.profiles: dict[str, Array] = {}

    def component(self, name: str) -> Component:
        return Component(self.ds, name, self.faults)

    def add(
        self, table: str, source: Component, create: Callable[..., Any], **columns: Any
    ) -> Rows:
        """Add a row for each member. `create` is one of pandapower's functions for many rows."""
        first = len(self.net[table])
        if len(source):
            create(self.net, name=source.names, in_service=source.is_active, **columns)
        return Rows(self, table, source, first + np.arange(len(source)))


class Rows:
    """The rows of one of the net's tables that a component has become."""

    def __init__(self, tables: Tables, table: str, source: Component, index: Array) -> None:
        self._tables, self._table, self._source, self._index = tables, table, source, index

    def set(self, **columns: Any) -> None:
        frame = self._tables.net[self._table]
        for name, values in columns.items() if len(self._index) else ():
            column = pd.Series(values, self._index).reindex(frame.index)
            frame[name] = column.where(column.notna(), frame[name]) if name in frame else column

    def price(
        self, linear: Array, quadratic: Array | float = 0, constant: Array | float = 0
    ) -> None:
        """`linear` is by (snapshot, member)."""
        net = self._tables.net
        costs = {"cp0_eur": constant, "cp1_eur_per_mw": linear[0], "cp2_eur_per_mw2": quadratic}
        append(net, "poly_cost", element=self._index, et=self._table, **costs)
        self.profile("cost", linear)

    def profile(self, ending: str, values: Array, even_if_constant: Array | bool = False) -> Array:
        """A column for each member whose values change, or that is marked. Says which have one.

        `values` are by (snapshot, member).
        """
        values = values.clip(-_VAST, _VAST)
        has_column = (varies(values) | even_if_constant) & self._source.is_active
        for k in np.flatnonzero(has_column):
            self._tables.profiles[f"{self._table}:{self._index[k]} {ending}"] = values[:, k]
        return has_column


def append(net: pp.pandapowerNet, table: str, **columns: Any) -> None:
    """Add rows to a table, with 0 in its other columns. pandapower is slow at these tables."""
    frame, added = net[table], pd.DataFrame(columns)
    if len(added):
        added = added.reindex(columns=frame.columns, fill_value=0).astype(frame.dtypes)
        net[table] = pd.concat([frame, added], ignore_index=True) if len(frame) else added


def times_capacity(per_unit: Array, capacity: Array) -> Array:
    """0 times an infinite capacity is 0."""
    return per_unit * np.where(per_unit == 0, 0.0, capacity)
