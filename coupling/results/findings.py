"""What deserves a look in a result, in words. `couple` warns of it, and the dataset keeps it."""

from __future__ import annotations

import numpy as np

from coupling.errors import listed
from coupling.grid.data import Grid
from coupling.grid.periods import with_times
from coupling.labelled import Array
from coupling.model.cover import Cover
from coupling.model.limits import day_ahead_overloads
from coupling.protocol.periods import period_suffixes
from coupling.results.commitment import time_limits
from coupling.results.joining import Result
from coupling.tolerances import AGREEMENT, NOTICEABLE

#: What to use in place of the paper's reserve. A black box takes no options.
BETTER_RESERVE = 'Use the default, reserve="options", or else "deliverable".'
_REMEDY = f"{BETTER_RESERVE} Both leave room on the grid for it."


def result_warnings(
    grid: Grid, cleared: Result, overload_mw: Array, elsewhere_mw: float
) -> dict[str, str]:
    """A sentence for each kind that is found. The last two arguments come from `undelivered`."""
    sentences = {"overloaded schedule": _overloaded_schedule(grid)}
    sentences["time limit"] = " ".join(time_limits(grid, cleared.proof))
    if cleared.feasible and (cover := cleared.outcome.cover):
        sentences["unmet calls"] = _unmet_calls(grid, cover)
    if cleared.feasible and not grid.deliverable:
        sentences |= {
            "dumping": _dumping(grid, cleared),
            "cheap reserve": _cheap_reserve(grid, cleared),
            "undeliverable": _undeliverable(grid, overload_mw, elsewhere_mw),
        }
    return {
        kind: with_times(sentence, grid.periods) for kind, sentence in sentences.items() if sentence
    }


def insecurity(grid: Grid, overload_mw: Array) -> list[str]:
    overloads = _largest_amounts(grid.branch, np.nan_to_num(overload_mw))
    sentence = f"The schedule is not secure: an outage would overload {overloads}."
    return [with_times(sentence, grid.periods)] if overloads else []


def _largest_amounts(labels: Array, mw: Array, word: str = "by") -> str:
    """Such as "line:3 by 12 MW", for the three largest amounts above zero."""
    order = np.argsort(-mw, kind="stable")
    return listed((f"{labels[k]} {word} {mw[k]:.4g} MW" for k in order if mw[k] > 0), 3)


def _overloaded_schedule(grid: Grid) -> str:
    labels, mw = day_ahead_overloads(grid)
    if not len(labels):
        return ""
    on_a_tie = bool(np.isin(labels, grid.branch[grid.is_tie]).any())
    return (
        f"The day-ahead schedule overloads {_largest_amounts(labels, mw)}. "
        + "No-trade keeps that flow on the tie, so it is infeasible, and has no cost. " * on_a_tie
        + "Correct the units' p_mw, or use day_ahead='joint'." * (not grid.is_updated)
    )


def _unmet_calls(grid: Grid, cover: Cover) -> str:
    mw = np.abs(cover.unmet_mw).reshape(len(cover.p_mw), grid.period_count, -1).sum(axis=-1)
    mw = np.where(mw > NOTICEABLE * grid.typical_mw, mw, 0.0).ravel()
    if not mw.any():
        return ""
    cases = ("'" + cover.calls.labels[:, None] + "'" + period_suffixes(grid.periods)).ravel()
    return (
        f"Some calls are left unmet, at the value of lost load: {_largest_amounts(cases, mw)}. "
        "That penalty is in unmet_call_penalty, and not in cost."
    )


def _dumping(grid: Grid, cleared: Result) -> str:
    dumped = grid.spare_mw(cleared.outcome.p_mw, cleared.outcome.flow_mw) - grid.required_reserve_mw
    dumped = np.where(dumped > NOTICEABLE * grid.typical_mw + 2 * cleared.mismatch_mw, dumped, 0.0)
    if not grid.as_printed or not dumped.any():
        return ""
    areas = np.array([f"area {area}" for area in grid.area])
    amounts = _largest_amounts(areas, dumped, "dumps")
    return (
        f"As printed, power is dumped beyond the reserve: {amounts}. "
        f'{BETTER_RESERVE} Like "aggregate", they balance supply and demand.'
    )


def _cheap_reserve(grid: Grid, cleared: Result) -> str:
    outcome, cost = cleared.outcome, cleared.outcome.cost.sum()
    saved = grid.day_ahead_area_cost.sum() - cost
    # The costs compare only if the day-ahead schedule is the optimum for this same forecast.
    # Nor do one area's, as its trade changes.
    is_comparable = not (grid.is_updated or grid.far_pieces or np.isnan(grid.day_ahead_price).all())
    is_comparable &= not grid.is_committed  # whose day-ahead schedule is only within a gap of it
    price_tolerance = NOTICEABLE * grid.typical_price(outcome.price)
    lowers_cost = (
        is_comparable and saved > AGREEMENT * abs(cost) + price_tolerance * grid.typical_mw
    )
    has_reserve = grid.required_reserve_mw > 0
    has_negative_price = (
        cleared.converged & has_reserve & (outcome.reliability_price < -10 * price_tolerance)
    )
    if not has_reserve.any() or not (lowers_cost or has_negative_price.any()):
        return ""
    effect = (
        f"lowers the cost by {saved / grid.duration_h.sum():,.2f} per hour"
        if lowers_cost
        else f"lowers the cost at the margin in area {listed(grid.area[has_negative_price])}"
    )
    return f"The aggregate reserve {effect}, as it is absorbed where prices are negative. {_REMEDY}"


def _undeliverable(grid: Grid, overload_mw: Array, elsewhere_mw: float) -> str:
    if (overload_mw > 0).any():
        effect = f"it would overload {_largest_amounts(grid.branch, overload_mw)}"
    elif elsewhere_mw > 0:
        effect = f"{elsewhere_mw:.4g} MW would be beyond an interface, or in another island"
    else:
        return ""
    return f"The aggregate reserve can't be delivered: if the loads drew it, {effect}. {_REMEDY}"
