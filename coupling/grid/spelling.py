"""A net's columns as people spell them: `Area` is `area`, and a near miss is pointed out."""

from __future__ import annotations

import copy
import difflib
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
    return view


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
