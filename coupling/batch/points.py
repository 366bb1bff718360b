"""One market of a sweep or a series: cleared and settled, or recorded with why it wasn't."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coupling.analysis.settlement import Settler
from coupling.batch.checkpoint import digest
from coupling.errors import (
    CouplingError,
    InfeasibleError,
    InputError,
    NotConvergedWarning,
    warn,
)
from coupling.grid.data import Grid
from coupling.labelled import area_key
from coupling.market.clearing import stopped_early
from coupling.market.session import Session
from coupling.mechanisms.choice import Method
from coupling.model.settings import Settings
from coupling.model.uncertainty import Uncertainty
from coupling.results.attributes import attributes
from coupling.results.dataset import result_values
from coupling.results.joining import Cleared
from coupling.results.schema import SETTLEMENT
from coupling.results.stores import DAY_AHEAD_LIMITS

#: What a checkpoint's digests cover. Checkpoints outlive releases: don't edit these, but add one.
_LIMITS = (
    *("min_flow_mw", "max_flow_mw", "interface", "interface_min_mw", "interface_max_mw"),
    *("member_interface", "member_branch", "member_sign"),
)
_NETWORK = (
    *("bus", "bus_node", "bus_area", "unit", "unit_node", "min_p_mw", "max_p_mw", "scheduled_p_mw"),
    *("ramp_up_mw_per_min", "ramp_down_mw_per_min", "cost_c0", "cost_c1", "cost_c2"),
    *("source", "source_node", "source_mw", "source_sigma_mw", "source_scaling"),
    *("branch", "from_node", "to_node", "susceptance", "shift_rad", "min_rated_mw", "max_rated_mw"),
    *("from_share", "to_share", "flow_c0", "flow_c1", "flow_c2", "scheduled_flow_mw"),
    *("kink_owner", "kink_mw", "kink_slope", "reference_angle_rad"),
)


def split_keywords(keywords: Mapping[str, Any]) -> tuple[Settings, Method]:
    names = [[field.name for field in fields(kind)] for kind in (Settings, Method)]
    if unknown := [name for name in keywords if name not in names[0] + names[1]]:
        raise InputError(f"{unknown[0]!r} is not a setting. Use {', '.join(names[0] + names[1])}.")
    settings, method = ({name: keywords[name] for name in own if name in keywords} for own in names)
    return Settings(**settings), Method(**method)


def network_digest(grid: Grid) -> str:
    """Of the net's own elements, without the units that stand for unserved load."""
    own = grid.select(unit=~grid.is_lost_load)
    return digest(*(getattr(own, name) for name in _NETWORK))


def limits_digest(grid: Grid) -> str:
    """Of the limits on angles and interfaces, of wind and sun, and of users' own constraints."""
    added = [
        part
        for each in grid.extensions
        for part in (
            each.matrix.toarray(),
            each.cost,
            each.curvature,
            each.lower,
            each.upper,
            each.row_lower,
            each.row_upper,
        )
    ]
    own = grid.select(unit=~grid.is_lost_load)
    is_uncertain = own.follows_weather.any() or np.isfinite(own.unit_sigma_mw).any()
    added += [own.follows_weather, own.unit_sigma_mw] * bool(is_uncertain)
    return digest(*(getattr(grid, name) for name in _LIMITS), *added)


def stores_digest(grid: Grid) -> str:
    own = grid.select(unit=grid.is_store)
    sizes = own.min_e_mwh, own.max_e_mwh, own.initial_e_mwh
    return digest(*sizes, own.charge_efficiency, own.discharge_efficiency)


def settings_digest(grid: Grid, settings: Settings, method: Method) -> str:
    """Of the settings as each area has them, so that 60 and 60.0 are the same."""
    described = attributes(grid, settings, method)
    chosen = {
        name: area_key(described[name])
        for name in (*method.attributes(), "window_min", "day_ahead", "reserve")
    }
    given = settings.uncertainty
    models = given.values() if isinstance(given, Mapping) else [given]
    tables = [
        part
        for m in models
        if isinstance(m, Uncertainty)
        for part in (*(m.table() or ()), getattr(m, "confidence", 0))
    ]
    by_area = (getattr(grid, name) for name in ("cv", "correlation", "risk", "uncertainty"))
    lost_load = grid.value_of_lost_load
    # What the first release didn't know counts only where it is used.
    later = [lost_load] * bool(np.isfinite(lost_load).any())
    later += [grid.outage, grid.emergency_mw, grid.circuits] * grid.is_secured
    if isinstance(earlier := settings.day_ahead, xr.Dataset):
        schedule = earlier.drop_vars(DAY_AHEAD_LIMITS, errors="ignore")
        later += [v.values for name, v in schedule.items() if str(name).startswith("day_ahead_")]
    return digest(chosen, *by_area, *tables, *later)


class PointSolver:
    """Clears the points of one batch, which share a session's models."""

    def __init__(self, session: Session, settings: Settings, method: Method) -> None:
        self._session, self._settings, self._method = session, settings, method
        self._settler = Settler(session.models, session.factories)

    def solve(self, grid: Grid, later: Grid | None = None, day_ahead: Any = None) -> dict[str, Any]:
        """The schema's variables for this point. Those that it has no value for are NaN.

        `later` is the grid on a newer forecast, and `day_ahead` stands in for that setting.
        """
        settings = (
            self._settings if day_ahead is None else replace(self._settings, day_ahead=day_ahead)
        )
        known = later or grid
        try:
            known = self._session.day_ahead(grid, settings, later)
            cleared = self._session.intraday(known)
            values = point_values(known, cleared, self._session.factories, self._method)
            if cleared.converged:
                values |= self._settler.settle(known, values, cleared.outcome)
        except CouplingError as error:
            return unsolved(known, error, self._session.factories)
        return values


def point_values(
    grid: Grid, cleared: Cleared, factories: Sequence[Any], method: Method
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
