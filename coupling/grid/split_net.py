"""A whole net taken apart into the nets that its operators would each have."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from coupling.errors import Faults
from coupling.grid.areas import Areas, check_several
from coupling.grid.borders import BRANCH_ENDS, INJECTIONS
from coupling.grid.columns import numbers
from coupling.grid.data import Grid
from coupling.grid.interfaces import MEMBERS
from coupling.grid.read import checked_tables, read_net
from coupling.labelled import positions
from coupling.progress import shows_progress
from coupling.protocol.boundary import CAP

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
#: By table: what is halved with a branch.
_HALVED = {
    "line": ("length_km", "min_angle_degree", "max_angle_degree"),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "min_angle_degree", "max_angle_degree"),
}
#: The tables of characteristics, each with the tables of the elements that use it.
_CHARACTERISTICS = {
    "trafo_characteristic_table": ("trafo", "trafo3w"),
    "shunt_characteristic_table": ("shunt",),
}
Rows = dict[str, pd.DataFrame]


@shows_progress("splitting")
def split(net: pandapowerNet, *, areas: Areas = None) -> dict[Any, pandapowerNet]:
    """Each area's own net, with nothing of any other. `couple` takes them in place of the net.

    A tie ends at a border bus, which both nets have under one name in `net.bus["border"]`. A line
    is cut in its middle. A transformer or a DC link stays whole in the area of its first bus, and
    the other area reaches the border bus by a branch with no reactance, loss or limit.

    Elements keep their indices. `areas` is as for `couple`. The net is not changed.
    """
    grid = read_net(net, areas, faults := Faults(), needs_costs=False)
    faults.raise_if_any()
    check_several(grid.area, areas)
    whole = _WholeNet(checked_tables(net, Faults()), grid)
    return {area: whole.net_of(area) for area in grid.area.tolist()}


@dataclass(frozen=True)
class _Cut:
    """A place where a branch leaves its home area. Its `end` is at the foreign `bus`."""

    table: str
    index: Any
    end: str
    bus: Any
    home: Any
    neighbour: Any

    @property
    def label(self) -> str:
        return f"{self.table}:{self.index}" + f":{self.end[:2]}" * (self.table == "trafo3w")


class _WholeNet:
    def __init__(self, net: pandapowerNet, grid: Grid) -> None:
        self._net, self._grid = net, grid
        has_area = np.isin(grid.bus_area, grid.area)  # one that is out of service may have none
        self._area_of = pd.Series(np.where(has_area, grid.bus_area, grid.area[0]), net.bus.index)
        couplers = net.switch[net.switch["et"] == "b"]
        live_couplers = couplers[
            positions(grid.branch, [f"switch:{k}" for k in couplers.index]) >= 0
        ]
        tables = [(name, net[name], ends) for name, ends in BRANCH_ENDS.items()]
        self._homes = {name: self._home_areas(name, frame, ends) for name, frame, ends in tables}
        self._homes["switch"] = live_couplers["bus"].map(self._area_of)
        tables.append(("switch", live_couplers, ("bus", "element")))
        self._cuts = [cut for table in tables for cut in self._cuts_of(*table)]
        self._border_bus = _new_labels(net.bus.index, [cut.label for cut in self._cuts])
        self._stub = _new_labels(net.line.index, [cut.label for cut in self._cuts])

    def _home_areas(self, table: str, frame: pd.DataFrame, ends: tuple[str, ...]) -> pd.Series:
        """That of the first bus, or of a transformer's star point."""
        home = frame[ends[0]].map(self._area_of)
        star = positions(self._grid.node, [f"{table}:{index}" for index in frame.index])
        return home.mask(star >= 0, pd.Series(self._grid.node_area[star], frame.index))

    def _cuts_of(self, table: str, frame: pd.DataFrame, ends: tuple[str, ...]) -> Iterator[_Cut]:
        home = self._homes[table]
        for end in ends:
            end_area = frame[end].map(self._area_of)
            for index in frame.index[end_area.notna() & home.notna() & (end_area != home)]:
                yield _Cut(table, index, end, frame.at[index, end], home[index], end_area[index])

    def net_of(self, area: Any) -> pandapowerNet:
        rows = self._rows_of(area)
        for cut in self._cuts:
            if area in (cut.home, cut.neighbour):
                self._add_border_bus(rows, cut, area)
                (self._end_at_the_border if area == cut.home else self._add_far_half)(rows, cut)
        area_net = pp.create_empty_network(self._net.name or "", self._net.f_hz, self._net.sn_mva)
        area_net.update(rows | self._costs(area, rows) | self._characteristics(rows))
        for table in MEMBERS:
            if len(parts := self._interfaces(table, area)):
                area_net[table] = parts
        return area_net

    def _rows_of(self, area: Any) -> Rows:
        net, switches = self._net, self._net.switch
        buses = net.bus.index[self._area_of == area]
        rows = {"bus": net.bus.loc[buses].assign(area=area, border=None)}
        rows |= {table: net[table][net[table]["bus"].isin(buses)] for table in INJECTIONS}
        rows |= {table: net[table][self._homes[table] == area] for table in BRANCH_ENDS}
        is_in_area = (switches["et"] == "b") & switches["element"].isin(buses)
        is_in_area |= switches.index.isin(self._homes["switch"].index)
        for kind, table in _SWITCHED.items():
            is_in_area |= (switches["et"] == kind) & switches["element"].isin(rows[table].index)
        rows["switch"] = switches[is_in_area & switches["bus"].isin(buses)]
        return {table: frame.copy() for table, frame in rows.items()}

    def _add_border_bus(self, rows: Rows, cut: _Cut, area: Any) -> None:
        """A line's reactance and rating go by the voltage of its from-bus."""
        net = self._net
        rated_bus = net.line.at[cut.index, "from_bus"] if cut.table == "line" else cut.bus
        rated_bus = net.switch.at[cut.index, "bus"] if cut.table == "switch" else rated_bus
        values = {"name": cut.label, "vn_kv": net.bus.at[rated_bus, "vn_kv"], "type": "n"}
        values |= {"in_service": True, "area": area, "border": cut.label}
        _append(rows, "bus", self._border_bus[cut.label], values)

    def _end_at_the_border(self, rows: Rows, cut: _Cut) -> None:
        frame, border, is_live = rows[cut.table], self._border_bus[cut.label], self._is_live(cut)
        frame.loc[cut.index, cut.end] = border
        _halve(frame, cut)
        if cut.table == "dcline" and not self._sends_backward(cut):
            frame.loc[cut.index, "loss_mw"] = 0.0  # it is drawn at the receiving end
        if not is_live and cut.table == "trafo3w":
            values = {"bus": border, "element": cut.index, "et": "t3", "closed": False}
            _append(rows, "switch", _new_labels(rows["switch"].index, ["open"])["open"], values)
        elif not is_live:
            frame.loc[cut.index, "in_service"] = False

    def _add_far_half(self, rows: Rows, cut: _Cut) -> None:
        border, state = self._border_bus[cut.label], {"in_service": self._is_live(cut)}
        if cut.table not in (*_HALVED, "dcline"):
            wire = dict.fromkeys(
                ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"), 0.0
            )
            values = wire | {"length_km": 1.0, "parallel": 1, "df": 1.0, "max_loading_percent": 0.0}
            ends = {"name": cut.label, "from_bus": border, "to_bus": cut.bus, "max_i_ka": 0.0}
            _append(rows, "line", self._stub[cut.label], values | ends | state)
            return
        values = self._net[cut.table].loc[cut.index].to_dict() | {"from_bus": border} | state
        if cut.table == "dcline":
            values |= {"loss_percent": 0.0, "min_p_mw": -np.inf, "max_p_mw": np.inf}
            values |= {"to_per_from": 1.0} if "to_per_from" in values else {}
            values |= {"loss_mw": 0.0} if self._sends_backward(cut) else {}
        _append(
            rows,
            cut.table,
            cut.index,
            {column: value for column, value in values.items() if column != "geo"},
        )
        _halve(rows[cut.table], cut)

    def _is_live(self, cut: _Cut) -> bool:
        return cut.label in self._grid.branch[self._grid.is_tie]

    def _sends_backward(self, cut: _Cut) -> bool:
        """Whether a DC link in service receives its power at its from-bus."""
        grid = self._grid
        return bool((grid.source_bus[grid.source == cut.label] != cut.bus).any())

    def _costs(self, area: Any, rows: Rows) -> Rows:
        owners = {(table, index) for table in INJECTIONS for index in rows[table].index}
        owners |= {
            ("dcline", index) for index, home in self._homes["dcline"].items() if home == area
        }
        costs = {}
        for table in ("poly_cost", "pwl_cost"):
            frame = self._net[table]
            is_in_area = [
                owner in owners for owner in zip(frame["et"], frame["element"], strict=True)
            ]
            costs[table] = copy.deepcopy(frame.loc[np.array(is_in_area, bool)])
        return costs

    def _characteristics(self, rows: Rows) -> Rows:
        characteristics = {}
        for name, tables in _CHARACTERISTICS.items():
            used = np.concatenate([numbers(rows[t], "id_characteristic_table") for t in tables])
            if "id_characteristic" in (frame := self._net.get(name, pd.DataFrame())):
                characteristics[name] = frame[frame["id_characteristic"].isin(used)].copy()
        if "characteristic" in self._net and len(rows["trafo"]) + len(rows["trafo3w"]):
            characteristics["characteristic"] = copy.deepcopy(self._net["characteristic"])
        return characteristics

    def _interfaces(self, table: str, area: Any) -> pd.DataFrame:
        """Each with the area's own members. One that has others too is named under "border"."""
        grid, frame = self._grid, self._net.get(table, pd.DataFrame())
        homes = np.append(self._branch_homes(), grid.node_area[grid.unit_node_index])
        home = homes[positions(np.append(grid.branch, grid.unit), grid.member_branch)]
        signs = grid.member_sign.tolist()
        factors = [f"{sign}*" if table == CAP else "-" * (sign < 0) for sign in signs]
        words, rows = np.array(factors, object) + grid.member_branch, {}
        for index, row in frame.iterrows():
            is_member = grid.member_interface == (label := f"{table}:{index}")
            if (is_in_area := is_member & (home == area)).any():
                border = label if (is_member & ~is_in_area).any() else None
                rows[index] = row.to_dict() | {
                    MEMBERS[table]: " ".join(words[is_in_area]),
                    "border": border,
                }
        return pd.DataFrame.from_dict(rows, orient="index")

    def _branch_homes(self) -> np.ndarray:
        grid, homes = self._grid, {cut.label: cut.home for cut in self._cuts}
        return np.array(
            [homes.get(*pair) for pair in zip(grid.branch, grid.from_area, strict=True)], object
        )


def _halve(frame: pd.DataFrame, cut: _Cut) -> None:
    for column in frame.columns.intersection(list(_HALVED.get(cut.table, ()))):
        frame[column] = numbers(frame, column)
        frame.loc[cut.index, column] /= 2


def _append(rows: Rows, table: str, index: Any, values: dict[str, Any]) -> None:
    """The columns keep their types where they can."""
    frame = rows[table]
    added = pd.DataFrame([values], [index]).dropna(axis=1)
    joined = (
        pd.concat([frame, added])
        if len(frame)
        else added.reindex(columns=frame.columns.union(added.columns, sort=False))
    )
    kept = {name: kind for name, kind in frame.dtypes.items() if joined[name].notna().all()}
    rows[table] = joined.astype(kept, errors="ignore")


def _new_labels(taken: pd.Index, names: list[str]) -> dict[str, Any]:
    """An index for each name, beyond those that are taken."""
    if taken.dtype.kind not in "iu":
        return {name: f"border {name}" for name in names}
    first = int(taken.max()) + 1 if len(taken) else 0
    return {name: first + k for k, name in enumerate(names)}
