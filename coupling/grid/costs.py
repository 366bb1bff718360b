"""Cost curves in one form: c0 + c1 x + c2 x^2 + the sum over kinks of slope * max(0, x - kink)."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy.optimize import isotonic_regression

from coupling.errors import Faults, listed
from coupling.grid.columns import names, numbers
from coupling.grid.data import Grid
from coupling.labelled import LARGEST, Array, area_key, positions, typical

_POLYNOMIAL = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
#: How far a piecewise cost may miss being convex and unbroken, as a share, from rounded data alone.
_DATA_ROUNDING = 1e-5
#: A cost that bulges above a convex curve by up to this share gets a note, and beyond it a fault.
_MOST_BULGE = 1e-3
_PWL_REMEDY = "Give adjoining [from, to, slope] segments with rising slopes"
#: The types of an sgen that is free without a cost: none, pandapower's default, wind and sun.
_FREE = re.compile(r"(?i)|wye|delta|wp|wt|pv|.*(wind|solar|photovolt).*")


@dataclass(frozen=True)
class Curves:
    """The costs of a list of owners, each in terms of its injection or flow."""

    coefficients: Array  # (3, owner): c0, c1 and c2
    kink_owner: Array
    kink_mw: Array
    kink_slope: Array


def read_costs(net: pandapowerNet, owners: Array, sign: Array, faults: Faults) -> Curves:
    """The owners' curves. A cost row is in terms of `sign` times the owner's variable.

    Rows of anything else (out of service, a fixed load or sgen) have no effect.
    """
    coefficients = np.zeros((3, len(owners)))
    poly, poly_owner = _rows_of(net.poly_cost, owners)
    coefficients[:, poly_owner] = _polynomials(poly, faults)
    remedy = "Give zero or more, also for a load or storage (rundcopp flips this sign; we don't)"
    concave = poly.index[coefficients[2, poly_owner] < 0]
    problem = "negative, so the cost is not convex"
    faults.add("poly_cost", concave, "cp2_eur_per_mw2", problem, remedy)

    pwl, pwl_owner = _rows_of(_active_pwl(net), owners)
    constants = np.nan_to_num(numbers(pwl, "cp0_eur", 0.0))
    kinks = []
    for row, (owner, points) in enumerate(zip(pwl_owner, pwl["points"], strict=True)):
        if curve := _piecewise(points, pwl.index[row], owners[owner], faults):
            start, slope, offset = curve
            coefficients[:2, owner] = constants[row] + offset, slope[0]
            rises = zip(start[1:], np.diff(slope), strict=True)
            kinks += [(owner, mw, rise) for mw, rise in rises if rise > 0]

    row_count = np.bincount(np.concatenate([poly_owner, pwl_owner]), minlength=len(owners))
    for name, frame, owner in (("poly_cost", poly, poly_owner), ("pwl_cost", pwl, pwl_owner)):
        repeated = frame.index[row_count[owner] > 1]
        faults.add(name, repeated, "element", "it has several cost rows", "Keep one of them")

    owner, kink_mw, kink_slope = np.array(kinks, dtype=float).reshape(-1, 3).T
    owner = owner.astype(int)
    coefficients[1] *= sign
    flipped = sign[owner] < 0  # max(0, -x - k) = max(0, x + k) - x - k
    np.subtract.at(coefficients[0], owner[flipped], (kink_slope * kink_mw)[flipped])
    np.subtract.at(coefficients[1], owner[flipped], kink_slope[flipped])
    return Curves(coefficients, owners[owner], kink_mw * sign[owner], kink_slope)


def check_priced(net: pandapowerNet, dispatchable: Array, faults: Faults) -> None:
    """A fault for each of these units that needs a cost and has none.

    A store needs none, and nor does an sgen that nothing shows to burn fuel.
    """
    costs = pd.concat([rows[["et", "element"]] for rows in (net.poly_cost, _active_pwl(net))])
    unpriced = np.delete(dispatchable, _rows_of(costs, dispatchable)[1])
    for table in ("ext_grid", "gen", "sgen", "load") if len(unpriced) else ():
        frame = net[table]
        is_faulty = positions(unpriced, [f"{table}:{index}" for index in frame.index]) >= 0
        if table == "sgen":
            is_faulty &= ~np.array([bool(_FREE.fullmatch(t)) for t in names(frame, "type")], bool)
        worth = "minus what a MWh is worth to it" if table == "load" else "its price"
        remedy = (
            f"Give each one with pandapower.create_poly_cost(net, index, {table!r}, "
            f"cost), with {worth} or 0"
        )
        labels = listed(f"{table}:{index}" for index in frame.index[is_faulty])
        faults.add(table, frame.index[is_faulty], "cost", f"none is given for {labels}", remedy)


def _active_pwl(net: pandapowerNet) -> pd.DataFrame:
    return net.pwl_cost[net.pwl_cost["power_type"] != "q"]


def with_discharge_kinks(grid: Grid) -> Grid:
    """A period that stands alone has each `discharge_cost` as a kink at 0 MW.

    In linked periods a store may take and give at once, so there it is a cost of the link variable.
    """
    grid, stores = without_discharge_kinks(grid), ~np.isnan(grid.discharge_cost) & grid.is_store
    added = {
        "kink": grid.unit[stores] + " discharging",
        "kink_owner": grid.unit[stores],
        "kink_mw": np.zeros(stores.sum()),
        "kink_slope": grid.discharge_cost[stores],
        "is_discharge_kink": np.ones(stores.sum(), bool),
    }
    columns: dict[str, Any] = {name: np.append(getattr(grid, name), added[name]) for name in added}
    return replace(grid, **columns) if stores.any() else grid


def without_discharge_kinks(grid: Grid) -> Grid:
    is_discharge_kink = grid.is_discharge_kink > 0
    return grid.select(kink=~is_discharge_kink) if is_discharge_kink.any() else grid


def _polynomials(poly: pd.DataFrame, faults: Faults) -> Array:
    """(3, row): c0, c1 and c2 of these rows of `poly_cost`, with 0 for a faulty number."""
    coefficients = np.zeros((3, len(poly)))
    for order, field in enumerate(_POLYNOMIAL):
        values = numbers(poly, field, 0.0)
        missing = ~np.isfinite(values)
        faults.add("poly_cost", poly.index[missing], field, "not a number", "Give a number, or 0")
        too_large = ~missing & (np.abs(values) > LARGEST)
        remedy = "Give the costs in a larger unit of money"
        faults.add("poly_cost", poly.index[too_large], field, f"beyond {LARGEST:g}", remedy)
        coefficients[order] = np.where(missing | too_large, 0.0, values)
    return coefficients


def _piecewise(
    points: Any, index: Any, owner: str, faults: Faults
) -> tuple[Array, Array, float] | None:
    """A row of `pwl_cost` as its segments' starts and rising slopes, and a constant to add.

    None if its points can't be read.
    """
    points = _without_empty_segments(points)
    if problem := _pwl_problem(points):
        faults.add("pwl_cost", [index], "points", problem, _PWL_REMEDY)
        return None
    start, end, slope = np.array(points, dtype=float).T
    slope, offset, bulge = _convex_envelope(start, end, slope)
    if bulge > _MOST_BULGE:
        problem = "the slope falls, so the cost is not convex"
        faults.add("pwl_cost", [index], "points", problem, _PWL_REMEDY)
    elif bulge > _DATA_ROUNDING:
        faults.note(
            f"The piecewise cost of {owner} is not quite convex, so the greatest "
            "convex curve below it is used."
        )
    return start, slope, offset


def _rows_of(frame: pd.DataFrame, owners: Array) -> tuple[pd.DataFrame, Array]:
    """The rows of a cost table that belong to these owners, and each row's owner by position."""
    pairs = zip(frame["et"], frame["element"], strict=True)
    owner = positions(owners, [f"{kind}:{area_key(element)}" for kind, element in pairs])
    return frame[owner >= 0], owner[owner >= 0]


