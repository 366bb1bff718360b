"""An operator's own net, made into its area's grid by agreeing on the ties with the coordinator."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coupling.errors import Faults
from coupling.grid.borders import BRANCH_ENDS, border_buses, border_column, without_injections_at
from coupling.grid.columns import numbers
from coupling.grid.data import Grid
from coupling.grid.interfaces import MEMBERS
from coupling.grid.labels import labels_in_use, prefix_of, sorted_rows, with_prefixes
from coupling.grid.read import checked_tables, read_net, reference_angles
from coupling.labelled import Array, positions, typical
from coupling.operator.opening import nearest_power_of_two
from coupling.protocol.borders import (
    AskBorder,
    AskBorderNames,
    AskTaken,
    Border,
    Branch,
    Connect,
    Half,
    Label,
    Meet,
    SharedInterface,
    Subtotal,
    Tie,
)
from coupling.protocol.messages import Reply, Request

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_NUMBERS = [field.name for field in fields(Branch) if field.name not in ("label", "name")]
_OF_A_TIE = ("branch", "plain_branch", "branch_name", "scheduled_flow_mw")
_ENDS = tuple(f"{end}_{place}" for end in ("from", "to") for place in ("node", "bus", "area"))
_AREA_COLUMNS = ("bus_area", "node_area", "from_area", "to_area", "area", "area_operator")


class OwnNet:
    """Until it is connected, `grid` has the border buses as nodes, and only halves of ties."""

    grid: Grid
    lone_borders: list[str]  # at which no neighbour takes part
    inner_labels: dict[str, set[str]]  # by kind: those that other areas may have too

    def __init__(self, area: str | int, net: pandapowerNet) -> None:
        self._area, self._unchecked_net = area, net
        self._area_type = object if isinstance(area, str) else np.int64

    def reply(self, request: Request[Reply]) -> Reply:
        handlers: dict[type, Callable[[Any], Any]] = {
            AskBorderNames: self._border_names,
            Meet: self._meet,
            AskTaken: self._taken,
            AskBorder: self._border,
            Connect: self._connect,
        }
        return handlers[type(request)](request)

    def _border_names(self, _: AskBorderNames) -> tuple[str, ...]:
        self._faults = faults = Faults(f"The net of area {self._area}")
        self._net = checked_tables(self._unchecked_net, faults)
        self._border_buses = border_buses(self._net, faults)
        faults.raise_if_any()
        return tuple(self._border_buses)

    def _meet(self, request: Meet) -> tuple[tuple[Label, str], ...]:
        net, faults = self._net, self._faults
        self.lone_borders = [name for name in self._border_buses if name not in request.names]
        self._border_buses = {name: self._border_buses[name] for name in request.names}
        buses = list(self._border_buses.values())
        grid = read_net(
            without_injections_at(net, buses), pd.Series(0, net.bus.index), faults, buses
        )
        faults.raise_if_any()
        labels: dict[str, Any] = {
            name: self._in_area(len(getattr(grid, name))) for name in _AREA_COLUMNS
        }
        self.grid = replace(grid, **labels, kink=prefix_of(self._area) + grid.kink)
        self._is_border = net.bus.index.isin(buses)
        self._halves = self._find_halves()  # by border name: the position of its branch
        self._interfaces = {  # by border name: its position
            name: positions(grid.interface, [f"{table}:{index}"])[0]
            for table in MEMBERS
            for index, name in border_column(net.get(table, pd.DataFrame())).items()
        }
        faults.raise_if_any()
        self._at_borders = self._labels_at_borders()
        self.inner_labels = labels_in_use(grid.select(bus=~self._is_border))
        for label in self._at_borders:
            self.inner_labels[label.kind].discard(label.text)
        return tuple(self._at_borders.items())

    def _in_area(self, count: int, area: str | int | None = None) -> Array:
        return np.full(count, self._area if area is None else area, self._area_type)

    def _find_halves(self) -> dict[str, int]:
        grid, halves = self.grid, {}
        node_of = dict(zip(grid.bus, grid.bus_node, strict=True))
        border_nodes = grid.bus_node[self._is_border]
        for name, bus in self._border_buses.items():
            if not (node := node_of[bus]):
                continue
            branches = np.flatnonzero((grid.from_node == node) | (grid.to_node == node))
            ends = np.append(grid.from_node[branches], grid.to_node[branches])
            if (grid.bus_node == node).sum() > 1:
                problem, remedy = "a closed switch makes it one with another bus", "Give it a z_ohm"
            elif len(branches) > 1:
                problem, remedy = "several branches end there", "Give each a border bus of its own"
            elif np.isin(ends, border_nodes).all():
                problem, remedy = "its branch leads to another one", "Put a bus of the area between"
            else:
                halves[name] = int(branches[0])
                continue
            self._faults.add("border bus", [name], "", problem, remedy)
        return halves

    def _labels_at_borders(self) -> dict[Label, str]:
        """Each with the name of its border."""
        labels_at = self._branches_at_borders()
        of_branches = {
            Label("branch", label): name
            for name, bus in self._border_buses.items()
            for label in labels_at[bus]
        }
        of_interfaces = {
            Label("interface", self.grid.interface[k]): name
            for name, k in self._interfaces.items()
            if k >= 0
        }
        return of_branches | of_interfaces

    def _taken(self, request: AskTaken) -> tuple[Label, ...]:
        return tuple(
            label for label in request.labels if label.text in self.inner_labels[label.kind]
        )

    def _branches_at_borders(self) -> dict[Any, list[str]]:
        """By border bus: their labels, be they in service or not."""
        labels_at, buses = defaultdict[Any, list[str]](list), set(self._border_buses.values())
        for table, ends in BRANCH_ENDS.items():
            frame = self._net[table]
            for index, *its_buses in zip(frame.index, *(frame[end] for end in ends), strict=True):
                for bus in buses.intersection(its_buses):
                    labels_at[bus].append(f"{table}:{index}")
        return labels_at

    def add_prefixes(self, shared: Mapping[str, set[str]]) -> None:
        """Put the area before each of these labels, which another net has too. They are by kind."""
        if any(shared.values()):
            renamed = with_prefixes(self.grid, prefix_of(self._area), shared)
            self.grid = replace(renamed, has_prefixes=True)

    def _border(self, request: AskBorder) -> Border:
        ambiguous = {kind: set[str]() for kind in self.inner_labels}
        for label in request.ambiguous:
            ambiguous[label.kind].add(label.text)
            self.inner_labels[label.kind].discard(label.text)
        self.add_prefixes(ambiguous)
        grid, net = self.grid, self._net
        border_nodes = grid.bus_node[self._is_border]
        is_half = np.isin(np.arange(len(grid.branch)), list(self._halves.values()))
        self._is_outward = np.isin(grid.to_node, border_nodes)
        inner_end = np.where(self._is_outward, grid.from_index, grid.to_index)
        piece = grid.select(branch=~is_half).pieces
        has_slack = np.isin(piece, piece[self._slack_nodes()])
        has_cost = np.any([grid.flow_c0, grid.flow_c1, grid.flow_c2], axis=0) | np.isin(
            grid.branch, grid.kink_owner
        )
        # Numbered among the halves, so that they say nothing of the area's size.
        ends, pieces = (np.unique(values[is_half]) for values in (inner_end, piece[inner_end]))
        halves = []
        for name, k in self._halves.items():
            values = {field: float(getattr(grid, field)[k]) for field in _NUMBERS}
            branch = Branch(label=grid.branch[k], name=grid.branch_name[k], **values)
            halves.append(
                Half(
                    border=name,
                    voltage_kv=float(numbers(net.bus.loc[[self._border_buses[name]]], "vn_kv")[0]),
                    branch=branch if self._is_outward[k] else branch.reversed(),
                    is_listed_outward=bool(self._is_outward[k]),
                    has_cost=bool(has_cost[k]),
                    end_point=int(np.searchsorted(ends, inner_end[k])),
                    piece=int(np.searchsorted(pieces, piece[inner_end[k]])),
                    has_slack=bool(has_slack[inner_end[k]]),
                )
            )
        return Border(
            tuple(halves),
            self._shared_interfaces(),
            nearest_power_of_two(typical(grid.susceptance, 0.0)),
        )

    def _slack_nodes(self) -> Array:
        return self.grid.unit_node_index[~np.isnan(self.grid.slack_angle_degree)]

    def _shared_interfaces(self) -> tuple[SharedInterface, ...]:
        """A part none of whose branches is in service has no flow, and is left out."""
        grid = self.grid
        of_branches = grid.member_interface[positions(grid.branch, grid.member_branch) >= 0]
        return tuple(
            SharedInterface(
                name,
                grid.interface[k],
                float(grid.interface_min_mw[k]),
                float(grid.interface_max_mw[k]),
                int((of_branches == grid.interface[k]).sum()),
            )
            for name, k in self._interfaces.items()
            if k >= 0
        )

    def _connect(self, request: Connect) -> None:
        grid = self._with_subtotals(self._with_ties(request.ties), request.subtotals)
        is_border_node = np.isin(grid.node, grid.bus_node[self._is_border])
        grid = grid.select(bus=~self._is_border, node=~is_border_node)
        grid = _with_references(grid, request.ties)
        self.grid = replace(grid.select(**sorted_rows(grid)), angle_scale=request.angle_scale)

    def _with_ties(self, ties: tuple[Tie, ...]) -> Grid:
        """Each half becomes the whole tie, whose far end is no node of this grid."""
        old = self.grid
        names = (
            *_NUMBERS,
            *_OF_A_TIE,
            *_ENDS,
            "member_branch",
            "member_sign",
            "source_node",
            "source_bus",
        )
        new: dict[str, Any] = {name: getattr(old, name).copy() for name in names}
        far_pieces = {}
        for tie in ties:
            k, far_node = self._halves[tie.border], f"{prefix_of(tie.neighbour)}end:{tie.far_end}"
            inner, border = ("from", "to") if self._is_outward[k] else ("to", "from")
            near, far = ("from", "to") if tie.is_from_side else ("to", "from")
            for name in _NUMBERS:
                new[name][k] = getattr(tie.branch, name)
            new["branch"][k] = new["plain_branch"][k] = tie.branch.label
            new["branch_name"][k] = tie.branch.name
            new[f"{far}_node"][k], new[f"{far}_area"][k] = far_node, tie.neighbour
            far_pieces[far_node] = tie.far_piece
            # A DC link's fixed loss stays with its half, at the own end.
            is_loss = old.source_node == getattr(old, f"{border}_node")[k]
            for place in ("node", "bus"):
                inner_end = getattr(old, f"{inner}_{place}")[k]
                new[f"{near}_{place}"][k] = new[f"source_{place}"][is_loss] = inner_end
            is_member, direction = old.member_branch == old.branch[k], 1 if inner == near else -1
            new["member_branch"][is_member] = tie.branch.label
            new["member_sign"][is_member] *= direction
            new["scheduled_flow_mw"][k] *= direction
        return replace(old, **new, far_pieces=far_pieces)

    def _with_subtotals(self, grid: Grid, subtotals: tuple[Subtotal, ...]) -> Grid:
        """An area's part of an interface, less its subtotal, is zero. The keeper adds them up."""
        labels, member_of = grid.interface.copy(), grid.member_interface.copy()
        keeper = self._in_area(len(labels))
        for subtotal in subtotals:
            k = self._interfaces[subtotal.border]
            member_of[grid.member_interface == grid.interface[k]] = labels[k] = subtotal.interface
            keeper[k] = subtotal.keeper
        keepers = np.array([subtotal.keeper for subtotal in subtotals], self._area_type)
        return replace(
            grid,
            interface=labels,
            interface_keeper=keeper,
            interface_min_mw=np.where(keeper == self._area, grid.interface_min_mw, 0.0),
            interface_max_mw=np.where(keeper == self._area, grid.interface_max_mw, 0.0),
            member=grid.member_branch + " in " + member_of + f" of {self._area}",
            member_interface=member_of,
            member_area=self._in_area(len(member_of)),
            subtotal=np.array([subtotal.label for subtotal in subtotals], object),
            subtotal_interface=np.array([subtotal.interface for subtotal in subtotals], object),
            subtotal_area=np.array([subtotal.area for subtotal in subtotals], self._area_type),
            subtotal_keeper=keepers,
            subtotal_sign=np.where(keepers == self._area, 1.0, -1.0),
        )


def _with_references(grid: Grid, ties: tuple[Tie, ...]) -> Grid:
    """One fixed angle in each piece, unless its island has that in another."""
    reference = reference_angles(grid.pieces, grid.unit_node_index, grid.slack_angle_degree)
    floating = positions(grid.branch, [tie.branch.label for tie in ties if not tie.has_reference])
    inner_end = np.maximum(grid.from_index, grid.to_index)
    reference[np.isin(grid.pieces, grid.pieces[inner_end[floating]])] = np.nan
    return replace(grid, island=grid.pieces, reference_angle_rad=reference)
