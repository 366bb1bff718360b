"""What deserves a look in a result, in words. `couple` warns of it, and the dataset keeps it."""

from __future__ import annotations

import numpy as np

from coupling.errors import listed
from coupling.grid.data import Grid
from coupling.grid.periods import with_times
from coupling.labelled import Array
from coupling.model.limits import day_ahead_overloads
from coupling.model.links import links_of
from coupling.model.outcome import Outcome
from coupling.model.stored import link_values
from coupling.results.joining import Result
from coupling.tolerances import NOTICEABLE

_REMEDY = 'Use reserve="deliverable" to hold it where the loads are.'


def findings(n: Grid, cleared: Result, overload_mw: Array, elsewhere_mw: float) -> dict[str, str]:
    """A sentence for each kind that is found. The last two arguments come from `undelivered`."""
    found = {"overloaded schedule": _overloaded_schedule(n)}
    if n.is_linked:
        stored = link_values(n, cleared.outcome)
        found |= {
            "day-ahead cycling": _cycling(n, "Day-ahead", n.day_ahead_cycled_mw[n.is_store]),
            "cycling": _cycling(n, "Intraday", np.minimum(stored["charge"], stored["discharge"])),
            "beyond its ramp": _beyond_ramps(n, cleared.outcome),
        }
    if cleared.feasible and not n.deliverable:
        found |= {
            "dumping": _dumping(n, cleared),
            "cheap reserve": _cheap_reserve(n, cleared),
            "undeliverable": _undeliverable(n, overload_mw, elsewhere_mw),
        }
    return {kind: with_times(sentence, n.periods) for kind, sentence in found.items() if sentence}


def insecurity(n: Grid, overload_mw: Array) -> list[str]:
    over = _amounts(n.branch, np.nan_to_num(overload_mw))
    sentence = f"The schedule is not secure: an outage would overload {over}."
    return [with_times(sentence, n.periods)] if over else []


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


def _cycling(n: Grid, market: str, cycled_mw: Array) -> str:
    mw = np.where(cycled_mw > NOTICEABLE * n.typical_mw, cycled_mw, 0.0).ravel()
    if not mw.any():
        return ""
    return (
        f"{market}, a store charges and discharges at once, which burns energy that is worth "
        f"nothing or less: {_amounts(n.unit[n.is_store], mw, 'with')}. "
        "A real one may not be able to."
    )


def _beyond_ramps(n: Grid, o: Outcome) -> str:
    """A forced limit lifts a ramp, and a convex market can't keep a unit from using that."""
    units, noise = links_of(n).ramped, NOTICEABLE * n.typical_mw
    p, minutes = o.p_mw[units], 60 * n.periods.since_h[:, None]
    rise = np.diff(p, axis=0, prepend=[n.initial_p_mw[units[0]]])
    too_high = np.minimum(rise - n.ramp_up_mw_per_min[units] * minutes, p - n.min_p_mw[units])
    too_low = np.minimum(-rise - n.ramp_down_mw_per_min[units] * minutes, n.max_p_mw[units] - p)
    excess = np.maximum(too_high, too_low).ravel()
    if not (excess > noise).any():
        return ""
    return (
        "Where its limits jump, a unit moves further than they and its ramp rate call for: "
        f"{_amounts(n.unit[units.ravel()], np.where(excess > noise, excess, 0.0))}."
    )


def _dumping(n: Grid, cleared: Result) -> str:
    dumped = n.spare_mw(cleared.outcome.p_mw, cleared.outcome.flow_mw) - n.required_reserve_mw
    dumped = np.where(dumped > NOTICEABLE * n.typical_mw + 2 * cleared.mismatch_mw, dumped, 0.0)
    if not n.as_printed or not dumped.any():
        return ""
    areas = np.array([f"area {area}" for area in n.area])
    return (
        f"As printed, power is dumped beyond the reserve: {_amounts(areas, dumped, 'dumps')}. "
        'Use reserve="aggregate" or "deliverable" to balance supply and demand.'
    )


def _cheap_reserve(n: Grid, cleared: Result) -> str:
    o, cost = cleared.outcome, cleared.outcome.cost.sum()
    saved = n.day_ahead_area_cost.sum() - cost
    is_optimum = not (n.is_updated or np.isnan(n.day_ahead_price).all())  # of this same market
    noise = NOTICEABLE * n.typical_price(o.price)
    is_lower = is_optimum and saved > 1e-5 * abs(cost) + noise * n.typical_mw
    has_reserve = n.required_reserve_mw > 0
    negative = cleared.converged & has_reserve & (o.reliability_price < -10 * noise)
    if not has_reserve.any() or not (is_lower or negative.any()):
        return ""
    how = (
        f"lowers the cost by {saved / n.duration_h.sum():,.2f} per hour"
        if is_lower
        else f"lowers the cost at the margin in area {listed(n.area[negative])}"
    )
    return f"The aggregate reserve {how}, as it is absorbed where prices are negative. {_REMEDY}"


def _undeliverable(n: Grid, overload_mw: Array, elsewhere_mw: float) -> str:
    if (overload_mw > 0).any():
        how = f"it would overload {_amounts(n.branch, overload_mw)}"
    elif elsewhere_mw > 0:
        how = f"{elsewhere_mw:.4g} MW would be beyond an interface, or in another island"
    else:
        return ""
    return f"The aggregate reserve can't be delivered: if the loads drew it, {how}. {_REMEDY}"
