"""What a result says of N-1 security, and reading its rows back."""

from __future__ import annotations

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


def contingency_values(n: Grid) -> dict[str, Any]:
    """What no period changes."""
    return {
        "branch_outage": n.outage,
        "emergency_limit_mw": n.emergency_mw,
        "skipped_outage": np.array(list(n.skipped), object),
        "skip_reason": np.array(list(n.skipped.values()), object),
    }


def screened_values(n: Grid, flow_mw: Array, mismatch_mw: float) -> dict[str, Any]:
    """Two areas' copies of a flow may differ by the mismatch, and a row by as much again."""
    is_known = not np.isnan(flow_mw).any()
    worst, is_watched = worst_of(n, flow := np.nan_to_num(flow_mw)), np.isfinite(n.emergency_mw)
    overload = overload_mw(n, flow, worst) + 0 * flow_mw
    overload[overload <= AGREEMENT * n.typical_mw + 2 * mismatch_mw] = 0.0
    return {
        "secure": is_known and not overload.any(),
        "worst_loading_percent": np.where(
            is_watched & is_known, 100 * np.abs(worst.loading.ravel()), np.nan
        ),
        "worst_outage": np.append(outages_of(n).labels, "")[worst.outage.ravel()],
        "outage_overload_mw": overload,
    }


def security_values(n: Grid, cleared: Result) -> dict[str, Any]:
    o = cleared.outcome
    values = screened_values(n, o.flow_mw, cleared.mismatch_mw * cleared.feasible)
    return (
        contingency_values(n)
        | values
        | {
            "security_cost": o.cost - cleared.unsecured_cost,
            **dict.fromkeys(("secure", "feasible"), values["secure"] and cleared.feasible),
            "screenings": cleared.screenings,
        }
    )


def binding_pairs(n: Grid, o: Outcome) -> dict[str, xr.DataArray]:
    """The pairs that have a price in any period."""
    shape, labels = (n.period_count, len(o.pairs)), o.pairs.labels
    price = np.abs(o.pair_dual).reshape(shape)
    price *= price > SOLVER_ACCURACY * n.typical_price(o.price)
    flow = (n.pair_matrix(o.pairs) @ o.flow_mw).reshape(shape)
    own = np.flatnonzero(price.any(axis=0))
    own = own[np.argsort(labels[own])]
    blocks = {"security_price": price / n.duration_h[:, None], "pair_flow_mw": flow}
    found = {
        name: xr.DataArray(
            np.where(price > 0, block, 0.0 if name == "security_price" else np.nan)[:, own],
            {"time": n.periods.time, "pair": labels[own]},
            attrs={"units": PAIRS[name].units, "long_name": PAIRS[name].long_name},
        )
        for name, block in blocks.items()
    }
    return found if n.is_linked else {k: own.isel(time=0, drop=True) for k, own in found.items()}


def read_pairs(n: Grid, ds: xr.Dataset) -> tuple[Pairs, Array]:
    """`Outcome.pairs` and `Outcome.pair_dual`. The factors come from the grid, not the result."""
    if not n.is_secured or not ds.sizes.get("pair"):
        return NO_PAIRS, np.zeros(0)
    price, flow = (ds[k].transpose(..., "pair").values for k in ("security_price", "pair_flow_mw"))
    dual = np.nan_to_num(-np.sign(flow) * price) * n.duration_h[:, None]
    own = dual.any(axis=0)
    branch, outage = np.reshape([each.split(AFTER) for each in ds["pair"].values[own]], (-1, 2)).T
    return outages_of(n).named(outage, branch), dual[:, own].ravel()
