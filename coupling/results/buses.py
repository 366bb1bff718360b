"""A model's arrays by node as a result's arrays by bus, and back."""

from __future__ import annotations

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, positions


class Buses:
    """Buses that closed switches fuse share one node. A dead bus has no node, and the node at a
    transformer's star point has no bus.
    """

    def __init__(self, grid: Grid) -> None:
        #: (bus,): its node, or -1 if it is dead.
        self.node = positions(grid.node, grid.bus_node)
        #: (bus,): its node if it is the first of that node's buses, or else -1.
        self.first = positions(grid.node, [f"bus:{bus}" for bus in grid.bus])
        #: (star,): the nodes that are star points.
        self.stars = np.setdiff1d(np.arange(len(grid.node)), self.first)
        self._node_count = len(grid.node)

    def levels_by_bus(self, values: Array) -> Array:
        """(..., node) to (..., bus), for a price or an angle. A dead bus gets NaN."""
        return np.where(self.node >= 0, values[..., self.node], np.nan)

    def amounts_by_bus(self, values: Array) -> Array:
        """(..., node) to (..., bus), for an amount: the first of fused buses gets all of it."""
        return np.where(self.first >= 0, values[..., self.first], 0.0)

    def by_node(self, at_buses: Array, at_stars: Array | float = 0.0) -> Array:
        """(..., bus) and (..., star) to (..., node)."""
        values = np.empty((*at_buses.shape[:-1], self._node_count))
        values[..., self.first[self.first >= 0]] = at_buses[..., self.first >= 0]
        values[..., self.stars] = at_stars
        return values
