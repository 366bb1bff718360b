"""What feeds and draws power: dispatchable units, and sources of fixed demand."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from coupling.errors import Faults
from coupling.grid import commitment, stores
from coupling.grid.columns import Elements, kept_rows, numbers, stacked
from coupling.labelled import Array, or_else

#: From a table's `p_mw` to an injection.
INJECTION_SIGN = {"ext_grid": 1.0, "gen": 1.0, "sgen": 1.0, "load": -1.0, "storage": -1.0}

_UNIT_DEFAULTS = {
    "unit": "",
    "unit_bus": 0,
    "min_p_mw": 0.0,
    "max_p_mw": 0.0,
    "ramp_up_mw_per_min": np.inf,
    "ramp_down_mw_per_min": np.inf,
    "initial_p_mw": np.nan,
    "reserve_cost": np.nan,
    "scheduled_p_mw": np.nan,
    "is_dispatchable": True,
    "slack_angle_degree": np.nan,
    "is_on": True,
    "follows_weather": False,
    "unit_sigma_mw": np.nan,
    **stores.DEFAULTS,
    **commitment.DEFAULTS,
}
_WEATHER_TYPES = re.compile(r"(?i)wp|wt|pv|.*(wind|solar|photovolt).*")  # as a unit's `type`
_SOURCE_DEFAULTS = {
    "source": "",
    "source_bus": 0,
    "source_mw": 0.0,
    "source_sigma_mw": 0.0,
    "source_is_weather": False,
    "source_scaling": 1.0,
}


def read_injections(
    net: pandapowerNet, live_bus: Array, dcline_losses: dict[str, Any], faults: Faults
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The columns of the units and of the sources, with buses as positions in `net.bus`.

    A source's power counts as demand. Its sigma is NaN where `cv` sets it.
    """
    units, sources = [], [dcline_losses]
    for name in (*INJECTION_SIGN, "shunt", "ward", "xward", "motor"):
        if net[name].empty:
            continue
        table = Elements(net, name, ("bus",), live_bus, faults)
        if name in INJECTION_SIGN:
            is_dispatchable = _dispatchable(table)
            is_unit = is_dispatchable | (name == "gen")
            units.append(kept_rows(_units(table, is_dispatchable), is_unit))
            sources.append(kept_rows(_sources(table, ~is_unit), ~is_unit))
        else:
            demand = _passive_demand(net, table)
            sources.append(
                {"source": table.labels, "source_bus": table.bus["bus"], "source_mw": demand}
            )
    return stacked(units, "unit", _UNIT_DEFAULTS), stacked(sources, "source", _SOURCE_DEFAULTS)


def _dispatchable(table: Elements) -> Array:
    if table.name == "ext_grid":  # its flag concerns voltage only
        return np.ones(len(table), dtype=bool)
    is_dispatchable = table.flag("controllable", table.name == "gen")
    if table.name == "gen" and "controllable" in table.frame:  # rundcopp reads None as fixed
        is_dispatchable &= np.array(
            [flag is not None for flag in table.frame["controllable"]], dtype=bool
        )
    return is_dispatchable


def _scaled_power(table: Elements, where: Array) -> Array:
    power = table.number("p_mw", where) * table.number("scaling", where)
    return table.not_too_large("scaling", power, where)


