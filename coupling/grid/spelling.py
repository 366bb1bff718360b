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
from coupling.grid.transformers import blank_net
from coupling.labelled import plain_name

_UNIT = ("min_p_mw", "max_p_mw", "controllable", "ramp_mw_per_min", "ramp_down_mw_per_min")
_LOADINGS = ("max_loading_percent", "max_loading_percent_nminus1")
_BRANCH = (*_LOADINGS, "min_angle_degree", "max_angle_degree")
#: The columns that are read, beside those that an empty net has.
_OPTIONAL = {
    "bus": ("area",),
    "ext_grid": (*_UNIT, "p_mw"),
    **dict.fromkeys(("gen", "sgen", "load"), (*_UNIT, "sigma_mw")),
    "storage": (*_UNIT, "sigma_mw", "charge_efficiency", "discharge_efficiency"),
    **dict.fromkeys(("line", "trafo", "trafo3w", "impedance"), _BRANCH),
    "dcline": ("min_p_mw",),
    "pwl_cost": ("cp0_eur",),
    "interface": ("branches", "min_p_mw", "max_p_mw", "in_service"),
    **dict.fromkeys(("switch", "shunt", "ward", "xward", "motor", "poly_cost"), ()),
}
#: pandapower's own, which look like ours.
_OTHERS = ("min_q_mvar", "max_q_mvar", "min_e_mwh", "max_e_mwh")
_UNITS = ("ext_grid", "gen", "sgen", "load", "storage")
#: Words that give away what a column of a dispatchable unit is about, and what is read instead.
_TELLING = (
    (r"self_?discharge|standing_?loss|leak|inflow|spill", "no store loses or gains energy at rest"),
    (r"efficien|round_?trip|^eta(_|$)", "give charge_efficiency and discharge_efficiency, as 0.9"),
    (r"ramp", "give ramp_mw_per_min"),
    (r"min_?(up|down)|(up|down)_?time|start_?up|shut_?down|commit", "no unit starts or stops"),
    (r"cost|price", "give costs in net.poly_cost or net.pwl_cost"),
    (r"(^|_)soc(_|$)|state_of_charge", "give soc_percent, min_e_mwh and max_e_mwh"),
    (r"^p_?(min|max)|^(min|max)_?p(_|$)|must_?run|availab", "give min_p_mw and max_p_mw"),
)
_OF_STORES_ONLY = 2  # of these, from the first


@cache
def _known(table: str) -> dict[str, str]:
    return {plain_name(name): name for name in (*blank_net().get(table, ()), *_OPTIONAL[table])}


def respelt(net: pandapowerNet, faults: Faults) -> pandapowerNet:
    """A view of the net in which each such column has its right name too."""
    view = copy.copy(net)
    for table in _OPTIONAL:
        if not isinstance(frame := net.get(table), pd.DataFrame) or frame.empty:
            continue
        known = _known(table)
        for column in frame.columns:
            if column in known.values() or column in _OTHERS or frame[column].isna().all(axis=None):
                continue
            if right := known.get(plain_name(column)):
                view[table] = _merged(view[table], table, column, right, faults)
            elif close := _near_miss(plain_name(column), table, frame):
                faults.note(
                    f"The column {column!r} of net.{table} is not used. If it is meant as "
                    f"{close!r}, rename it."
                )
            elif remedy := _if_it_matters(column, table, frame):
                faults.note(f"The column {column!r} of net.{table} is not used: {remedy}.")
    return view


def _if_it_matters(column: str, table: str, frame: pd.DataFrame) -> str:
    """What to say of a column that is not read, if a dispatchable unit has a value in it."""
    if table not in _UNITS:
        return ""
    flag = frame.get("controllable", pd.Series(None, frame.index, object))
    is_dispatchable = flag.isin([True]) | (flag.isna() & (table == "gen")) | (table == "ext_grid")
    values = frame.loc[is_dispatchable, [column]]
    if (values.isna() | values.isin([0, ""])).all(axis=None):
        return ""
    telling = _TELLING if table == "storage" else _TELLING[_OF_STORES_ONLY:]
    return next((remedy for words, remedy in telling if re.search(words, plain_name(column))), "")


def _near_miss(name: str, table: str, frame: pd.DataFrame) -> str:
    unset = [own for own in _OPTIONAL[table] if own not in frame or frame[own].isna().all()]
    return next(iter(difflib.get_close_matches(name, unset, n=1, cutoff=0.8)), "")


def _merged(
    frame: pd.DataFrame, table: str, column: str, right: str, faults: Faults
) -> pd.DataFrame:
    given = frame[column]
    if right not in frame:
        return frame.assign(**{right: given})
    own = frame[right]
    if right == "name":
        return frame.assign(name=own.where(own.notna(), given))
    differs = own.notna() & given.notna() & (own.astype(object) != given.astype(object))
    problem = f"the column {column!r} gives it another value"
    faults.add(table, frame.index[differs], right, problem, "Keep one of the two columns")
    return frame.assign(**{right: own.where(own.notna(), given)})
