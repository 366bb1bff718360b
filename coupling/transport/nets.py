"""Separate nets in this process, connected by their operators and a coordinator."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from coupling.coordinator.borders import connect
from coupling.coordinator.exchange import Channel, Exchange
from coupling.errors import Faults, InputError, shown
from coupling.files.areas import ONE_SPELLING, alike_areas
from coupling.grid.areas import Areas, typed_labels
from coupling.grid.borders import border_buses
from coupling.grid.data import Grid
from coupling.grid.labels import colliding
from coupling.grid.merge import merged
from coupling.grid.read import read_net
from coupling.labelled import area_key
from coupling.model.settings import are_separate
from coupling.operator.own_net import OwnNet
from coupling.protocol.messages import Reply, Request

if TYPE_CHECKING:
    from pandapower import pandapowerNet


class OwnNets:
    """A `Transport` for the messages by which these nets find their ties."""

    def __init__(self, nets: Mapping[Any, pandapowerNet]) -> None:
        self.areas, self.nets = list(nets), [OwnNet(area, net) for area, net in nets.items()]

    def deliver(self, requests: Sequence[Request[Reply]]) -> list[Reply]:
        return [net.reply(request) for net, request in zip(self.nets, requests, strict=True)]

    def grids(self) -> list[Grid]:
        """Once they are connected: the areas' grids, with labels that differ from net to net.

        That serves a merged result, and is no part of the protocol.
        """
        shared = colliding([net.inner_labels for net in self.nets])
        for net in self.nets:
            net.add_prefixes(shared)
        return [
            replace(net.grid, notes=tuple(f"Area {area}: {note}" for note in net.grid.notes))
            for area, net in zip(self.areas, self.nets, strict=True)
        ]


def whole_grid(net: Any, areas: Areas, faults: Faults) -> Grid:
    """Of one net, or of separate ones together, for the benchmark and for analyses."""
    if not are_separate(net):
        return read_net(net, areas, faults)
    nets = OwnNets(by_label(net))
    notes = connect(Exchange(Channel(nets, nets.areas), "border")).notes
    grid = merged(nets.grids())
    grid = replace(grid, notes=(*notes, *grid.notes))
    faults.notes += grid.notes
    return grid


def are_neighbours(nets: Iterable[Any]) -> bool:
    """Whether some border bus is in just two of the nets, and those have different areas."""
    from pandapower import pandapowerNet

    areas_at = defaultdict[str, list[frozenset[Any]]](list)
    for net in nets:
        if isinstance(net, pandapowerNet) and "area" in net.bus:
            its_areas = frozenset(net.bus["area"].dropna())
            for name in border_buses(net, Faults()):
                areas_at[name].append(its_areas)
    return any(len(areas) == len(set(areas)) == 2 for areas in areas_at.values())


def by_label(nets: Mapping[Any, pandapowerNet]) -> dict[Any, pandapowerNet]:
    """In the order of the areas, whose labels are all whole numbers or all text."""
    from pandapower import pandapowerNet

    keys = [area_key(area) for area in nets]
    if not keys or "" in keys or len(set(keys)) < len(keys):
        raise InputError("Give separate nets as {area: net}, with a name of its own for each area.")
    if problem := alike_areas(keys):
        raise InputError(f"Of the separate nets, {problem}. {ONE_SPELLING}.")
    for area, net in nets.items():
        if not isinstance(net, pandapowerNet):
            raise InputError(
                f"The net of area {area} is {shown(net)}, and no pandapower net. For a name or a "
                "file, call coupling.load_network first."
            )
    return dict(
        sorted(zip(area_labels(keys), nets.values(), strict=True), key=lambda pair: pair[0])
    )


def area_labels(keys: Sequence[str]) -> list[Any]:
    """Whole numbers if all of these are, and else text."""
    return typed_labels(np.array(keys, object), np.ones(len(keys), bool)).tolist()
