"""Cost curves in one form: c0 + c1 x + c2 x^2 + the sum over kinks of slope * max(0, x - kink)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy.optimize import isotonic_regression

from coupling.errors import Faults
from coupling.grid.columns import numbers
from coupling.labelled import LARGEST, Array, area_key, positions, typical

_POLYNOMIAL = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
_ROUNDING, _MOST_BULGE = (
    1e-5,
    1e-3,
)  # beyond the first there is a warning, beyond the second a fault
_RISING = "Give adjoining [from, to, slope] segments with rising slopes"


@dataclass(frozen=True)
class Curves:
    """The costs of a list of owners, each in terms of its injection or flow."""

    coefficients: Array  # c0, c1, c2 by owner
    kink_owner: Array
    kink_mw: Array
    kink_slope: Array
    priced: Array  # whether the net has a cost row for the owner


def read_costs(net: pandapowerNet, owners: Array, sign: Array, faults: Faults) -> Curves:
    """The owners' curves. A cost row is in terms of `sign` times the owner's variable.

    Rows of anything else (out of service, a fixed load or sgen) have no effect.
    """
    coefficients = np.zeros((3, len(owners)))
    poly, poly_owner = _rows_of(net.poly_cost, owners)
    for order, field in enumerate(_POLYNOMIAL):
        values = numbers(poly, field, 0.0)
        missing = ~np.isfinite(values)
        faults.add("poly_cost", poly.index[missing], field, "not a number", "Give a number, or 0")
        vast = ~missing & (np.abs(values) > LARGEST)
        remedy = "Give the costs in a larger unit of money"
        faults.add("poly_cost", poly.index[vast], field, f"beyond {LARGEST:g}", remedy)
        coefficients[order, poly_owner] = np.where(missing | vast, 0.0, values)
    concave = coefficients[2, poly_owner] < 0
    faults.add(
        "poly_cost",
        poly.index[concave],
        "cp2_eur_per_mw2",
        "negative, so the cost is not convex",
        "Give zero or more, also for a load or storage (rundcopp flips this sign; we don't)",
    )

    active = net.pwl_cost[net.pwl_cost["power_type"] != "q"] if len(net.pwl_cost) else net.pwl_cost
    pwl, pwl_owner = _rows_of(active, owners)
    constants = np.nan_to_num(numbers(pwl, "cp0_eur", 0.0))
    kinks = []
    for row, (owner, points) in enumerate(zip(pwl_owner, pwl["points"], strict=True)):
        if problem := _pwl_problem(points := _with_width(points)):
            faults.add("pwl_cost", [pwl.index[row]], "points", problem, _RISING)
            continue
        start, end, slope = np.array(points, dtype=float).T
        slope, offset, bulge = _convex(start, end, slope)
        if bulge > _MOST_BULGE:
            problem = "the slope falls, so the cost is not convex"
            faults.add("pwl_cost", [pwl.index[row]], "points", problem, _RISING)
        elif bulge > _ROUNDING:
            faults.note(
                f"The piecewise cost of {owners[owner]} is not quite convex, so the greatest "
                "convex curve below it is used."
            )
        coefficients[:2, owner] = constants[row] + offset, slope[0]
        rises = zip(start[1:], np.diff(slope), strict=True)
        kinks += [(owner, at, rise) for at, rise in rises if rise > 0]

    rows = np.bincount(np.concatenate([poly_owner, pwl_owner]), minlength=len(owners))
    for name, frame, owner in (("poly_cost", poly, poly_owner), ("pwl_cost", pwl, pwl_owner)):
        twice = frame.index[rows[owner] > 1]
        faults.add(name, twice, "element", "it has several cost rows", "Keep one of them")

    owner, at, rise = np.array(kinks, dtype=float).reshape(-1, 3).T
    owner = owner.astype(int)
    coefficients[1] *= sign
    flipped = sign[owner] < 0  # max(0, -x - k) = max(0, x + k) - x - k
    np.subtract.at(coefficients[0], owner[flipped], (rise * at)[flipped])
    np.subtract.at(coefficients[1], owner[flipped], rise[flipped])
    return Curves(coefficients, owners[owner], at * sign[owner], rise, rows > 0)


def _rows_of(frame: pd.DataFrame, owners: Array) -> tuple[pd.DataFrame, Array]:
    pairs = zip(frame["et"], frame["element"], strict=True)
    owner = positions(owners, [f"{kind}:{area_key(element)}" for kind, element in pairs])
    return frame[owner >= 0], owner[owner >= 0]


def _with_width(points: Any) -> Any:
    """The segments less those from a point to itself that have no slope, as a converter leaves."""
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
    if (end < start).any() or not np.allclose(start[1:], end[:-1], rtol=_ROUNDING, atol=1e-9):
        return "the segments overlap, leave a gap or are out of order"
    return ""


def _convex(start: Array, end: Array, slope: Array) -> tuple[Array, float, float]:
    """The slopes and constant of the greatest convex curve below this one, as rounding may ask.

    Last comes how far this one bulges above it, as a share of the cost's whole change.
    """
    if (np.diff(slope) >= -1e-9 * np.abs(slope).max()).all():
        return slope, 0.0, 0.0
    width = end - start
    width = np.where(np.isfinite(width), width, typical(width)).clip(1e-12)
    rising = isotonic_regression(slope, weights=width).x
    bulge = np.cumsum((slope - rising) * width).max() / (np.abs(slope) @ width)
    return rising, np.nan_to_num(start[0], neginf=0.0) * (slope[0] - rising[0]), bulge