def _without_empty_segments(points: Any) -> Any:
    """A converter may leave segments that have no width and no slope (NaN)."""
    try:
        start, end, slope = (segments := np.array(points, dtype=float)).T
    except (TypeError, ValueError):
        return points
    return segments[(start != end) | ~np.isnan(slope)] if segments.ndim == 2 else points


def _pwl_problem(points: Any) -> str:
    try:
        start, end, slope = np.array(points, dtype=float).reshape(len(points), 3).T
    except (TypeError, ValueError):
        return "not a list of segments"
    if not len(slope) or not np.isfinite([*start[1:], *end[:-1], *slope]).all():
        return "empty, or holds something that is not a number"
    if np.abs([*start[1:], *slope]).max() > LARGEST:
        return f"a number is beyond {LARGEST:g}"
    if (end < start).any() or not np.allclose(start[1:], end[:-1], rtol=_DATA_ROUNDING, atol=1e-9):
        return "the segments overlap, leave a gap or are out of order"
    return ""


def _convex_envelope(start: Array, end: Array, slope: Array) -> tuple[Array, float, float]:
    """The greatest convex curve below this one, by isotonic regression of its slopes.

    Returns its slopes, the constant to add, and how far the given curve bulges above it, as a share
    of the cost's whole change.
    """
    if (np.diff(slope) >= -1e-9 * np.abs(slope).max()).all():
        return slope, 0.0, 0.0
    width = end - start
    width = np.where(np.isfinite(width), width, typical(width)).clip(1e-12)
    rising = isotonic_regression(slope, weights=width).x
    bulge = np.cumsum((slope - rising) * width).max() / (np.abs(slope) @ width)
    return rising, np.nan_to_num(start[0], neginf=0.0) * (slope[0] - rising[0]), bulge
