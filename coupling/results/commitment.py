"""What committing units adds to a result. A market with no committable unit has none of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from coupling.grid import commitment
from coupling.grid.data import Grid
from coupling.labelled import Array, is_of, total_by
from coupling.model.commitment import profits
from coupling.model.outcome import Outcome
from coupling.protocol.commitment import Proof

#: The columns of a net, which a result records under the same names.
INPUTS = tuple(commitment.DEFAULTS)
#: Each is for all periods together. In a flat result, the first period has the whole.
TOTALS = ("uplift", "day_ahead_uplift", "area_uplift")


def has_commitment(grid: Grid) -> bool:
    """An area with no committable unit of its own still takes part in a market that has some."""
    return bool(grid.committable.any() or not np.isnan(grid.day_ahead_gap).all())


def commits_units(ds: xr.Dataset) -> bool:
    """In a sweep, a point with commitment=False has the variables too, but blank."""
    return "committable" in ds and bool((ds["committable"] > 0).any())


def input_values(grid: Grid) -> dict[str, Array]:
    return {name: getattr(grid, name) for name in INPUTS} | {"committable": grid.committable > 0}


def commitment_values(grid: Grid, outcome: Outcome) -> dict[str, Any]:
    """`grid` is as it was cleared. Arrays by unit have those of lost load too."""
    is_cleared = not np.isnan(outcome.cost).all()
    profit = profits(grid, outcome)
    return input_values(grid) | {
        "on": (grid.is_on > 0) & is_cleared,
        "day_ahead_on": grid.day_ahead_on > 0,
        "day_ahead_lower_bound": grid.day_ahead_lower_bound[0],
        "day_ahead_gap": grid.day_ahead_gap[0],
        "fast_start_gap": np.nan,
        "profit": profit,
        "day_ahead_profit": grid.day_ahead_profit,
        "uplift": _uplift(grid, profit),
        "day_ahead_uplift": _uplift(grid, grid.day_ahead_profit),
    }


def _uplift(grid: Grid, profit: Array) -> Array:
    real_units, uplift = int((~grid.is_lost_load).sum()), np.zeros(len(profit))
    total = profit[:real_units].reshape(grid.period_count, -1).sum(axis=0)
    uplift[: len(total)] = _loss(grid, total)
    return uplift


def _loss(grid: Grid, profit: Array) -> Array:
    """Of the first units, which are those of one period. What buys power gets no uplift."""
    return np.maximum(-profit, 0.0) * ~is_of(grid.unit[: len(profit)], "load", "storage")


def area_uplift(grid: Grid, uplift: Array) -> Array:
    """From that of the net's own units."""
    unit_area = grid.area_index[grid.unit_node_index[~grid.is_lost_load]]
    return total_by(unit_area, uplift, len(grid.area))


def put_uplift_in_first(net: Grid, rows: Sequence[dict[str, Any]], duration_h: Array) -> None:
    """Count it over all these rows of a series. A row that wasn't cleared counts for nothing."""
    for prefix in ("", "day_ahead_"):
        total = duration_h @ np.nan_to_num([row[f"{prefix}profit"] for row in rows])
        for row in rows:
            row[f"{prefix}uplift"] = _loss(net, total) * (row is rows[0])
    for row in rows:
        row["area_uplift"] = area_uplift(net, row["uplift"])
        del row["day_ahead_lower_bound"]  # which has hours of the next day in it


def time_limits(grid: Grid, intraday: Proof) -> list[str]:
    """A sentence for each market whose search for a commitment was stopped."""
    gaps = {"day-ahead": grid.day_ahead_gap[0]} if grid.day_ahead_hit_time_limit[0] > 0 else {}
    gaps |= {"intraday": intraday.gap} if intraday.hit_time_limit else {}
    return [
        f"The search for the {market} commitment reached its time limit of "
        f"{grid.commitment.time_limit_s:g} s. The result is its best schedule by then, with a gap "
        f"of {100 * gap:.3g} %. Raise time_limit_s for a better one."
        for market, gap in gaps.items()
    ]
