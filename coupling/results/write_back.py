"""A result written into a net's result tables, as `rundcopp` would leave them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from coupling.grid.borders import INJECTIONS
from coupling.grid.branches import WINDINGS
from coupling.grid.columns import numbers
from coupling.grid.data import Grid
from coupling.grid.injections import INJECTION_SIGN
from coupling.grid.transformers import blank_net
from coupling.labelled import Array, positions, total_by
from coupling.model.lost_load import is_load, load_mw
from coupling.model.outcome import Outcome
from coupling.progress import shows_progress
from coupling.results.buses import Buses
from coupling.results.picking import at_time
from coupling.results.restore import refuse_separate_nets, restore, warn_if_unsettled

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_BRANCH_ENDS = {
    "line": ("from", "to"),
    "impedance": ("from", "to"),
    "dcline": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": WINDINGS,
}


@shows_progress("writing to the net")
def write_results(net: pandapowerNet, ds: xr.Dataset, *, time: Any = None) -> None:
    """Replace all of the net's result tables, and `res_cost`, with this result.

    Loads show their mean demand and units their schedule. Where reserve is scheduled as energy, the
    units' total exceeds the loads' by it, and `res_bus.reserve_mw` shows where the flows put it. A
    dataset from another net is refused, and the net then stays as it was. Where units are
    committed, the column `on` of `res_gen` is 1 for each that runs, and else 0.

    A net holds one period. So of a result along `time`, name one, or pick it first.
    """
    refuse_separate_nets(net, "write_results")
    grid, ds, outcome = restore(net, at_time(ds, time), "write_results")
    if not ds["feasible"]:
        warn_if_unsettled(ds, "the flows on its ties don't balance both sides")
    angle = ds["angle_degree"].to_series()
    power = injections_by_label(grid, outcome.p_mw)
    flow = dict(zip(grid.branch, outcome.flow_mw, strict=True))
    voltage = pd.Series(np.where(ds["bus_node"].values != "", 1.0, np.nan), net.bus.index)

    columns = {name: _injections(net[name], name, power, angle, voltage) for name in INJECTIONS}
    columns |= {name: _branches(net, name, flow, angle, voltage) for name in _BRANCH_ENDS}
    columns["dcline"] |= _dcline_ends(net, grid, outcome.flow_mw, power)
    stars = dict(zip(ds["star"].values, ds["star_angle_degree"].values, strict=True))
    columns["trafo3w"]["va_internal_degree"] = _by_row(stars, net.trafo3w, "trafo3w", np.nan)
    if "energy_mwh" in ds:
        charge = (100 * ds["energy_mwh"] / ds["max_energy_mwh"]).to_series().to_dict()
        columns["storage"]["soc_percent"] = _by_row(charge, net.storage, "storage", np.nan)
    if "on" in ds:
        for name in ("ext_grid", "gen", "sgen"):
            is_on = ds["on"].to_series().to_dict() | dict.fromkeys(grid.source, True)
            columns[name]["on"] = _by_row(is_on, net[name], name, 0.0)
    columns["switch"] = _switches(net, flow)
    columns["bus"] = _buses(net, grid, ds, outcome, voltage)

    net.update(
        _result_tables(net, columns),
        res_cost=float(ds["cost"]),
        OPF_converged=bool(ds["converged"]),
        converged=False,
    )
    _forget_last_power_flow(net)


def _result_tables(
    net: pandapowerNet, columns: dict[str, dict[str, Array]]
) -> dict[str, pd.DataFrame]:
    """Every `res_` table of the net: filled from `columns`, in pandapower's order, or emptied."""
    blank = blank_net()
    tables = {
        name: blank.get(name, frame).iloc[:0].copy()
        for name, frame in net.items()
        if name.startswith("res_") and isinstance(frame, pd.DataFrame)
    }
    for name, values in columns.items():
        order = list(dict.fromkeys([*blank[f"res_{name}"].columns, *values]))
        tables[f"res_{name}"] = (
            pd.DataFrame(values, net[name].index.copy()).reindex(columns=order).astype(float)
        )
    return tables


def _forget_last_power_flow(net: pandapowerNet) -> None:
    """pandapower would reuse it under `recycle`, and has no public way to drop it."""
    net["_ppc"] = None


def injections_by_label(grid: Grid, p_mw: Array) -> dict[str, float]:
    """What each unit and source feeds in, in MW, by a label such as "gen:3"."""
    injections = np.append(p_mw, -_served_mw(grid, p_mw))
    return dict(zip([*grid.unit, *grid.source], injections, strict=True))


def _served_mw(grid: Grid, p_mw: Array) -> Array:
    """(source,): its demand, less its share of the load that goes unserved at its node."""
    lost_mw = total_by(grid.unit_node_index, p_mw * grid.is_lost_load, len(grid.node))
    lost_share = lost_mw / np.maximum(load_mw(grid), 1e-300)
    drawn_mw = is_load(grid.source) * grid.source_mw.clip(0)
    return grid.source_mw - drawn_mw * lost_share[positions(grid.node, grid.source_node)]


