"""A grid's columns as labelled arrays, over which the equations are written."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import pandas as pd
import xarray as xr

from coupling.grid.arrays import Columns, dims_of
from coupling.grid.data import Grid
from coupling.labelled import Array


class Labelled(Columns[xr.DataArray]):
    """Each array is made when it is asked for. One that varies in time has that dim first."""

    lower_p_mw: Annotated[xr.DataArray, "unit"]
    upper_p_mw: Annotated[xr.DataArray, "unit"]
    node_need_mw: Annotated[xr.DataArray, "node"]
    may_spill: Annotated[xr.DataArray, "node"]
    area_need_mw: Annotated[xr.DataArray, "area"]

    def __init__(self, plain: Grid) -> None:
        self.plain = plain
        self._indexes: dict[str, pd.Index] = {}

    def select(self, **rows: Array) -> Labelled:
        return Labelled(self.plain.select(**rows))

    def index(self, dim: str) -> pd.Index:
        if dim not in self._indexes:
            labels = getattr(self.plain, dim)
            self._indexes[dim] = pd.Index(labels, name=dim, dtype=labels.dtype)
        return self._indexes[dim]

    def coords(self, dim: str) -> list[pd.Index]:
        """The coordinates of a variable along this dim, after those of time if there is any."""
        dims = [dim] if self.plain.time is None else ["time", dim]
        return [self.index(name) for name in dims]

    def along(self, dim: str, values: Array) -> xr.DataArray:
        return xr.DataArray(values, self.coords(dim)[-values.ndim :])

    if not TYPE_CHECKING:  # so that a type checker knows the fields above, and no others

        def __getattr__(self, name):  # noqa: ANN001, ANN204
            if name not in _DIM:
                raise AttributeError(name)
            return self.along(_DIM[name], getattr(self.plain, name))


_DIM = dims_of(Labelled)
