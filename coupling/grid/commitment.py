"""The columns of a unit that the market may start and stop, read and checked."""

from __future__ import annotations

from typing import Any

import numpy as np

from coupling.errors import listed
from coupling.grid.columns import Elements
from coupling.labelled import LARGEST, Array, or_else

#: The columns, each with what a unit has that is not committable.
DEFAULTS: dict[str, Any] = {
    "committable": False,
    **dict.fromkeys(("min_up_h", "min_down_h", "start_up_cost", "shut_down_cost"), 0.0),
    **dict.fromkeys(("on_before_h", "start_notice_min", "start_up_mw", "shut_down_mw"), np.nan),
}


def commitment_columns(
    table: Elements, is_dispatchable: Array, min_p_mw: Array, max_p_mw: Array, initial_p_mw: Array
) -> dict[str, Array]:
    """The other columns count only where `committable` is true."""
    if table.name in ("load", "storage"):
        problem = "only a unit that produces can be started and stopped"
        table.fault(table.flag("committable", False), "committable", problem, "Set it to False")
        return {}
    if "committable" not in table.frame:
        _refuse_idle_times(table)
        return {}
    committable = table.flag("committable", False)
    _check_kind(table, committable, is_dispatchable, min_p_mw, max_p_mw)
    columns = {"committable": committable}
    for name, default in DEFAULTS.items():
        if name != "committable":
            columns[name] = np.where(committable, table.optional(name, default), default)
    for name in (name for name in DEFAULTS if name not in ("committable", "on_before_h")):
        table.fault(columns[name] < 0, name, "negative", "Give zero or more, or NaN for none")
    for name in ("start_up_cost", "shut_down_cost"):
        table.fault(columns[name] > LARGEST, name, f"beyond {LARGEST:g}", "Give a finite cost")
    table.fault(
        columns["on_before_h"] == 0,
        "on_before_h",
        "zero, which is neither on nor off",
        "Give its hours on, its hours off as a negative number, or NaN for a free first state",
    )
    on_h, was_on = columns["on_before_h"], initial_p_mw > 0
    was_off = (initial_p_mw == 0) & (min_p_mw > 0)
    table.fault(
        (was_on & (on_h < 0)) | (was_off & (on_h > 0)) | (committable & (initial_p_mw < 0)),
        "initial_p_mw",
        "it doesn't fit on_before_h",
        "Give 0 for a unit that was off, and its output for one that was on",
    )
    long_enough_h = np.select(
        [committable & was_on, committable & was_off], [np.inf, -np.inf], np.nan
    )
    return columns | {"on_before_h": or_else(on_h, long_enough_h)}


def _check_kind(
    table: Elements, committable: Array, is_dispatchable: Array, min_p_mw: Array, max_p_mw: Array
) -> None:
    table.fault(
        committable & ~is_dispatchable,
        "committable",
        "it is not controllable, so the market can't move it",
        "Set controllable to True, or committable to False",
    )
    is_checked = committable & is_dispatchable
    problem = "missing or negative, but it is committable"
    table.fault(is_checked & (min_p_mw < 0), "min_p_mw", problem, "Give its least output when on")
    problem = "missing or vast, but it is committable"
    table.fault(is_checked & (max_p_mw > 1e7), "max_p_mw", problem, "Give its most output")


def _refuse_idle_times(table: Elements) -> None:
    """Costs of starts are left out, as every MATPOWER case has them."""
    names = ("min_up_h", "min_down_h", "on_before_h", "start_notice_min")
    if given := [name for name in names if table.optional(name, 0.0).any()]:
        problem = f"the column is missing, so {listed(given)} would have no effect"
        remedy = "Set it to True for the units that may start and stop, and to False for the others"
        table.faults.add(table.name, ["table"], "committable", problem, remedy)
