"""Generation shift keys: at which nodes a change of an area's export is taken to arise."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from coupling.errors import Faults
from coupling.grid.data import Grid
from coupling.labelled import Array, area_key, incidence, positions, total_by

KINDS = ("capacity", "flat", "load")


def shift_keys(net: Grid, gsk: Any) -> Array:
    """(node, area), with each column adding up to 1.

    An area for which a key gives nothing takes the next: its dispatchable plants, then wind and
    sun too, then its load, then all its nodes. Of several AC islands it keeps the weightiest.
    """
    is_plant = np.array([own.startswith(("gen:", "sgen:", "ext_grid:")) for own in net.unit])
    is_plant &= net.max_p_mw > net.min_p_mw.clip(0)
    size = np.ones(len(net.unit)) if _is(gsk, "flat") else net.max_p_mw.clip(0, 1e9)
    of_units = (is_plant & ~net.follows_weather, is_plant)
    weights = [total_by(net.unit_node_index, size * own, len(net.node)) for own in of_units]
    weights += [net.demand_mw.clip(0), np.ones(len(net.node))]
    if _is(gsk, "load") or not isinstance(gsk, str):
        weights.insert(0, weights[2] if isinstance(gsk, str) else _given(net, gsk))
    keys = np.zeros((len(net.node), len(net.area)))
    for area, own in enumerate(incidence(net.area_index, len(net.area)).toarray()):
        weight = next(each * own for each in weights if each @ own > 0)
        weight *= net.island == np.bincount(net.island, weight).argmax()
        keys[:, area] = weight / weight.sum()
    return keys


def _is(gsk: Any, kind: str) -> bool:
    return isinstance(gsk, str) and gsk == kind


def _given(net: Grid, gsk: Any) -> Array:
    """By node, from weights by bus or by unit."""
    labels = np.array([area_key(label) for label, _ in gsk.items()], object)
    values, faults = [own for _, own in gsk.items()], Faults()
    known = [*map(area_key, net.bus), *net.unit]
    nodes = np.concatenate([positions(net.node, net.bus_node), net.unit_node_index, [-1]])
    node = nodes[positions(known, labels)]
    remedy = "Use an index of net.bus, or a label such as 'gen:3'"
    faults.add("key", labels[node < 0], "gsk", "no such bus or unit in service", remedy)
    is_odd = [not (isinstance(own, Real) and 0 <= float(own) < np.inf) for own in values]
    faults.add("key", labels[is_odd], "gsk", "not a weight", "Give a number from 0 up")
    faults.raise_if_any()
    return total_by(node, np.array(values, float), len(net.node))
