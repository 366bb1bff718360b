"""What a result says of N-1 security, and reading its rows back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from coupling.grid.data import Grid
from coupling.grid.pairs import AFTER, NO_PAIRS, Pairs
from coupling.labelled import Array
from coupling.model.outages import outages_of
from coupling.model.outcome import Outcome
from coupling.model.security import overload_mw, worst_of
from coupling.results.joining import Result
from coupling.results.schema import PAIRS
from coupling.tolerances import AGREEMENT, SOLVER_ACCURACY


def contingency_values(grid: Grid) -> dict[str, Any]:
    """The variables of security that are the same in all periods."""
    return {
        "branch_outage": grid.outage,
        "emergency_limit_mw": grid.emergency_mw,
        "skipped_outage": np.array(list(grid.skipped), object),
        "skip_reason": np.array(list(grid.skipped.values()), object),
    }


def screened_values(grid: Grid, flow_mw: Array, mismatch_mw: float) -> dict[str, Any]:
    """Each branch at its worst after an outage, and whether the schedule is secure.

    An overload counts only beyond twice the mismatch: a row of security adds up two flows, and the
    areas' copies of each may differ by the mismatch.
    """
    is_known = not np.isnan(flow_mw).any()
    flow = np.nan_to_num(flow_mw)
    worst, is_monitored = worst_of(grid, flow), np.isfinite(grid.emergency_mw)
    overload = overload_mw(grid, flow, worst) + 0 * flow_mw  # NaN where the flow is unknown
    overload[overload <= AGREEMENT * grid.typical_mw + 2 * mismatch_mw] = 0.0
    return {
        "secure": is_known and not overload.any(),
        "worst_loading_percent": np.where(
            is_monitored & is_known, 100 * np.abs(worst.loading.ravel()), np.nan
        ),
        "worst_outage": np.append(outages_of(grid).labels, "")[worst.outage.ravel()],
        "outage_overload_mw": overload,
    }


def security_values(grid: Grid, cleared: Result) -> dict[str, Any]:
    outcome = cleared.outcome
    values = screened_values(grid, outcome.flow_mw, cleared.mismatch_mw * cleared.feasible)
    return (
        contingency_values(grid)
        | values
        | {
            "security_cost": outcome.cost - cleared.unsecured_cost,
            **dict.fromkeys(("secure", "feasible"), values["secure"] and cleared.feasible),
            "screenings": cleared.screenings,
        }
    )


def binding_pairs(
    grid: Grid, outcome: Outcome, foreign: Sequence[str] = (), foreign_mw: Array | tuple[()] = ()
) -> dict[str, xr.DataArray]:
    """The price and flow of each pair that has a price in any period, sorted by label.

    An area's pairs may need flows on `foreign` branches, which are given by (period, branch).
    """
    shape, labels = (grid.period_count, len(outcome.pairs)), outcome.pairs.labels
    price = np.abs(outcome.pair_dual).reshape(shape)
    price *= price > SOLVER_ACCURACY * grid.typical_price(outcome.price)
    flows_mw = np.append(outcome.flow_mw, foreign_mw)
    flow = (grid.pair_matrix(outcome.pairs, foreign) @ flows_mw).reshape(shape)
    binding = np.flatnonzero(price.any(axis=0))
    binding = binding[np.argsort(labels[binding])]
    values = {
        "security_price": np.where(price > 0, price / grid.duration_h[:, None], 0.0),
        "pair_flow_mw": np.where(price > 0, flow, np.nan),
    }
    variables = {
        name: xr.DataArray(
            array[:, binding],
            {"time": grid.periods.time, "pair": labels[binding]},
            attrs={"units": PAIRS[name].units, "long_name": PAIRS[name].long_name},
        )
        for name, array in values.items()
    }
    if grid.is_linked:
        return variables
    return {name: array.isel(time=0, drop=True) for name, array in variables.items()}


def read_pairs(grid: Grid, ds: xr.Dataset) -> tuple[Pairs, Array]:
    """`Outcome.pairs` and `Outcome.pair_dual`. The factors come from the grid, not the result."""
    if not grid.is_secured or not ds.sizes.get("pair"):
        return NO_PAIRS, np.zeros(0)
    price, flow = (
        ds[name].transpose(..., "pair").values for name in ("security_price", "pair_flow_mw")
    )
    dual = np.nan_to_num(-np.sign(flow) * price) * grid.duration_h[:, None]
    binds = dual.any(axis=0)
    branch, outage = np.reshape(
        [label.split(AFTER) for label in ds["pair"].values[binds]], (-1, 2)
    ).T
    return outages_of(grid).named(outage, branch), dual[:, binds].ravel()