def _buses(
    net: pandapowerNet, grid: Grid, ds: xr.Dataset, outcome: Outcome, voltage: pd.Series
) -> dict[str, Array]:
    """As in pandapower, a bus's `p_mw` is what it draws, without the losses of DC links."""
    is_live, is_real = ds["bus_node"].values != "", ~grid.is_lost_load
    is_loss = np.array([label.startswith("dcline:") for label in grid.source], dtype=bool)
    bus_rows = net.bus.index.get_indexer(np.append(grid.unit_bus[is_real], grid.source_bus))
    drawn = np.append(-outcome.p_mw[is_real], _served_mw(grid, outcome.p_mw) * ~is_loss)
    reserve = grid.injection(outcome.p_mw, outcome.flow_mw) - grid.demand_mw
    return {
        "vm_pu": voltage.to_numpy(),
        "va_degree": ds["angle_degree"].values,
        "p_mw": np.where(is_live, total_by(bus_rows, drawn, len(net.bus)), np.nan),
        "lam_p": ds["price"].values,
        "lam_q": np.where(is_live, 0.0, np.nan),
        "reserve_mw": Buses(grid).amounts_by_bus(reserve),
    }


def _by_row(
    by_label: dict[str, Any], frame: pd.DataFrame, table: str, default: float, suffix: str = ""
) -> Array:
    """For each row of a net's table, the value that has its label, such as "line:3"."""
    return np.array(
        [by_label.get(f"{table}:{index}{suffix}", default) for index in frame.index], float
    )


def _injections(
    frame: pd.DataFrame, name: str, power: dict[str, Any], angle: pd.Series, voltage: pd.Series
) -> dict[str, Array]:
    values = {"p_mw": INJECTION_SIGN.get(name, -1.0) * _by_row(power, frame, name, 0.0) + 0.0}
    if name in ("gen", "shunt", "ward", "xward"):
        values["vm_pu"] = voltage.reindex(frame["bus"]).to_numpy()
    if name == "gen":
        values["va_degree"] = angle.reindex(frame["bus"]).to_numpy()
    return values


def _branches(
    net: pandapowerNet, name: str, flow: dict[str, Any], angle: pd.Series, voltage: pd.Series
) -> dict[str, Array]:
    """Power at each end counts into the branch. Voltages are nominal, and nothing is lost."""
    frame, values = net[name], {"pl_mw": np.zeros(len(net[name]))}
    with np.errstate(divide="ignore", invalid="ignore"):
        for k, end in enumerate(_BRANCH_ENDS[name]):
            bus = frame[f"{end}_bus"]
            mw = _by_row(flow, frame, name, 0.0, f":{end}" if name == "trafo3w" else "")
            values[f"p_{end}_mw"] = (-mw if k else mw) + 0.0
            if name != "dcline":
                kv = numbers(net.bus.reindex(bus), "vn_kv")
                values[f"i_{end}_ka"] = np.abs(mw) / (np.sqrt(3) * kv)
            if name != "impedance":
                values[f"vm_{end}_pu"] = voltage.reindex(bus).to_numpy()
                values[f"va_{end}_degree"] = angle.reindex(bus).to_numpy()
        rating_factor = numbers(frame, "df") * numbers(frame, "parallel")
        if name == "line":
            values["i_ka"] = np.maximum(values["i_from_ka"], values["i_to_ka"])
            values["loading_percent"] = (
                100 * values["i_ka"] / (numbers(frame, "max_i_ka") * rating_factor)
            )
        elif name == "trafo":
            mva = np.maximum(*(_rated_mva(frame, values, end) for end in _BRANCH_ENDS[name]))
            values["loading_percent"] = 100 * mva / (numbers(frame, "sn_mva") * rating_factor)
        elif name == "trafo3w":
            shares = [
                _rated_mva(frame, values, winding) / numbers(frame, f"sn_{winding}_mva")
                for winding in WINDINGS
            ]
            values["loading_percent"] = 100 * np.max(shares, axis=0)
    return values


def _rated_mva(frame: pd.DataFrame, values: dict[str, Array], winding: str) -> Array:
    """A winding's current at its rated voltage: pandapower loads a transformer by current."""
    return np.sqrt(3) * values[f"i_{winding}_ka"] * numbers(frame, f"vn_{winding}_kv")


def _dcline_ends(
    net: pandapowerNet, grid: Grid, flow_mw: Array, power: dict[str, Any]
) -> dict[str, Array]:
    link = positions(grid.branch, [f"dcline:{index}" for index in net.dcline.index])
    drawn, delivered = (
        np.append(share * flow_mw, 0.0)[link] for share in (grid.from_share, grid.to_share)
    )
    fixed_loss = -_by_row(power, net.dcline, "dcline", 0.0)
    loss_bus = dict(zip(grid.source, grid.source_bus, strict=True))
    loss_is_at_from = [
        loss_bus.get(f"dcline:{index}") == bus for index, bus in net.dcline["from_bus"].items()
    ]
    p_from, p_to = (
        drawn + fixed_loss * loss_is_at_from,
        fixed_loss * np.logical_not(loss_is_at_from) - delivered,
    )
    return {"p_from_mw": p_from, "p_to_mw": p_to, "pl_mw": p_from + p_to}


def _switches(net: pandapowerNet, flow: dict[str, Any]) -> dict[str, Array]:
    """Only a bus-bus switch with an impedance has a flow of its own."""
    mw = _by_row(flow, net.switch, "switch", np.nan)
    ka = np.abs(mw) / (np.sqrt(3) * numbers(net.bus.reindex(net.switch["bus"]), "vn_kv"))
    with np.errstate(divide="ignore", invalid="ignore"):
        loading = 100 * ka / numbers(net.switch, "in_ka")
    return {"p_from_mw": mw, "p_to_mw": -mw, "i_ka": ka, "loading_percent": loading}
