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
from coupling.labelled import Array, area_key, components, is_of, name_key, positions

CAN_FAIL = ("line", "trafo", "trafo3w", "impedance")
_SPLITS, _IDLE = "it splits the grid", "it is out of service"


def with_contingencies(
    grid: Grid, contingencies: Any, monitored: Any, emergency_rating: float, faults: Faults
) -> Grid:
    """The grid of one period with its `outage` and `emergency_mw`, and the outages it skips."""
    if contingencies is None:
        is_idle = emergency_rating != 1 or not is_all(monitored)
        said = 'emergency_rating and monitored have no effect without contingencies, such as "all".'
        return replace(grid, notes=grid.notes + (said,) * is_idle)
    element = _elements(grid)
    asked = chosen_branches("contingencies", contingencies, grid, faults)
    is_watched = np.isin(element, chosen_branches("monitored", monitored, grid, faults))
    is_given = ~np.isnan(grid.given_emergency_mw)
    limit = np.where(is_given, grid.given_emergency_mw, emergency_rating * grid.max_rated_mw)
    if emergency_rating != 1 and (overruled := is_given & is_watched).any():
        faults.note(
            f"emergency_rating doesn't apply to {listed(grid.branch[overruled], 3)}, whose own "
            "max_loading_percent_nminus1 (or RATE_C) is used. Drop that column to use the setting."
        )
    is_lost = np.isin(element, asked) & _can_be_lost(grid, element)
    lost, live = set(element[is_lost]), set(element)
    skipped = {own: _SPLITS if own in live else _IDLE for own in asked if own not in lost}
    if skipped and not is_all(contingencies):
        reasons = listed((f"{label} as {why}" for label, why in skipped.items()), 3)
        faults.note(f"Of the contingencies, these are skipped: {reasons}.")
    return replace(
        grid,
        is_secured=True,
        outage=np.where(is_lost, element, ""),
        emergency_mw=np.where(is_watched, limit, np.inf),
        skipped=skipped,
        notes=tuple(dict.fromkeys([*grid.notes, *faults.notes])),
    )


def is_all(given: Any) -> bool:
    return isinstance(given, str) and given.strip().casefold() == "all"


def _elements(grid: Grid) -> Array:
    return np.array([element_of(label) for label in grid.branch], object)


def chosen_branches(setting: str, given: Any, grid: Grid, faults: Faults) -> list[str]:
    """The labels of the elements that a setting names, be they in service or not."""
    element = _elements(grid)
    can_be_named = is_of(element, *CAN_FAIL)
    known = list(dict.fromkeys(element[can_be_named]))
    if is_all(given):
        return known
    by_name: dict[str, set[str]] = {}
    for name, label in zip(grid.branch_name[can_be_named], element[can_be_named], strict=True):
        by_name.setdefault(name_key(name), set()).add(label)
    by_name.pop("", None)
    by_name |= {name_key(own): {own} for own in (*known, *grid.idle_branches)}
    words = _words(setting, given, faults)
    found = {word: by_name.get(name_key(word), set()) for word in words}
    faults.add(
        "branch",
        [word for word, labels in found.items() if not labels],
        setting,
        "no such line, transformer or impedance",
        "Give labels such as 'line:3' or 'trafo:0', or names from the net",
    )
    shared = [word for word, labels in found.items() if len(labels) > 1]
    faults.add("branch", shared, setting, "several have this name", "Use a label such as 'line:3'")
    return list(dict.fromkeys(min(labels) for labels in found.values() if labels))


def _words(setting: str, given: Any, faults: Faults) -> list[str]:
    """A mapping is pandapower's `nminus1_cases`: {"line": {"index": [...]}, ...}."""
    try:
        if not isinstance(given, Mapping):
            return [given] if isinstance(given, str) else [str(own) for own in given]
        return [f"{kind}:{area_key(k)}" for kind, own in given.items() for k in own["index"]]
    except (TypeError, KeyError, IndexError):
        remedy = "Give 'all', labels such as ['line:3'], or {'line': {'index': [3]}}"
        faults.add("setting", [setting], "", f"{shown(given)} names no branches", remedy)
        return []


def _can_be_lost(grid: Grid, element: Array) -> Array:
    """By branch: whether the grid stays whole without it, or without one of its circuits."""
    ac, ends = grid.susceptance != 0, _ends_with_the_outside(grid)
    graph = nx.MultiGraph(ends[:, ac].T.tolist())
    bridges = set(map(frozenset, nx.bridges(graph)))
    can = np.array([frozenset(pair) not in bridges for pair in ends.T.tolist()], bool)
    can |= grid.circuits > 1
    for transformer in set(element[element != grid.branch]):
        legs = element == transformer
        can[legs] = transformer in grid.node and _lost_windings(grid, ends, legs, transformer)
    return can


def _ends_with_the_outside(grid: Grid) -> Array:
    """(2, branch): positions of nodes. Beyond a separate net's own come the pieces outside it."""
    ends, labels = (
        np.stack([grid.from_index, grid.to_index]),
        np.stack([grid.from_node, grid.to_node]),
    )
    ends[ends < 0] = [len(grid.node) + grid.far_pieces[label] for label in labels[ends < 0]]
    return ends


def _lost_windings(grid: Grid, ends: Array, legs: Array, star: str) -> Array:
    """A transformer is out once all but one of its live windings are.

    It may cut off a part with nothing on it, such as an unused tertiary bus.
    """
    links, nodes = grid.susceptance == 0, max(len(grid.node), ends.max() + 1)
    part = components(nodes, *ends[:, ~links & ~legs])
    terminal = part[np.where(grid.from_node[legs] == star, ends[1, legs], ends[0, legs])]
    outside = np.arange(len(grid.node), nodes)
    used = [
        grid.unit_node_index,
        positions(grid.node, grid.source_node),
        ends[:, links].ravel(),
        outside,
    ]
    is_live = np.isin(terminal, part[np.concatenate(used)])
    return is_live & (np.cumsum(is_live) < is_live.sum()) & (len(set(terminal[is_live])) == 1)
