"""What deserves a look in a result, in words. `couple` warns of it, and the dataset keeps it."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from coupling.errors import listed
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.shortfall import day_ahead_overloads

_REMEDY = 'Use reserve="deliverable" to hold it where the loads are.'
_NOISE = 1e-4  # of the typical power or price


def findings(n: Grid, values: dict[str, Any], undelivered_mw: float) -> list[str]:
    """`undelivered_mw` is what the reserve lacks on interfaces and islands."""
    d = SimpleNamespace(**values)
    said = [_overloaded_schedule(n), *(_cycling(n, d) if n.periods else ())]
    if n.is_secured and (d.outage_overload_mw > 0).any():
        over = _amounts(n.branch, np.nan_to_num(d.outage_overload_mw))
        said.append(f"The schedule is not secure: an outage would overload {over}.")
    if d.feasible and not n.deliverable:
        said += [_dumping(n, d), _cheap_reserve(n, d), _undeliverable(n, d, undelivered_mw)]
    return list(filter(None, said))


def _amounts(labels: Array, mw: Array, word: str = "by") -> str:
    order = np.argsort(-mw, kind="stable")
    return listed((f"{labels[k]} {word} {mw[k]:.4g} MW" for k in order if mw[k] > 0), 3)


def _overloaded_schedule(n: Grid) -> str:
    labels, mw = day_ahead_overloads(n)
    if not len(labels):
        return ""
    on_a_tie = bool(np.isin(labels, n.branch[n.is_tie]).any())
    return (
        f"The day-ahead schedule overloads {_amounts(labels, mw)}. "
        + "No-trade keeps that flow on the tie, so it is infeasible, and has no cost. " * on_a_tie
        + "Correct the units' p_mw, or use day_ahead='joint'." * (not n.is_updated)
    )


def _cycling(n: Grid, d: SimpleNamespace) -> list[str]:
    markets = {
        "Day-ahead": n.day_ahead_cycled_mw[n.is_store],
        "Intraday": np.minimum(d.charge_mw, d.discharge_mw),
    }
    return [
        f"{market}, a store charges and discharges at once, which burns energy that is worth "
        f"nothing or less: {_amounts(d.storage, mw * (mw > _NOISE * n.typical_mw), 'with')}. A "
        "real one may not be able to."
        for market, mw in markets.items()
        if (mw > _NOISE * n.typical_mw).any()
    ]


def _dumping(n: Grid, d: SimpleNamespace) -> str:
    dumped = d.reserve_mw - d.required_reserve_mw
    dumped = np.where(dumped > _NOISE * n.typical_mw + 2 * d.mismatch_mw, dumped, 0.0)
    if not n.as_printed or not dumped.any():
        return ""
    areas = np.array([f"area {area}" for area in n.area])
    return (
        f"As printed, power is dumped beyond the reserve: {_amounts(areas, dumped, 'dumps')}. "
        'Use reserve="aggregate" or "deliverable" to balance supply and demand.'
    )


def _cheap_reserve(n: Grid, d: SimpleNamespace) -> str:
    saved = d.day_ahead_cost - d.cost
    is_optimum = not (n.is_updated or np.isnan(d.day_ahead_price).all())  # of this same market
    noise = _NOISE * n.typical_price(d.price)
    is_lower = is_optimum and saved > 1e-5 * abs(d.cost) + noise * n.typical_mw
    has_reserve = d.required_reserve_mw > 0
    negative = d.converged & has_reserve & (d.reliability_price < -10 * noise)
    if not has_reserve.any() or not (is_lower or negative.any()):
        return ""
    how = (
        f"lowers the cost by {saved / n.duration_h.sum():,.2f} per hour"
        if is_lower
        else f"lowers the cost at the margin in area {listed(n.area[negative])}"
    )
    return f"The aggregate reserve {how}, as it is absorbed where prices are negative. {_REMEDY}"


def _undeliverable(n: Grid, d: SimpleNamespace, elsewhere_mw: float) -> str:
    if (d.reserve_overload_mw > 0).any():
        how = f"it would overload {_amounts(n.branch, d.reserve_overload_mw)}"
    elif elsewhere_mw > 0:
        how = f"{elsewhere_mw:.4g} MW would be beyond an interface, or in another island"
    else:
        return ""
    return f"The aggregate reserve can't be delivered: if the loads drew it, {how}. {_REMEDY}"
