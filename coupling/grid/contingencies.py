"""Which outages a market must withstand, and what each branch may then carry."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from coupling.errors import Faults, listed, shown
from coupling.grid.data import Grid
from coupling.grid.labels import element_of
from coupling.labelled import Array, area_key, components, is_of, name_key, or_else, positions
from coupling.tolerances import NEGLIGIBLE

CAN_FAIL = ("line", "trafo", "trafo3w", "impedance")
_SPLITS_GRID, _OUT_OF_SERVICE = "it splits the grid", "it is out of service"


def with_contingencies(
    grid: Grid, contingencies: Any, monitored: Any, emergency_rating: float, faults: Faults
) -> Grid:
    """The grid of one period with its `outage` and `emergency_mw`, and the outages it skips."""
    if contingencies is None:
        has_unused_settings = emergency_rating != 1 or not is_all(monitored)
        note = 'emergency_rating and monitored have no effect without contingencies, such as "all".'
        return replace(grid, notes=(*grid.notes, note) if has_unused_settings else grid.notes)
    element = _elements(grid)
    requested = chosen_branches("contingencies", contingencies, grid, faults)
    is_monitored = np.isin(element, chosen_branches("monitored", monitored, grid, faults))
    has_emergency_limit = ~np.isnan(grid.given_emergency_mw)
    limit = np.where(
        has_emergency_limit, grid.given_emergency_mw, emergency_rating * grid.max_rated_mw
    )
    factor = np.full(len(limit), float(emergency_rating))
    rating_mw = np.where(np.isfinite(grid.max_rated_mw), grid.max_rated_mw, np.nan)
    np.divide(limit, rating_mw, out=factor, where=has_emergency_limit)
    if emergency_rating != 1 and (overruled := has_emergency_limit & is_monitored).any():
        faults.note(
            f"emergency_rating doesn't apply to {listed(grid.branch[overruled], 3)}, whose own "
            "max_loading_percent_nminus1 (or RATE_C) is used. Drop that column to use the setting."
        )
    is_lost = np.isin(element, requested) & _can_be_lost(grid, element)
    lost, in_service = set(element[is_lost]), set(element)
    skipped = {
        label: _SPLITS_GRID if label in in_service else _OUT_OF_SERVICE
        for label in requested
        if label not in lost
    }
    if skipped and not is_all(contingencies):
        reasons = listed((f"{label} as {reason}" for label, reason in skipped.items()), 3)
        faults.note(f"Of the contingencies, these are skipped: {reasons}.")
    return replace(
        grid,
        is_secured=True,
        outage=np.where(is_lost, element, ""),
        emergency_mw=np.where(is_monitored, limit, np.inf),
        emergency_factor=np.where(is_monitored & (grid.susceptance != 0), factor, np.nan),
        skipped=skipped,
        notes=tuple(dict.fromkeys([*grid.notes, *faults.notes])),
    )


def emergency_limits_mw(grid: Grid, rating_mw: Array) -> Array:
    """The limits after an outage under other ratings. None is quite 0, as loadings divide by it."""
    limit_mw = grid.emergency_factor * np.maximum(rating_mw, NEGLIGIBLE)
    return np.where(
        rating_mw == grid.max_rated_mw, grid.emergency_mw, or_else(limit_mw, grid.emergency_mw)
    )


def is_all(selection: Any) -> bool:
    return isinstance(selection, str) and selection.strip().casefold() == "all"


def _elements(grid: Grid) -> Array:
    return np.array([element_of(label) for label in grid.branch], object)


def chosen_branches(setting: str, selection: Any, grid: Grid, faults: Faults) -> list[str]:
    """The labels of the elements that a setting names, be they in service or not."""
    element = _elements(grid)
    can_be_named = is_of(element, *CAN_FAIL)
    nameable = list(dict.fromkeys(element[can_be_named]))
    if is_all(selection):
        return nameable
    by_name: dict[str, set[str]] = {}
    for name, label in zip(grid.branch_name[can_be_named], element[can_be_named], strict=True):
        by_name.setdefault(name_key(name), set()).add(label)
    by_name.pop("", None)
    by_name |= {name_key(label): {label} for label in (*nameable, *grid.idle_branches)}
    words = _requested_names(setting, selection, faults)
    candidates = {word: by_name.get(name_key(word), set()) for word in words}
    faults.add(
        "branch",
        [word for word, labels in candidates.items() if not labels],
        setting,
        "no such line, transformer or impedance",
        "Give labels such as 'line:3' or 'trafo:0', or names from the net",
    )
    ambiguous = [word for word, labels in candidates.items() if len(labels) > 1]
    faults.add(
        "branch", ambiguous, setting, "several have this name", "Use a label such as 'line:3'"
    )
    return list(dict.fromkeys(min(labels) for labels in candidates.values() if labels))


def _requested_names(setting: str, selection: Any, faults: Faults) -> list[str]:
    """A mapping is pandapower's `nminus1_cases`: {"line": {"index": [...]}, ...}."""
    try:
        if not isinstance(selection, Mapping):
            return [selection] if isinstance(selection, str) else [str(name) for name in selection]
        return [
            f"{table}:{area_key(index)}"
            for table, cases in selection.items()
            for index in cases["index"]
        ]
    except (TypeError, KeyError, IndexError):
        remedy = "Give 'all', labels such as ['line:3'], or {'line': {'index': [3]}}"
        faults.add("setting", [setting], "", f"{shown(selection)} names no branches", remedy)
        return []


