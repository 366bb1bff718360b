"""One market of a sweep or a series: cleared and settled, or recorded with why it wasn't."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coupling.analysis.settlement import Settler
from coupling.coordinator.choice import Method
from coupling.errors import (
    CouplingError,
    InfeasibleError,
    InputError,
    NotConvergedWarning,
    warn,
)
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.market.clearing import stopped_early
from coupling.market.horizons import Horizons
from coupling.model.horizon import State
from coupling.model.settings import Settings
from coupling.results.dataset import result_values
from coupling.results.joining import Result
from coupling.results.schema import SETTLEMENT


def split_keywords(keywords: Mapping[str, Any]) -> tuple[Settings, Method]:
    names = [[field.name for field in fields(kind)] for kind in (Settings, Method)]
    if unknown := [name for name in keywords if name not in names[0] + names[1]]:
        raise InputError(f"{unknown[0]!r} is not a setting. Use {', '.join(names[0] + names[1])}.")
    settings, method = ({name: keywords[name] for name in own if name in keywords} for own in names)
    return Settings(**settings), Method(**method)


class PointSolver:
    """Clears and settles markets that stand alone. They share their models."""

    def __init__(self, grid: Grid, horizons: Horizons, method: Method) -> None:
        self._grid, self._horizons, self._method = grid, horizons, method
        self._session = horizons.session(grid)
        self._settler = Settler(self._session)

    def solve(self, hour: Profiles) -> tuple[Grid, dict[str, Any]]:
        """Its grid, and the schema's variables. Those that it has no value for are NaN."""
        horizons, session, before = self._horizons, self._session, State.of(self._grid)
        grid = None
        try:
            grid = horizons.intraday(hour, horizons.day_ahead(hour, before), before)
            cleared = session.intraday(grid)
            values = point_values(grid, cleared, session.factories, self._method)
            if cleared.converged:
                values |= self._settler.settle(grid, values, cleared.outcome)
        except CouplingError as error:
            grid = grid or horizons.as_known(hour, 0, hour.periods.time[0], {})
            return grid, unsolved(grid, error, session.factories)
        return grid, values


def point_values(
    grid: Grid, cleared: Result, factories: Sequence[Any], method: Method
) -> dict[str, Any]:
    """A cleared market's variables and its status, with a settlement that is still NaN."""
    values = result_values(grid, cleared, factories) | _unsettled(grid)
    if cleared.converged:
        return values | {"status": "ok", "reason": ""}
    return values | {"status": "not_converged", "reason": stopped_early(grid, cleared, method)}


def _unsettled(grid: Grid) -> dict[str, Any]:
    values = {name: np.full(len(grid.area), np.nan) for name in SETTLEMENT}
    none = np.zeros(len(grid.area))
    return values | {"feasible_without_trade": none > 0, "shortfall_mw": none}


def unsolved(grid: Grid, error: CouplingError, factories: Sequence[Any]) -> dict[str, Any]:
    short = getattr(error, "shortfall_mw", {})
    return (
        result_values(grid, None, factories)
        | _unsettled(grid)
        | {
            "shortfall_mw": np.array([short.get(area, 0.0) for area in grid.area.tolist()]),
            "status": "infeasible" if isinstance(error, InfeasibleError) else "failed",
            "reason": str(error),
        }
    )


def warn_of_points(ds: xr.Dataset, notes: Collection[str]) -> None:
    """Of those whose numbers look like any others. The `notes` on the input have been told."""
    lines = (text.splitlines() for text in ds["warnings"].values.ravel())
    if said := [own for each in lines if (own := [line for line in each if line not in notes])]:
        warn(
            f"{len(said)} of {ds['warnings'].size} markets have `warnings`. The first: {said[0][0]}"
        )
    counts = pd.Series(ds["status"].values.ravel()).value_counts()
    if count := counts.get("not_converged", 0):
        message = f"{count} of {counts.sum()} markets did not converge. See `status` and `reason`."
        warn(message, NotConvergedWarning)
