"""The DC parameters of transformers, as pandapower itself derives them from taps and ratings."""

from __future__ import annotations

import copy
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet
from pandapower.converter.pypower.to_ppc import to_ppc
from pandapower.pypower.idx_brch import BR_X, SHIFT, TAP

from coupling.grid.columns import Elements
from coupling.labelled import Array


@cache
def _template_net() -> Any:
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 1.0))
    return net


def blank_net() -> Any:
    """A throwaway net that shares its tables with a template: replace tables, never edit them."""
    net = copy.copy(_template_net())
    net["_pd2ppc_lookups"] = dict(net["_pd2ppc_lookups"])
    return net


def _upgrade_taps(frame: pd.DataFrame, net: pandapowerNet) -> None:
    """Rewrite, in place, the taps and splines of a net from before pandapower 3 as it has them."""
    for tap in ("tap", "tap2"):
        if f"{tap}_phase_shifter" in frame and f"{tap}_changer_type" not in frame:
            frame[f"{tap}_changer_type"] = np.where(
                frame[f"{tap}_phase_shifter"].isin([True]), "Ideal", "Ratio"
            )
    if "tap_dependency_table" not in frame:
        frame["tap_dependency_table"] = False
    if "tap_dependent_impedance" not in frame:
        return
    uses_spline = frame["tap_dependent_impedance"].isin([True])
    uses_spline &= ~frame["tap_dependency_table"].isin([True])
    for column in frame.filter(regex=r"^vkr?(_[hml]v)?_percent_characteristic$"):
        for row, curve in frame.loc[uses_spline, column].dropna().items():
            value = net["characteristic"].at[int(curve), "object"](frame.at[row, "tap_pos"])
            frame.at[row, column.removesuffix("_characteristic")] = float(value)


def reactance_and_shift(net: pandapowerNet, table: Elements, bus_kv: Array) -> tuple[Array, Array]:
    """Each branch's x times tap (rad/MW) and phase shift (rad).

    A three-winding table gives all hv legs, then all mv legs, then all lv legs. The transformers
    are converted on their own, each fed by a slack, so that none is dropped or reordered, and so
    that the caller's net is never handed to pandapower.
    """
    used_buses, inverse = np.unique(np.concatenate(list(table.bus.values())), return_inverse=True)
    ends = dict(zip(table.bus, inverse.reshape(len(table.bus), -1), strict=True))
    hv_buses = np.unique(ends["hv_bus"])
    scratch = blank_net()
    scratch["sn_mva"] = net.sn_mva
    scratch["bus"] = pd.DataFrame({"vn_kv": bus_kv[used_buses], "type": "b", "in_service": True})
    scratch["ext_grid"] = pd.DataFrame(
        {"bus": hv_buses, "vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0, "in_service": True}
    )
    scratch[table.name] = table.frame.reset_index(drop=True).assign(in_service=True, **ends)
    if "trafo_characteristic_table" in net:
        scratch["trafo_characteristic_table"] = net["trafo_characteristic_table"].copy()
    leg_count = len(table) * (3 if table.name == "trafo3w" else 1)
    try:
        _upgrade_taps(scratch[table.name], net)
        with np.errstate(all="ignore"):
            branch = to_ppc(scratch, init="flat", mode="pf")["branch"].real.reshape(leg_count, -1)
    except Exception as error:  # pandapower raises anything from UserWarning to KeyError
        problem = f"pandapower can't convert the table ({type(error).__name__}: {error})"
        table.fault(np.ones(len(table), bool), "", problem, "Check its ratings and tap settings")
        return np.ones(leg_count), np.zeros(leg_count)
    tap = np.where(branch[:, TAP] == 0, 1.0, branch[:, TAP])
    return branch[:, BR_X] * tap / net.sn_mva, np.radians(branch[:, SHIFT])
