"""The borders between pairs of areas, and what their ties can carry together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array


@dataclass(frozen=True)
class Borders:
    """A border is all the ties between two areas. It runs from the earlier area to the later."""

    areas: Array  # (2, border): positions among the areas
    signs: Array  # (border, tie): 1 if the tie runs the border's way, -1 if against it, else 0

    def limits_mw(self, grid: Grid) -> Array:
        """(lower or upper, period, border): the sum of its ties' limits."""
        limits = np.array([grid.min_flow_mw, grid.max_flow_mw])[:, grid.is_tie]
        by_tie = limits.reshape(2, grid.period_count, 1, -1)
        its_way = np.where(self.signs < 0, -by_tie[::-1], by_tie)
        return np.where(self.signs != 0, its_way, 0.0).sum(axis=-1)


def borders_of(net: Grid) -> Borders:
    tie_areas = net.area_index[net.tie_nodes]  # (2, tie)
    areas, border_of_tie = np.unique(np.sort(tie_areas, axis=0), axis=1, return_inverse=True)
    sign = np.where(tie_areas[0] < tie_areas[1], 1.0, -1.0)
    is_on_border = border_of_tie.ravel() == np.arange(areas.shape[1])[:, None]
    return Borders(areas, is_on_border * sign)
