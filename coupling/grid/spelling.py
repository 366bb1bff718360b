"""A net's columns as people spell them: `Area` is `area`.

A near miss is pointed out, and so is a column that would change the market if it were read.
"""

from __future__ import annotations

import copy
import difflib
import re
from functools import cache

import pandas as pd
from pandapower import pandapowerNet

from coupling.errors import Faults
from coupling.grid import commitment
from coupling.grid.transformers import blank_net
from coupling.labelled import plain_name

_UNIT_COLUMNS = (
    *("min_p_mw", "max_p_mw", "controllable", "ramp_mw_per_min", "ramp_down_mw_per_min"),
    "reserve_cost",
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
    **dict.fromkeys(("line", "trafo", "trafo3w", "impedance"), _BRANCH_COLUMNS),
    "dcline": ("min_p_mw", "to_per_from"),
    "pwl_cost": ("cp0_eur",),
    "interface": ("branches", "min_p_mw", "max_p_mw", "in_service"),
    **dict.fromkeys(("switch", "shunt", "ward", "xward", "motor", "poly_cost"), ()),
}
#: Columns of pandapower that only look like misspellings of those.
_LOOKALIKES = ("min_q_mvar", "max_q_mvar", "min_e_mwh", "max_e_mwh")
_UNIT_TABLES = ("ext_grid", "gen", "sgen", "load", "storage")
#: Patterns that show what an unused column of a dispatchable unit is about, each with advice.
_STORE_HINTS = (
    (r"self_?discharge|standing_?loss|leak", "give standing_loss, as the share lost in an hour"),
    (r"inflow|spill", "give inflow_mw, which a store may spill"),
    (r"cyclic", "give last_charge"),
    (r"efficien|round_?trip|^eta(_|$)", "give charge_efficiency and discharge_efficiency, as 0.9"),
)
_ON_COMMITMENT = "give committable, min_up_h, min_down_h, start_up_cost and shut_down_cost"
_UNIT_HINTS = (
    (r"ramp", "give ramp_mw_per_min"),
    (r"min_?(up|down)|(up|down)_?time|start_?up|shut_?down|commit", _ON_COMMITMENT),
    (r"cost|price", "give costs in net.poly_cost or net.pwl_cost"),
    (r"(^|_)soc(_|$)|state_of_charge", "give soc_percent, min_e_mwh and max_e_mwh"),
    (r"^p_?(min|max)|^(min|max)_?p(_|$)|must_?run|availab", "give min_p_mw and max_p_mw"),
)


@cache
def _spellings(table: str) -> dict[str, str]:
    return {plain_name(name): name for name in (*blank_net().get(table, ()), *_OPTIONAL[table])}


def respelt(net: pandapowerNet, faults: Faults) -> pandapowerNet:
    """A view of the net in which each column with another spelling has its right name too."""
    view = copy.copy(net)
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
                faults.note(
                    f"The column {column!r} of net.{table} is not used. If it is meant as "
                    f"{near_miss!r}, rename it."
                )
            elif remedy := _advice_on_unused(column, table, frame):
                faults.note(f"The column {column!r} of net.{table} is not used: {remedy}.")
    return view


def _advice_on_unused(column: str, table: str, frame: pd.DataFrame) -> str:
    """What to say of a column that is not read, if a dispatchable unit has a value in it."""
    if table not in _UNIT_TABLES:
        return ""
    flag = frame.get("controllable", pd.Series(None, frame.index, object))
    is_dispatchable = flag.isin([True]) | (flag.isna() & (table == "gen")) | (table == "ext_grid")
    values = frame.loc[is_dispatchable, [column]]
    if (values.isna() | values.isin([0, ""])).all(axis=None):
        return ""
    hints = _STORE_HINTS + _UNIT_HINTS if table == "storage" else _UNIT_HINTS
    return next((remedy for pattern, remedy in hints if re.search(pattern, plain_name(column))), "")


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