def _units(table: Elements, is_dispatchable: Array) -> dict[str, Array]:
    least = -np.inf if table.name in ("ext_grid", "storage") else 0.0  # those two run both ways
    low, high = table.limits("min_p_mw", "max_p_mw", is_dispatchable, least)
    scheduled = table.optional("p_mw") * table.optional("scaling", 1.0)
    slack_angle = np.full(len(table), np.nan)
    if table.name == "gen":
        fixed_mw = _scaled_power(table, ~is_dispatchable)
        low, high = (
            np.where(is_dispatchable, low, fixed_mw),
            np.where(is_dispatchable, high, fixed_mw),
        )
        slack_angle[table.flag("slack", False)] = 0.0
    elif table.name == "ext_grid":
        slack_angle = table.not_too_large("va_degree", table.optional("va_degree", 0.0))
    ramp_up = table.non_negative("ramp_mw_per_min", np.inf)
    ramp_down = table.non_negative("ramp_down_mw_per_min")
    ramp_down = or_else(ramp_down, ramp_up)
    initial = table.not_too_large("initial_p_mw", table.optional("initial_p_mw"))
    table.fault(np.isinf(initial), "initial_p_mw", "infinite", "Give its MW, or NaN if it is free")
    initial = INJECTION_SIGN[table.name] * initial + 0.0
    if INJECTION_SIGN[table.name] < 0:
        low, high, ramp_up, ramp_down, scheduled = -high, -low, ramp_down, ramp_up, -scheduled
    reserve_cost = table.not_too_large("reserve_cost", table.non_negative("reserve_cost"))
    table.fault(np.isinf(reserve_cost), "reserve_cost", "infinite", "Give a finite price")
    return {
        "unit": table.labels,
        "unit_bus": table.bus["bus"],
        "min_p_mw": low,
        "max_p_mw": high,
        "ramp_up_mw_per_min": ramp_up,
        "ramp_down_mw_per_min": ramp_down,
        "initial_p_mw": initial,
        "reserve_cost": reserve_cost,
        "scheduled_p_mw": scheduled,
        "is_dispatchable": is_dispatchable,
        "slack_angle_degree": slack_angle,
        **commitment.commitment_columns(table, is_dispatchable, low, high, initial),
        **(
            stores.store_columns(table)
            if table.name == "storage"
            else _weather_columns(table, is_dispatchable)
        ),
    }


def _weather_columns(table: Elements, is_dispatchable: Array) -> dict[str, Array]:
    if table.name not in ("gen", "sgen"):
        return {}
    sigma = table.non_negative("sigma_mw")
    table.fault(np.isinf(sigma), "sigma_mw", "infinite", "Give a finite number")
    return {"follows_weather": _is_wind_or_sun(table) & is_dispatchable, "unit_sigma_mw": sigma}


def _is_wind_or_sun(table: Elements) -> Array:
    kinds = table.frame["type"] if "type" in table.frame else [""] * len(table)
    return np.array([bool(_WEATHER_TYPES.fullmatch(str(kind))) for kind in kinds], dtype=bool)


def _sources(table: Elements, is_fixed: Array) -> dict[str, Array]:
    sigma = table.non_negative("sigma_mw", 0.0 if table.name == "storage" else np.nan)
    table.fault(is_fixed & np.isinf(sigma), "sigma_mw", "infinite", "Give a finite number")
    sigma = table.not_too_large("sigma_mw", np.where(np.isinf(sigma), 0.0, sigma), is_fixed)
    return {
        "source": table.labels,
        "source_bus": table.bus["bus"],
        "source_mw": -INJECTION_SIGN[table.name] * _scaled_power(table, is_fixed),
        "source_sigma_mw": sigma,
        "source_is_weather": _is_wind_or_sun(table) & (table.name == "sgen"),
        "source_scaling": table.optional("scaling", 1.0),
    }


def _passive_demand(net: pandapowerNet, table: Elements) -> Array:
    if table.name == "motor":
        load = table.number("loading_percent") / table.positive("efficiency_percent")
        return table.number("pn_mech_mw") * load * table.number("scaling")
    if table.name != "shunt":
        return table.number("ps_mw") + table.number("pz_mw")
    bus_kv = numbers(net.bus, "vn_kv")[table.bus["bus"]]
    rated_kv = table.optional("vn_kv")
    table.fault(rated_kv <= 0, "vn_kv", "zero or negative", "Give its rated voltage")
    ratio = np.divide(bus_kv, rated_kv, out=np.ones(len(table)), where=rated_kv > 0)
    tabulated = table.flag("step_dependency_table", False)
    power = table.number("p_mw", ~tabulated) * table.number("step")
    if tabulated.any():
        power[tabulated] = _tabulated_shunts(net, table, tabulated)
    return power * ratio**2


def _tabulated_shunts(net: pandapowerNet, table: Elements, rows: Array) -> Array:
    characteristics = net.get("shunt_characteristic_table", pd.DataFrame())
    power_at_step = {
        (row.id_characteristic, row.step): row.p_mw for row in characteristics.itertuples()
    }
    steps = zip(table.optional("id_characteristic_table"), table.number("step"), strict=True)
    power = np.array([power_at_step.get(step, np.nan) for step in steps], dtype=float)
    table.fault(
        rows & np.isnan(power),
        "step",
        "not in net.shunt_characteristic_table",
        "Add the step there, or set step_dependency_table to False",
    )
    return np.nan_to_num(power[rows])
