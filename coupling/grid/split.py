"""A grid taken apart into what each area knows."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from coupling.errors import Faults
from coupling.labelled import Array, arrays, positions

_OWN = {
    "node": ("node", "node_area", "demand_mw", "reserve_share", "reference_angle_rad"),
    "unit": (
        *("unit", "unit_node", "min_p_mw", "max_p_mw", "ramp_up_mw", "ramp_down_mw"),
        *("cost_c0", "cost_c1", "cost_c2", "day_ahead_p_mw"),
    ),
    "branch": (
        *("branch", "from_node", "to_node", "susceptance", "shift_rad"),
        *("min_flow_mw", "max_flow_mw"),
        *("from_share", "to_share", "flow_c0", "flow_c1", "flow_c2"),
    ),
    "kink": ("kink_owner", "kink_mw", "kink_slope"),
    "area": ("area", "required_reserve_mw"),
    "interface": ("interface", "interface_min_mw", "interface_max_mw"),
    "member": ("member_interface", "member_branch", "member_sign"),
    "subtotal": ("subtotal", "subtotal_interface"),
}
_VARYING = (
    *("demand_mw", "reserve_share", "required_reserve_mw", "min_flow_mw", "max_flow_mw"),
    *("min_p_mw", "max_p_mw", "ramp_up_mw", "ramp_down_mw", "day_ahead_p_mw"),
)


def with_keepers(grid: xr.Dataset, is_black_box: Array, faults: Faults) -> xr.Dataset:
    """The grid with the area that keeps each interface's limit, and the subtotals sent to it.

    The keeper is the area that knows most of the interface's branches. The rest go to as few other
    areas as that rule finds. A black box has no way to take part.
    """
    g = arrays(grid)
    branch = positions(g.branch, g.member_branch)
    knows = (g.from_area[branch] == g.area[:, None]) | (g.to_area[branch] == g.area[:, None])
    knows &= ~is_black_box[:, None]
    holder, keeper, subtotals = np.zeros(len(branch), int), np.zeros(len(g.interface), int), []
    for k, interface in enumerate(g.interface):
        left, holders = (g.member_interface == interface) & knows.any(axis=0), []
        while left.any():
            holders.append((knows & left).sum(axis=1).argmax())
            holder[left & knows[holders[-1]]] = holders[-1]
            left &= ~knows[holders[-1]]
        keeper[k] = holders[0] if holders else 0
        subtotals += [(k, other) for other in holders[1:]]
    faults.add(
        "interface",
        dict.fromkeys(label.partition(":")[2] for label in g.member_interface[~knows.any(axis=0)]),
        "branches",
        "some are known only to black boxes, which can't be held to it",
        "Take it out of service, and impose it in your own market",
    )
    owner, area = np.array(subtotals, dtype=int).reshape(-1, 2).T
    labels = [f"{g.interface[k]} in {g.area[other]}" for k, other in subtotals]
    return grid.assign(
        member_area=("member", g.area[holder]),
        interface_keeper=("interface", g.area[keeper]),
        subtotal=("subtotal", np.array(labels, dtype=object)),
        subtotal_interface=("subtotal", g.interface[owner]),
        subtotal_area=("subtotal", g.area[area]),
        subtotal_keeper=("subtotal", g.area[keeper[owner]]),
    )


def own_rows(grid: xr.Dataset, area: Any) -> dict[str, Array]:
    """The rows of each dim that belong to an area. A tie belongs to both of its areas."""
    g = arrays(grid)
    node = g.node_area == area
    unit = node[positions(g.node, g.unit_node)]
    payers = np.concatenate([g.unit[unit], g.branch[g.from_area == area]])
    return {
        "node": np.flatnonzero(node),
        "unit": np.flatnonzero(unit),
        "branch": np.flatnonzero((g.from_area == area) | (g.to_area == area)),
        "kink": np.flatnonzero(positions(payers, g.kink_owner) >= 0),
        "area": np.flatnonzero(g.area == area),
        "interface": np.unique(positions(g.interface, g.member_interface[g.member_area == area])),
        "member": np.flatnonzero(g.member_area == area),
        "subtotal": np.flatnonzero((g.subtotal_area == area) | (g.subtotal_keeper == area)),
    }


def renewed(data: xr.Dataset, grid: xr.Dataset, rows: dict[str, Array]) -> xr.Dataset:
    """An area's data for another market on the same network, without building its labels again."""
    data = data.copy()
    for name in _VARYING:
        own = data.variables[name]
        own.values = grid.variables[name].values[rows[str(own.dims[0])]]
    return data


def area_data(grid: xr.Dataset, area: Any, rows: dict[str, Array] | None = None) -> xr.Dataset:
    """One area's own nodes, units, branches and tie ends, copied out of a prepared grid."""
    g, rows = arrays(grid), rows or own_rows(grid, area)
    data = {
        name: (dim, getattr(g, name)[rows[dim]]) for dim, names in _OWN.items() for name in names
    }
    branch = rows["branch"]
    for order in range(3):  # the area at a DC link's from-end bears its cost
        data[f"flow_c{order}"][1][g.from_area[branch] != area] = 0.0
    # An area's part of an interface, less its subtotal, is zero. The keeper adds the subtotals up.
    for limit in ("interface_min_mw", "interface_max_mw"):
        data[limit][1][g.interface_keeper[rows["interface"]] != area] = 0.0
    keeps = g.subtotal_keeper[rows["subtotal"]] == area
    data["subtotal_sign"] = ("subtotal", np.where(keeps, 1.0, -1.0))
    tie = branch[g.from_area[branch] != g.to_area[branch]]
    sends = g.from_area[tie] == area
    border = {
        "tie": g.branch[tie],
        "tie_node": np.where(sends, g.from_node[tie], g.to_node[tie]),
        "tie_export": np.where(sends, g.from_share[tie], -g.to_share[tie]),
        "tie_susceptance": g.susceptance[tie],
        "tie_shift_rad": g.shift_rad[tie],
        "tie_min_mw": g.min_flow_mw[tie],
        "tie_max_mw": g.max_flow_mw[tie],
    }
    data |= {name: ("tie", values) for name, values in border.items()}
    return xr.Dataset(data, attrs={key: grid.attrs[key] for key in ("angle_scale", "reserve")})
