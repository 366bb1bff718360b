"""Labels of elements, such as "gen:3". Where separate nets share one, it is "A/gen:3"."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, area_key, label_order, table_of

#: The kinds of element within which labels must differ, and the columns that hold such labels.
_NAMESPACES = {
    "bus": ("bus", "unit_bus", "source_bus", "from_bus", "to_bus"),
    "injection": ("unit", "source"),
    "branch": ("branch", "plain_branch"),
    "interface": ("interface", "member_interface"),
}
_NODE_COLUMNS = ("node", "bus_node", "unit_node", "source_node", "from_node", "to_node")
_SORTED_DIMS = ("bus", "node", "unit", "source", "branch", "interface", "subtotal")


def prefix_of(area: Any) -> str:
    return area_key(area).replace(":", " ") + "/"


def element_of(branch: str) -> str:
    """A branch's label, or for a winding its transformer's."""
    return branch[:-3] if table_of(branch) == "trafo3w" and branch[-3:-2] == ":" else branch


def labels_in_use(grid: Grid) -> dict[str, set[str]]:
    """The grid's labels, by the kind of element within which they must differ."""
    return {
        "bus": set(map(str, grid.bus)),
        "injection": {*grid.unit, *grid.source},
        "branch": {*map(element_of, grid.branch), *grid.idle_branches},
        "interface": set(grid.interface),
    }


def colliding(in_use: Sequence[Mapping[str, Collection[str]]]) -> dict[str, set[str]]:
    """By kind: the labels that several nets have, given each net's by kind."""
    counts = {kind: Counter(label for net in in_use for label in net[kind]) for kind in _NAMESPACES}
    return {
        kind: {label for label in of_kind if of_kind[label] > 1} for kind, of_kind in counts.items()
    }


def with_prefixes(grid: Grid, prefix: str, shared: Mapping[str, Collection[str]]) -> Grid:
    """The grid with a prefix on each label that is `shared` with another net, by kind."""

    def renamed(kind: str, label: Any) -> str:
        return prefix + str(label) if element_of(str(label)) in shared[kind] else str(label)

    def renamed_node(label: str) -> str:
        is_bus = label.startswith("bus:")
        return "bus:" + renamed("bus", label[4:]) if is_bus else renamed("branch", label)

    def renamed_owner(label: str) -> str:
        return renamed("injection" if label in units else "branch", label)

    units = set(grid.unit)

    columns: dict[str, Any] = {
        name: _mapped(renamed_node, getattr(grid, name)) for name in _NODE_COLUMNS
    }
    for kind, names in _NAMESPACES.items():
        for name in names if shared[kind] else ():
            columns[name] = np.array([renamed(kind, old) for old in getattr(grid, name)], object)
    return replace(
        grid,
        **columns,
        kink_owner=_mapped(renamed_owner, grid.kink_owner),
        member_branch=_mapped(renamed_owner, grid.member_branch),
        idle_branches=tuple(renamed("branch", label) for label in grid.idle_branches),
    )


def without_prefix(grid: Grid, area: Any) -> Grid:
    """The grid with an area's own elements labelled as in its own net."""
    if not grid.has_prefixes:
        return grid
    pattern = re.compile(rf"^((?:unserved:)?(?:bus:)?){re.escape(prefix_of(area))}")
    names = (
        *_NODE_COLUMNS,
        *("kink_owner", "member_branch"),
        *(name for kind in _NAMESPACES.values() for name in kind),
    )
    text_columns = (name for name in names if getattr(grid, name).dtype == object)
    columns: dict[str, Any] = {
        name: _mapped(lambda label: pattern.sub(r"\1", label), getattr(grid, name))
        for name in text_columns
    }
    return replace(grid, **columns)


def named_abroad(grid: Grid, labels: Array) -> Array:
    """Labels of branches or outages as other areas get them, so that none can be taken for theirs.

    The labels of ties differ from all others already, and so do those that have a prefix.
    """
    if not (prefix := grid.prefix_abroad):
        return labels
    inner = {*map(element_of, grid.plain_branch)} - {
        *map(element_of, grid.plain_branch[grid.is_tie])
    }

    def named(label: str) -> str:
        is_plain = element_of(label) in inner and without_area(label) == label
        return prefix + label if is_plain else label

    return _mapped(named, labels.ravel()).reshape(labels.shape)


def without_area(label: str) -> str:
    """A label of any area, without its prefix."""
    table, colon, index = label.partition(":")
    return table.rpartition("/")[2] + colon + index


def _mapped(function: Callable[[str], str], labels: Array) -> Array:
    return np.array([function(label) for label in labels], object)


def sorted_rows(grid: Grid) -> dict[str, Array]:
    """By dim: the order in which every area, and their merged grid, has its elements."""
    return {dim: label_order(getattr(grid, dim)) for dim in _SORTED_DIMS}
