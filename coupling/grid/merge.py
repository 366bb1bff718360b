"""The grids of separate nets as one: for a merged result, and for the benchmark."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coupling.grid.arrays import DIM
from coupling.grid.data import Grid
from coupling.grid.labels import sorted_rows
from coupling.labelled import Array, positions


def merged(areas: Sequence[Grid]) -> Grid:
    """One period's grid from those of the connected areas, with each tie and interface once."""
    combined, first = catalogue(areas, DIM), areas[0]
    holder = {
        dim: np.concatenate([part.area.repeat(len(getattr(part, dim))) for part in areas])
        for dim in ("branch", "interface")
    }
    is_from_side = combined.from_area == holder["branch"]
    to_sides = combined.select(branch=~is_from_side)
    grid = combined.select(
        branch=is_from_side,
        interface=combined.interface_keeper == holder["interface"],
        subtotal=combined.subtotal_sign > 0,
    )
    ties = positions(grid.branch, to_sides.branch)
    grid.to_node[ties], grid.to_bus[ties] = to_sides.to_node, to_sides.to_bus
    grid = grid.select(**sorted_rows(grid))
    shared_fields = ("angle_scale", "reserve", "is_secured", "is_updated", "has_prefixes")
    return replace(
        grid,
        **{name: getattr(first, name) for name in shared_fields},
        commitment=first.commitment,
        options=first.options,
        profiled=frozenset[str]().union(*(area.profiled for area in areas)),
        name=" + ".join(dict.fromkeys(area.name for area in areas if area.name)),
        island=grid.pieces,
        subtotal_sign=np.nan * grid.subtotal_sign,
        notes=tuple(dict.fromkeys(note for area in areas for note in area.notes)),
        skipped=_skipped(areas, grid),
    )


def catalogue(areas: Sequence[Grid], columns: Iterable[str]) -> Grid:
    """Only these columns of the areas, one after another, to look up what a user's words mean."""
    joined: dict[str, Any] = {
        name: _stacked([getattr(grid, name) for grid in areas]) for name in columns
    }
    idle = dict.fromkeys(label for area in areas for label in area.idle_branches)
    return Grid.of(joined, idle_branches=tuple(idle))


def _stacked(parts: list[Array]) -> Array:
    """Along the last axis. Tables of errors with fewer rows than others are filled out with NaN."""
    if any(part.ndim > 1 for part in parts):
        rows = max(len(part) for part in parts)
        parts = [
            np.pad(part, [(0, rows - len(part)), (0, 0)], constant_values=np.nan) for part in parts
        ]
    return np.concatenate([part for part in parts if part.shape[-1]] or parts, axis=-1)


def _skipped(areas: Sequence[Grid], whole: Grid) -> dict[str, str]:
    """The outages that no area keeps. A transformer's neighbour skips one that its owner keeps."""
    skipped = (entry for area in areas for entry in area.skipped.items())
    return {label: reason for label, reason in skipped if label not in whole.outage.tolist()}
