"""A grid taken apart into what each area knows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from coupling.errors import Faults
from coupling.grid.arrays import DIM, SHOWN, SHOWN_IF_LINKED, having
from coupling.grid.data import Grid
from coupling.grid.interfaces import add_fault
from coupling.grid.labels import without_prefix
from coupling.grid.periods import along_time
from coupling.labelled import Array, positions

_SUFFIXED_LABELS = (
    *("node", "unit", "unit_node", "branch", "from_node", "to_node", "kink", "kink_owner"),
    *("interface", "member", "member_interface", "member_branch", "subtotal", "subtotal_interface"),
)


def with_keepers(grid: Grid, is_black_box: Array, faults: Faults) -> Grid:
    """The grid with the area that keeps each interface's limit, and the subtotals sent to it.

    The keeper is the area that knows most of the interface's branches. The same rule then picks
    an area for the branches that are left, and so on. A black box has no way to take part.
    """
    knows = (member_areas(grid)[:, None] == grid.area[:, None]).any(axis=0)  # (area, member)
    knows &= ~is_black_box[:, None]
    holder = np.zeros(len(grid.member), int)  # by member: the area that counts its flow
    keeper = np.zeros(len(grid.interface), int)
    subtotals = []
    for k, interface in enumerate(grid.interface):
        unassigned, holders = (grid.member_interface == interface) & knows.any(axis=0), []
        while unassigned.any():
            best_area = (knows & unassigned).sum(axis=1).argmax()
            holders.append(best_area)
            holder[unassigned & knows[best_area]] = best_area
            unassigned &= ~knows[best_area]
        keeper[k] = holders[0] if holders else 0
        subtotals += [(k, sender) for sender in holders[1:]]
    add_fault(
        faults,
        grid.member_interface[~knows.any(axis=0)],
        "some are known only to black boxes, which can't be held to it",
        "Take it out of service, and impose it in your own market",
    )
    subtotal_interface, subtotal_area = np.array(subtotals, dtype=int).reshape(-1, 2).T
    labels = [f"{grid.interface[k]} in {grid.area[sending_area]}" for k, sending_area in subtotals]
    return replace(
        grid,
        member_area=grid.area[holder],
        interface_keeper=grid.area[keeper],
        subtotal=np.array(labels, dtype=object),
        subtotal_interface=grid.interface[subtotal_interface],
        subtotal_area=grid.area[subtotal_area],
        subtotal_keeper=grid.area[keeper[subtotal_interface]],
        subtotal_sign=np.full(len(labels), np.nan),
    )


def member_areas(grid: Grid) -> Array:
    """(end, member): the areas at the ends of a branch, or twice that of a unit."""
    unit_area = grid.node_area[grid.unit_node_index]
    ends = np.hstack([[grid.from_area, grid.to_area], [unit_area, unit_area]])
    return ends[:, positions(np.append(grid.branch, grid.unit), grid.member_branch)]


def area_rows(grid: Grid, area: Any) -> dict[str, Array]:
    """The rows of each dim that belong to an operator. A tie belongs to both of its areas."""
    belongs = partial(grid.belongs_to, area)
    has_node, has_from_side, has_member = map(
        belongs, (grid.node_area, grid.from_area, grid.member_area)
    )
    has_unit = has_node[grid.unit_node_index]
    return {
        "node": np.flatnonzero(has_node),
        "unit": np.flatnonzero(has_unit),
        "branch": np.flatnonzero(has_from_side | belongs(grid.to_area)),
        "kink": np.flatnonzero(np.append(has_unit, has_from_side)[grid.kink_owner_index]),
        "area": np.flatnonzero(grid.area_operator == area),
        "interface": np.unique(positions(grid.interface, grid.member_interface[has_member])),
        "member": np.flatnonzero(has_member),
        "subtotal": np.flatnonzero(belongs(grid.subtotal_area) | belongs(grid.subtotal_keeper)),
    }


def area_grid(grid: Grid, area: Any, rows: dict[str, Array] | None = None) -> Grid:
    """One area's own nodes, units, branches and tie ends, copied out of a prepared grid."""
    rows = rows or area_rows(grid, area)
    columns = {
        name: getattr(grid, name)[..., rows[dim]] for name, dim in DIM.items() if dim in rows
    }
    belongs = partial(grid.belongs_to, area)
    for name in ("flow_c0", "flow_c1", "flow_c2"):  # a DC link's cost falls on its from-end
        columns[name][~belongs(columns["from_area"])] = 0.0
    # An area's part of an interface, less its subtotal, is zero. The keeper adds the subtotals up.
    for name in ("interface_min_mw", "interface_max_mw"):
        columns[name][~belongs(grid.interface_keeper[rows["interface"]])] = 0.0
    columns["subtotal_sign"] = np.where(belongs(grid.subtotal_keeper[rows["subtotal"]]), 1.0, -1.0)
    if grid.is_secured:  # only the area of its star point knows all of a transformer's windings
        columns["outage"][
            (columns["outage"] != columns["plain_branch"]) & ~belongs(columns["from_area"])
        ] = ""
    extensions = tuple(extension for extension in grid.extensions if extension.area == area)
    shared_fields = {
        name: getattr(grid, name)
        for name in ("angle_scale", "reserve", "time", "is_secured", "is_updated", "has_prefixes")
    }
    shared_fields |= {"commitment": grid.commitment, "options": grid.options}
    shared_fields |= {"profiled": grid.profiled, "kept_periods": grid.kept_periods}
    return Grid.of(columns, extensions=extensions, periods=grid.periods, **shared_fields)


def side_by_side(areas: list[Grid]) -> Grid:
    """The areas as one grid in which nothing joins them. Area k's labels end in " k"."""

    def column(name: str) -> Array:
        parts = [getattr(area, name) for area in areas]
        if name in _SUFFIXED_LABELS:
            parts = [labels + f" {k}" for k, labels in enumerate(parts)]
        return np.concatenate(parts, axis=-1)

    modelled = (name for name, dim in DIM.items() if dim not in ("bus", "source"))
    first, columns = areas[0], {name: column(name) for name in modelled if name != "error_mw"}
    return Grid.of(columns, angle_scale=first.angle_scale, reserve=first.reserve, time=first.time)


def as_dataset(grid: Grid) -> xr.Dataset:
    """An area's grid as a user's market or constraints get it: a copy, with its ties by label."""
    periods, grid = grid.periods, along_time(without_prefix(grid, grid.operators[0]))
    ties = grid.select(branch=grid.is_tie)
    is_from_side = ties.from_index >= 0
    border = {
        "tie": ties.branch,
        "tie_node": np.where(is_from_side, ties.from_node, ties.to_node),
        "tie_export": np.where(is_from_side, ties.from_share, -ties.to_share),
        "tie_susceptance": ties.susceptance,
        "tie_shift_rad": ties.shift_rad,
        "tie_min_mw": ties.min_flow_mw,
        "tie_max_mw": ties.max_flow_mw,
    }
    names = having(SHOWN) + having(SHOWN_IF_LINKED) * periods.are_linked
    variables = {name: (DIM[name], getattr(grid, name)) for name in names}
    variables |= {name: ("tie", values) for name, values in border.items()}
    data = {
        name: (("time", dim)[-array.ndim :], array.copy())
        for name, (dim, array) in variables.items()
    }
    if periods.are_linked:
        data |= {
            name: (("time",), getattr(periods, name).copy()) for name in ("time", "duration_h")
        }
    return xr.Dataset(data, attrs={"angle_scale": grid.angle_scale, "reserve": grid.reserve})
