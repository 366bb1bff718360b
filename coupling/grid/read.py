"""A pandapower net, checked and read into a `Grid`."""

from __future__ import annotations

import json
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from coupling.checks import check_count
from coupling.errors import Faults, InputError
from coupling.files.areas import ONE_SPELLING, alike_areas
from coupling.grid.areas import Areas, is_count, read_bus_areas, typed_labels
from coupling.grid.branches import Wiring, read_branches
from coupling.grid.columns import flags, kept_rows, names, numbers
from coupling.grid.contingencies import CAN_FAIL
from coupling.grid.costs import Curves, check_priced, read_costs, with_discharge_kinks
from coupling.grid.data import Grid
from coupling.grid.injections import INJECTION_SIGN, read_injections
from coupling.grid.interfaces import read_interfaces
from coupling.grid.partition import partition
from coupling.grid.spelling import respelt
from coupling.labelled import Array, components, typical

#: The tables that are read, each with the columns without which no row can be.
MODELLED: dict[str, tuple[str, ...]] = {
    "bus": ("vn_kv",),
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "switch": ("bus", "element", "et"),
    **dict.fromkeys((*INJECTION_SIGN, "shunt", "ward", "xward", "motor"), ("bus",)),
}
_COST_TABLES = {
    "poly_cost": ("element", "et"),
    "pwl_cost": ("element", "et", "points", "power_type"),
}


def read_net(
    net: pandapowerNet,
    areas: Areas,
    faults: Faults,
    border_buses: Collection[Any] = (),
    needs_costs: bool = True,
) -> Grid:
    """The grid of a net, which is left as it is. Neighbours may supply it at its `border_buses`.

    Faults are recorded in `faults`, and the grid is only good for further checks until the caller
    has raised them.
    """
    net = checked_tables(net, faults)
    live_bus = flags(net.bus, "in_service", True, "bus", faults)
    bus_kv = numbers(net.bus, "vn_kv")
    unrated = live_bus & ~(bus_kv > 0)
    faults.add("bus", net.bus.index[unrated], "vn_kv", "not above zero", "Give its rated voltage")
    wiring = read_branches(net, live_bus, np.where(bus_kv > 0, bus_kv, 1.0), faults)
    units, sources = read_injections(net, live_bus, wiring.dcline_losses, faults)

    # A point is a bus or a star point. Fused points share a node; a dead one has node -1.
    point_bus = np.concatenate([np.arange(len(live_bus)), wiring.star_bus])
    border = np.intersect1d(net.bus.index.get_indexer(border_buses), _ends(wiring))
    supplies = np.append(units["unit_bus"], border)
    point_node = _point_nodes(net, len(point_bus), wiring, supplies, sources, faults)
    live = point_node >= 0
    first_point = np.flatnonzero(live)[np.unique(point_node[live], return_index=True)[1]]
    branches = kept_rows(wiring.branches, live[wiring.branches["start"]])
    sources = kept_rows(sources, live[sources["source_bus"]])
    start_point, end_point = branches.pop("start"), branches.pop("end")
    start, end = point_node[start_point], point_node[end_point]

    bus_node = point_node[: len(live_bus)]
    if is_count(areas):
        check_count("areas", areas)
        point_area = 1 + partition(len(first_point), start, end, int(areas))[point_node]  # type: ignore[arg-type]
        bus_area = np.where(live, point_area, -1)[: len(live_bus)]
        node_area = point_area[first_point]
    else:
        bus_area = _checked_areas(net, read_bus_areas(net, areas, faults), bus_node, wiring, faults)
        node_area = bus_area[point_bus[first_point]]

    bus = net.bus.index.to_numpy()
    bus = bus.astype(np.int64 if bus.dtype.kind in "iu" else object)
    point_label = np.array([*(f"bus:{label}" for label in bus), *wiring.stars], dtype=object)
    node = point_label[first_point]
    unit_node, is_ac = point_node[units["unit_bus"]], branches["susceptance"] != 0
    island = components(len(node), start[is_ac], end[is_ac])
    curves = _curves(net, units, branches, faults)
    if needs_costs:
        check_priced(net, units["unit"][units["is_dispatchable"]], faults)
    unit_costs, flow_costs = np.split(curves.coefficients, [len(unit_node)], axis=1)
    bus_x, bus_y = _coordinates(net)
    is_tie = node_area[start] != node_area[end]
    # Where a key comes twice, the label of a bus takes the place of its position.
    columns = {
        "bus": bus,
        "bus_name": names(net.bus),
        "bus_node": np.where(bus_node >= 0, node[bus_node], ""),
        "bus_area": bus_area,
        "bus_x": bus_x,
        "bus_y": bus_y,
        "node": node,
        "node_area": node_area,
        "island": island,
        "reference_angle_rad": reference_angles(island, unit_node, units["slack_angle_degree"]),
        **units,
        "unit_name": _names(net, units["unit"]),
        "unit_bus": bus[units["unit_bus"]],
        "unit_node": node[unit_node],
        **{f"cost_c{order}": unit_costs[order] for order in range(3)},
        **sources,
        "source_name": _names(net, sources["source"]),
        "source_bus": bus[sources["source_bus"]],
        "source_node": node[point_node[sources["source_bus"]]],
        **branches,
        "branch_name": _names(net, branches["branch"]),
        "plain_branch": branches["branch"],
        "from_node": node[start],
        "to_node": node[end],
        "from_bus": bus[point_bus[start_point]],
        "to_bus": bus[point_bus[end_point]],
        "from_area": node_area[start],
        "to_area": node_area[end],
        **{f"flow_c{order}": flow_costs[order] for order in range(3)},
        "kink": np.array([f"kink:{k}" for k in range(len(curves.kink_mw))], dtype=object),
        "kink_owner": curves.kink_owner,
        "kink_mw": curves.kink_mw,
        "kink_slope": curves.kink_slope,
        "is_discharge_kink": np.zeros(len(curves.kink_mw), bool),
        **dict.fromkeys(("area", "area_operator"), np.unique(node_area)),
        **read_interfaces(net, branches["branch"], units["unit"], sources["source"], faults),
    }
    grid = Grid.of(
        columns,
        name=str(net.get("name") or ""),
        notes=tuple(faults.notes),
        idle_branches=_idle_branches(net, branches["branch"]),
        angle_scale=typical(branches["susceptance"][is_tie], typical(branches["susceptance"])),
    )
    return with_discharge_kinks(grid)


