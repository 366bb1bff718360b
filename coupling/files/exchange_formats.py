"""What a net from a UCTE or CGMES file needs for a market, beyond what a power flow does."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

_ENDS = {"line": ["from_bus", "to_bus"], "impedance": ["from_bus", "to_bus"]}
_ENDS |= {"trafo": ["hv_bus", "lv_bus"]}


def with_areas(net: pandapowerNet, country: pd.Series, coupler_ka: pd.Series) -> pandapowerNet:
    """Countries are areas. A border node has no country, and joins its first neighbour.

    `coupler_ka` is each switch's limit. Those with one, and those at a border, become lines.
    """
    area = country.fillna("").to_dict()
    ends = net.switch[["bus", "element"]].to_numpy(int)
    for pair in np.vstack([ends, *(net[t][names].values for t, names in _ENDS.items())]).tolist():
        for near, far in (pair, pair[::-1]):
            area[near] = area[near] or area[far]
    net.bus["area"] = pd.Series(area).replace("", None)
    sides = [country.fillna("").loc[end].to_numpy() for end in ends.T]
    if len(couplers := net.switch[(sides[0] != sides[1]) | coupler_ka.notna().to_numpy()]):
        pp.create_lines_from_parameters(
            net,
            couplers["bus"].to_numpy(),
            couplers["element"].to_numpy(),
            length_km=1.0,
            **dict.fromkeys(("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"), 0.0),
            max_i_ka=coupler_ka.astype(float).fillna(couplers["in_ka"])[couplers.index].to_numpy(),
            name=couplers["name"].to_numpy(),
            in_service=couplers["closed"].to_numpy(bool),
        )
        net["switch"] = net.switch.drop(couplers.index)
    net.line["max_loading_percent"] = 100.0
    return net


def rate_impedances(net: pandapowerNet, limit_mw: pd.Series) -> None:
    """The converters give `sn_mva` as a base only. It becomes the limit, where there is one."""
    frame = net.impedance
    change = (limit_mw / frame["sn_mva"]).astype(float).fillna(1.0)
    for column in frame.filter(regex=r"^([rx](ft|tf)|[gb][ft])0?_pu$"):
        frame[column] = frame[column] * change ** (1 if column[0] in "rx" else -1)
    frame["sn_mva"] = frame["sn_mva"] * change
    frame["max_loading_percent"] = np.where(limit_mw.isna(), 0.0, 100.0)


def plants_for_a_market(plants: pd.DataFrame) -> pd.DataFrame:
    """One with a `max_p_mw` is dispatched, and any other keeps its power.

    Wind and sun have only that power to give. An idle plant with a least output may stay off.
    """
    power, low, high = (plants[name].astype(float) for name in ("p_mw", "min_p_mw", "max_p_mw"))
    has_limits = high.notna()
    high = high.mask(has_limits & plants["type"].isin(["WP", "PV"]), power.clip(0))
    low = low.fillna(0.0).clip(upper=high)
    plants = plants.assign(
        min_p_mw=low.where(has_limits, power) + 0.0,
        max_p_mw=high.where(has_limits, power) + 0.0,
        controllable=has_limits,
    )
    is_off = has_limits & (power == 0) & (low > 0)
    return plants.assign(committable=is_off) if is_off.any() else plants
