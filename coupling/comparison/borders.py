"""The borders between pairs of areas, and what their ties can carry together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array


@dataclass(frozen=True)
class Borders:
    """Each runs from the first of its areas to the second, in the order of the areas."""

    areas: Array  # (2, border): positions
    signs: Array  # (border, tie): 1 or -1 for its ties, and else 0
    min_mw: Array
    max_mw: Array


def borders_of(net: Grid) -> Borders:
    ends = net.area_index[net.tie_nodes]
    areas, border = np.unique(np.sort(ends, axis=0), axis=1, return_inverse=True)
    way = np.where(ends[0] < ends[1], 1.0, -1.0)
    is_on = border.ravel() == np.arange(areas.shape[1])[:, None]
    limits = np.sort(way * [net.min_flow_mw[net.is_tie], net.max_flow_mw[net.is_tie]], axis=0)
    least, most = (np.where(is_on, own, 0.0).sum(axis=1) for own in limits)
    return Borders(areas, is_on * way, least, most)