def checked_tables(net: pandapowerNet, faults: Faults) -> pandapowerNet:
    """The net with its columns respelt, once its tables have their key columns and indices."""
    if not isinstance(net, pandapowerNet):
        raise InputError(
            f"net must be a pandapower net, not {type(net).__name__}. "
            "For a name or a file, call coupling.load_network first."
        )
    if net.bus.empty:
        raise InputError("The net has no buses. Load or build a net first.")
    net = respelt(net, faults)
    for name, keys in (MODELLED | _COST_TABLES).items():
        for field in keys:
            if field not in net[name]:
                faults.add(name, ["table"], field, "the column is missing", "Restore it")
        if name in MODELLED and not net[name].index.is_unique:
            repeated = net[name].index[net[name].index.duplicated()].unique()
            faults.add(
                name, repeated, "index", "used more than once", "Give each row its own index"
            )
    faults.raise_if_any()  # no row can be named until the tables are sound
    for name, frame in net.items():
        if name in MODELLED or name.startswith(("res_", "_")):
            continue
        is_table = isinstance(frame, pd.DataFrame) and len(frame) and "in_service" in frame
        if is_table and any("bus" in str(column) for column in frame):
            faults.add(
                name,
                frame.index[flags(frame, "in_service", True, name, faults)],
                "in_service",
                "this kind of element is not modelled",
                "Take it out of service, or replace it with a load, sgen, impedance or dcline",
            )
    return net


def _idle_branches(net: pandapowerNet, branches: Array) -> tuple[str, ...]:
    in_service = {*branches, *(label[:-3] for label in branches if label.startswith("trafo3w:"))}
    labels = (f"{table}:{index}" for table in CAN_FAIL for index in net[table].index)
    return tuple(label for label in labels if label not in in_service)


