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
from coupling.market.preparing import for_method
from coupling.market.real_time import Scheduled
from coupling.model.horizon import State
from coupling.model.settings import Settings
from coupling.results.dataset import result_values
from coupling.results.joining import Result
from coupling.results.real_time import realised_values, unknown_figures
from coupling.results.schema import OPTION_SETTLEMENT, SETTLEMENT


def split_keywords(keywords: Mapping[str, Any]) -> tuple[Settings, Method]:
    setting_names = [field.name for field in fields(Settings)]
    method_names = [field.name for field in fields(Method)]
    known = setting_names + method_names
    if unknown := [name for name in keywords if name not in known]:
        raise InputError(f"{unknown[0]!r} is not a setting. Use {', '.join(known)}.")
    settings = Settings(**{name: keywords[name] for name in setting_names if name in keywords})
    method = Method(**{name: keywords[name] for name in method_names if name in keywords})
    return for_method(settings, method), method


class PointSolver:
    """Clears and settles markets that stand alone. They share their models."""

    def __init__(self, grid: Grid, horizons: Horizons, method: Method) -> None:
        self._grid, self._horizons, self._method = grid, horizons, method
        self._session = horizons.session(grid)
        self._settler = Settler(self._session)

    def solve(self, rows: Profiles, row: int = 0) -> tuple[Grid, dict[str, Any]]:
        """A row's grid, and the schema's variables. Those that it has no value for are NaN."""
        horizons, session, before = self._horizons, self._session, State.of(self._grid)
        grid, hour, figures = None, rows.alone(row), unknown_figures(self._grid)
        try:
            grid = horizons.intraday(hour, horizons.day_ahead(hour, before), before)
            cleared = session.intraday(grid)
            values = point_values(grid, cleared, session.factories, self._method)
            if cleared.converged:
                values |= self._settler.settle(grid, values, cleared.outcome)
            if rows.actual and cleared.feasible:
                scheduled = Scheduled(grid, cleared.outcome, rows, row)
                (figures,) = horizons.real_time(scheduled).figures()
        except CouplingError as error:
            grid = grid or horizons.as_known(hour, 0, hour.periods.time[0], {})
            values = unsolved_values(grid, error, session.factories)
        if rows.actual:
            values |= realised_values(self._grid, figures, is_linked=False)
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
    names = *SETTLEMENT, *("uplift_payment", "area_uplift") * bool(grid.committable.any())
    names += tuple(OPTION_SETTLEMENT) * grid.holds_options
    values = {name: np.full(len(grid.area), np.nan) for name in names}
    zeros = np.zeros(len(grid.area))
    return values | {"feasible_without_trade": zeros > 0, "shortfall_mw": zeros}


def unsolved_values(grid: Grid, error: CouplingError, factories: Sequence[Any]) -> dict[str, Any]:
    shortfall_mw = getattr(error, "shortfall_mw", {})
    return (
        result_values(grid, None, factories)
        | _unsettled(grid)
        | {
            "shortfall_mw": np.array([shortfall_mw.get(area, 0.0) for area in grid.area.tolist()]),
            "status": "infeasible" if isinstance(error, InfeasibleError) else "failed",
            "reason": str(error),
        }
    )


def warn_of_points(ds: xr.Dataset, notes: Collection[str]) -> None:
    """Warn of markets that have warnings or did not converge, as their numbers don't show it.

    The `notes` on the input are left out, since they have been warned of already.
    """
    by_market = [
        [line for line in text.splitlines() if line not in notes]
        for text in ds["warnings"].values.ravel()
    ]
    if warned := [lines for lines in by_market if lines]:
        warn(
            f"{len(warned)} of {len(by_market)} markets have `warnings`. The first: {warned[0][0]}"
        )
    counts = pd.Series(ds["status"].values.ravel()).value_counts()
    if count := counts.get("not_converged", 0):
        message = f"{count} of {counts.sum()} markets did not converge. See `status` and `reason`."
        warn(message, NotConvergedWarning)