def _can_be_lost(grid: Grid, element: Array) -> Array:
    """By branch: whether the grid stays whole without it, or without one of its circuits."""
    is_ac, ends = grid.susceptance != 0, _ends_with_the_outside(grid)
    graph = nx.MultiGraph(ends[:, is_ac].T.tolist())
    bridges = set(map(frozenset, nx.bridges(graph)))
    can_be_lost = np.array([frozenset(pair) not in bridges for pair in ends.T.tolist()], bool)
    can_be_lost |= grid.circuits > 1
    for transformer in set(element[element != grid.branch]):
        legs = element == transformer
        can_be_lost[legs] = transformer in grid.node and _lost_windings(
            grid, ends, legs, transformer
        )
    return can_be_lost


def _ends_with_the_outside(grid: Grid) -> Array:
    """(2, branch): the positions of the nodes at each branch's ends.

    A separate net's ties end at pieces outside it, which are numbered on from its own nodes.
    """
    ends = np.stack([grid.from_index, grid.to_index])
    labels = np.stack([grid.from_node, grid.to_node])
    ends[ends < 0] = [len(grid.node) + grid.far_pieces[label] for label in labels[ends < 0]]
    return ends


def _lost_windings(grid: Grid, ends: Array, legs: Array, star: str) -> Array:
    """By leg of a three-winding transformer: whether its outage takes that leg out.

    The transformer is out once all but one of its live windings are. It may cut off a part with
    nothing on it, such as an unused tertiary bus. If it would split the grid, no leg is lost.
    """
    is_dc, node_count = grid.susceptance == 0, max(len(grid.node), ends.max() + 1)
    component = components(node_count, *ends[:, ~is_dc & ~legs])
    leg_component = component[np.where(grid.from_node[legs] == star, ends[1, legs], ends[0, legs])]
    outside = np.arange(len(grid.node), node_count)
    nodes_in_use = [
        grid.unit_node_index,
        positions(grid.node, grid.source_node),
        ends[:, is_dc].ravel(),
        outside,
    ]
    is_live = np.isin(leg_component, component[np.concatenate(nodes_in_use)])
    stays_whole = len(set(leg_component[is_live])) == 1
    return is_live & (np.cumsum(is_live) < is_live.sum()) & stays_whole