def _names(net: pandapowerNet, labels: Array) -> Array:
    """The names of the elements with these labels. A winding has its transformer's."""
    name_of: dict[str, str] = {}
    for table in {label.partition(":")[0] for label in labels}:
        table_labels = (f"{table}:{index}" for index in net[table].index)
        name_of |= zip(table_labels, names(net[table]), strict=True)
    return np.array([name_of.get(label, name_of.get(label[:-3])) for label in labels], object)


def _ends(wiring: Wiring) -> Array:
    return np.append(wiring.branches["start"], wiring.branches["end"])


def _point_nodes(
    net: pandapowerNet,
    point_count: int,
    wiring: Wiring,
    supplies: Array,
    sources: dict[str, Array],
    faults: Faults,
) -> Array:
    """Each point's node, or -1 if none of the buses that `supplies` power can reach it."""
    fused = components(point_count, *wiring.fused)
    ends = (fused[wiring.branches[side]] for side in ("start", "end"))
    piece = components(fused.max() + 1, *ends)[fused]
    supplied = np.isin(piece, piece[supplies])
    stranded = ~supplied[sources["source_bus"]] & (sources["source_mw"] != 0)
    for label, bus in zip(
        sources["source"][stranded], sources["source_bus"][stranded], strict=True
    ):
        table, index = label.split(":", 1)
        faults.add(
            table,
            [int(index) if index.isdigit() else index],
            "bus",
            f"no supply: bus {net.bus.index[bus]} is not connected to any dispatchable unit",
            "Connect the bus, or take the element out of service",
        )
    if not supplied.any():
        remedy = "Add a gen, an ext_grid or a controllable sgen"
        faults.add("net", [""], "", "nothing in service supplies power", remedy)
        faults.raise_if_any()
    node = np.full(point_count, -1)
    node[supplied] = np.unique(fused[supplied], return_inverse=True)[1]
    return node


def _checked_areas(
    net: pandapowerNet, keys: Array, bus_node: Array, wiring: Wiring, faults: Faults
) -> Array:
    live = bus_node >= 0
    missing = net.bus.index[live & (keys == "")]
    faults.add("bus", missing, "area", "it has no area", "Give every bus in service an area")
    if problem := alike_areas(keys[live]):
        faults.add("bus", ["table"], "area", problem, ONE_SPELLING)
    from_area, to_area = keys[wiring.fused[0]], keys[wiring.fused[1]]
    faults.add(
        "switch",
        wiring.fusing_switches[
            (from_area != to_area) & (from_area != "") & (to_area != "") & live[wiring.fused[0]]
        ],
        "closed",
        "a border runs through this closed switch, which makes its two buses one",
        "Put both buses in one area, open the switch, or give it a z_ohm",
    )
    return typed_labels(keys, live)


def reference_angles(island: Array, unit_node: Array, slack_angle_degree: Array) -> Array:
    """The one fixed angle of each AC island: at its first slack, or else at its first node."""
    slacks = np.flatnonzero(~np.isnan(slack_angle_degree))
    candidates = np.concatenate([unit_node[slacks], np.arange(len(island))])
    angles = np.concatenate([np.radians(slack_angle_degree[slacks]), np.zeros(len(island))])
    chosen = np.unique(island[candidates], return_index=True)[1]
    reference = np.full(len(island), np.nan)
    reference[candidates[chosen]] = angles[chosen]
    return reference


def _curves(
    net: pandapowerNet, units: dict[str, Array], branches: dict[str, Array], faults: Faults
) -> Curves:
    """The cost curves of the units and then the branches."""
    sign = [INJECTION_SIGN[label.partition(":")[0]] for label in units["unit"]]
    owners = np.concatenate([units["unit"], branches["branch"]])
    return read_costs(net, owners, np.append(sign, branches["flow_direction"]), faults)


def _coordinates(net: pandapowerNet) -> tuple[Array, Array]:
    """Where each bus is drawn, or NaN. Pictures do without, so a bad entry is no fault."""
    points = np.full((len(net.bus), 2), np.nan)
    for row, geo in enumerate(net.bus.get("geo", ())):
        try:
            points[row] = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        except (TypeError, ValueError, KeyError, IndexError):
            continue
    return points[:, 0], points[:, 1]
