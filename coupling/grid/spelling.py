"""A net's columns as people spell them: `Area` is `area`.

A near miss is refused, and so is a column that would change the market if it were read.
"""

from __future__ import annotations

import copy
import difflib
import re
from functools import cache
from typing import NamedTuple

import pandas as pd
from pandapower import pandapowerNet

from coupling.errors import Faults
from coupling.grid import commitment
from coupling.grid.transformers import blank_net
from coupling.labelled import plain_name

_UNIT_COLUMNS = (
    *("min_p_mw", "max_p_mw", "controllable", "ramp_mw_per_min", "ramp_down_mw_per_min"),
    *("initial_p_mw", "reserve_cost"),
    *commitment.DEFAULTS,
)
_STORE_COLUMNS = (
    *("charge_efficiency", "discharge_efficiency", "standing_loss", "inflow_mw"),
    *("discharge_cost", "spill_cost", "last_charge"),
)
_LOADINGS = ("max_loading_percent", "max_loading_percent_nminus1")
_BRANCH_COLUMNS = (*_LOADINGS, "min_angle_degree", "max_angle_degree")
#: The columns that are read, beside those that an empty net has.
_OPTIONAL = {
    "bus": ("area",),
    "ext_grid": (*_UNIT_COLUMNS, "p_mw"),
    **dict.fromkeys(("gen", "sgen", "load"), (*_UNIT_COLUMNS, "sigma_mw")),
    "storage": (*_UNIT_COLUMNS, "sigma_mw", *_STORE_COLUMNS),
    **dict.fromkeys(("line", "trafo", "impedance"), _BRANCH_COLUMNS),
    "trafo3w": (*_BRANCH_COLUMNS, "df_hv", "df_mv", "df_lv"),
    "dcline": ("min_p_mw", "to_per_from"),
    "pwl_cost": ("cp0_eur",),
    "cap": ("units", "min_per_h", "max_per_h", "in_service"),
    "interface": ("branches", "min_p_mw", "max_p_mw", "in_service"),
    **dict.fromkeys(("switch", "shunt", "ward", "xward", "motor", "poly_cost"), ()),
}
#: Columns of pandapower that only look like misspellings of those.
_LOOKALIKES = ("min_q_mvar", "max_q_mvar", "min_e_mwh", "max_e_mwh")
_COSTS = ("poly_cost", "pwl_cost")
_UNIT_TABLES = ("ext_grid", "gen", "sgen", "load", "storage")


class _Hint(NamedTuple):
    """What an unused column of a dispatchable unit is about, by its name.

    It is a fault for a unit that has none of the columns `instead`, and otherwise gets a note.
    """

    pattern: str
    instead: str
    remedy: str = ""


_STORE_HINTS = (
    _Hint(r"self_?discharge|standing_?loss|leak", "standing_loss", "the share lost in an hour"),
    _Hint(r"inflow", "inflow_mw"),
    _Hint(r"cyclic", "last_charge"),
    _Hint(r"efficien|round_?trip|^eta(_|$)", "charge_efficiency discharge_efficiency", "as 0.9"),
)
_UNIT_HINTS = (
    _Hint(r"^p_?(init|before)", "initial_p_mw"),
    _Hint(r"ramp", "ramp_mw_per_min ramp_down_mw_per_min"),
    _Hint(r"min_?up|up_?time", "min_up_h"),
    _Hint(r"min_?down|down_?time", "min_down_h"),
    _Hint(r"start_?up", "start_up_cost start_up_mw start_notice_min"),
    _Hint(r"shut_?down", "shut_down_cost shut_down_mw"),
    _Hint(r"commit", "committable"),
    _Hint(r"(?<!capital_)cost|price", "cost", "in net.poly_cost or net.pwl_cost"),
    _Hint(r"(^|_)soc(_|$)|state_of_charge", "soc_percent"),
    _Hint(r"^p_?min|^min_?p(_|$)|must_?run", "min_p_mw"),
    _Hint(r"^p_?max|^max_?p(_|$)|availab", "max_p_mw"),
)


@cache
def _spellings(table: str) -> dict[str, str]:
    return {plain_name(name): name for name in (*blank_net().get(table, ()), *_OPTIONAL[table])}


