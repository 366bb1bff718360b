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

    An area takes the first of the candidate weights that gives it any. If it has several AC
    islands, only the one with the most weight counts.
    """
    candidates = _candidate_weights(net, gsk)
    keys = np.zeros((len(net.node), len(net.area)))
    for area, in_area in enumerate(incidence(net.area_index, len(net.area)).toarray()):
        weight = next(by_node * in_area for by_node in candidates if by_node @ in_area > 0)
        weight *= net.island == np.bincount(net.island, weight).argmax()
        keys[:, area] = weight / weight.sum()
    return keys


def _candidate_weights(net: Grid, gsk: Any) -> list[Array]:
    """By node: the chosen key, then dispatchable plants, all plants, the load, and all nodes."""
    kind = gsk if isinstance(gsk, str) else None
    is_plant = np.array([unit.startswith(("gen:", "sgen:", "ext_grid:")) for unit in net.unit])
    is_plant &= net.max_p_mw > net.min_p_mw.clip(0)
    size = np.ones(len(net.unit)) if kind == "flat" else net.max_p_mw.clip(0, 1e9)
    plants = [
        total_by(net.unit_node_index, size * is_counted, len(net.node))
        for is_counted in (is_plant & ~net.follows_weather, is_plant)
    ]
    load = net.demand_mw.clip(0)
    fallbacks = [*plants, load, np.ones(len(net.node))]
    if kind is None:
        return [_user_weights(net, gsk), *fallbacks]
    return [load, *fallbacks] if kind == "load" else fallbacks


def _user_weights(net: Grid, gsk: Any) -> Array:
    """By node, from weights by bus or by unit."""
    labels = np.array([area_key(label) for label, _ in gsk.items()], object)
    weights, faults = [weight for _, weight in gsk.items()], Faults()
    known_labels = [*map(area_key, net.bus), *net.unit]
    nodes = np.concatenate([positions(net.node, net.bus_node), net.unit_node_index, [-1]])
    node = nodes[positions(known_labels, labels)]
    remedy = "Use an index of net.bus, or a label such as 'gen:3'"
    faults.add("key", labels[node < 0], "gsk", "no such bus or unit in service", remedy)
    is_invalid = [
        not (isinstance(weight, Real) and 0 <= float(weight) < np.inf) for weight in weights
    ]
    faults.add("key", labels[is_invalid], "gsk", "not a weight", "Give a number from 0 up")
    faults.raise_if_any()
    return total_by(node, np.array(weights, float), len(net.node))