def respelt(net: pandapowerNet, faults: Faults) -> pandapowerNet:
    """A view of the net in which each column with another spelling has its right name too."""
    view, unused = copy.copy(net), []
    for table in _OPTIONAL:
        if not isinstance(frame := net.get(table), pd.DataFrame) or frame.empty:
            continue
        spellings = _spellings(table)
        for column in frame.columns:
            if (
                column in spellings.values()
                or column in _LOOKALIKES
                or frame[column].isna().all(axis=None)
            ):
                continue
            if right_name := spellings.get(plain_name(column)):
                view[table] = _with_right_name(view[table], table, column, right_name, faults)
            elif near_miss := _near_miss(plain_name(column), table, frame):
                _report_near_miss(column, near_miss, table, frame, faults)
            elif table in _UNIT_TABLES:
                unused.append((table, column))
    for table, column in unused:
        _report_unused(view, table, column, faults)
    return view


def _report_near_miss(
    column: str, meant: str, table: str, frame: pd.DataFrame, faults: Faults
) -> None:
    """`areas=` may name any column of a bus, and `max_p_mw_old` is no slip beside `max_p_mw`."""
    if table == "bus" or any(plain_name(column).startswith(f"{name}_") for name in frame):
        faults.note(
            f"The column {column!r} of net.{table} is not used. If it is meant as {meant!r}, "
            "rename it."
        )
    else:
        remedy = f"If it is meant as {meant!r}, rename it, and otherwise drop it"
        faults.add(table, ["table"], column, "this column is not used", remedy)


def _report_unused(net: pandapowerNet, table: str, column: str, faults: Faults) -> None:
    """Of a column that is not read, if a dispatchable unit has a value in it."""
    hints = _STORE_HINTS + _UNIT_HINTS if table == "storage" else _UNIT_HINTS
    if not (hint := next((h for h in hints if re.search(h.pattern, plain_name(column))), None)):
        return
    given = net[table].loc[:, ~net[table].columns.duplicated()]
    frame = given.reindex(columns=["controllable", "committable"])
    flag, values = frame["controllable"], given[column]
    has_value = flag.isin([True]) | (flag.isna() & (table == "gen")) | (table == "ext_grid")
    has_value &= ~(values.isna() | values.isin([0, ""]))
    instead = hint.instead.split()
    is_harmless = given.reindex(columns=instead).notna().to_numpy().any(axis=1)
    if instead == ["cost"]:
        costs = pd.concat([net[name].reindex(columns=["et", "element"]) for name in _COSTS])
        is_harmless = frame.index.isin(costs["element"][costs["et"] == table])
        # Any other kind of unit is refused for having no cost.
        is_harmless |= "discharge_cost" in given or table not in ("sgen", "storage")
    elif instead[0] in commitment.DEFAULTS and instead != ["committable"]:
        is_harmless |= ~frame["committable"].isin([True]).to_numpy()
    what = ", ".join(filter(None, [" or ".join(instead), hint.remedy]))
    if (is_faulty := has_value & ~is_harmless).any():
        problem = f"this column is not used, and the unit has no {instead[0]}"
        faults.add(table, frame.index[is_faulty], column, problem, f"Give {what}, or drop it")
    elif has_value.any():
        faults.note(f"The column {column!r} of net.{table} is not used. What counts is {what}.")


def _near_miss(name: str, table: str, frame: pd.DataFrame) -> str:
    unset = [
        column for column in _OPTIONAL[table] if column not in frame or frame[column].isna().all()
    ]
    return next(iter(difflib.get_close_matches(name, unset, n=1, cutoff=0.8)), "")


def _with_right_name(
    frame: pd.DataFrame, table: str, column: str, right_name: str, faults: Faults
) -> pd.DataFrame:
    misspelt = frame[column]
    if right_name not in frame:
        return frame.assign(**{right_name: misspelt})
    existing = frame[right_name]
    if right_name == "name":
        return frame.assign(name=existing.where(existing.notna(), misspelt))
    differs = (
        existing.notna() & misspelt.notna() & (existing.astype(object) != misspelt.astype(object))
    )
    problem = f"the column {column!r} gives it another value"
    faults.add(table, frame.index[differs], right_name, problem, "Keep one of the two columns")
    return frame.assign(**{right_name: existing.where(existing.notna(), misspelt)})
