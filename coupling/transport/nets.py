"""Separate nets in this process, connected by their operators and a coordinator."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from coupling.coordinator.borders import connect, find_partners
from coupling.coordinator.exchange import Exchange, Log
from coupling.errors import Faults, InputError, shown
from coupling.files.areas import ONE_SPELLING, alike_areas
from coupling.grid.areas import Areas, typed_labels
from coupling.grid.borders import border_buses
from coupling.grid.data import Grid
from coupling.grid.merge import merged
from coupling.grid.read import read_net
from coupling.labelled import area_key
from coupling.model.settings import are_separate
from coupling.operator.own_net import OwnNet
from coupling.protocol.boundary import Boundary
from coupling.protocol.messages import Reply, Request

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@dataclass(frozen=True)
class Connected:
    areas: list[Grid]
    boundary: Boundary  # of one hour


@dataclass(frozen=True)
class _OwnNets:
    """A `Transport`."""

    nets: list[OwnNet]

    def deliver(self, requests: Sequence[Request[Reply]]) -> list[Reply]:
        return [net.reply(request) for net, request in zip(self.nets, requests, strict=True)]


def connected(nets: Mapping[Any, pandapowerNet], log: Log | None = None) -> Connected:
    """Each area's grid, read from its own net, with the ties on which the operators agree."""
    by_area = _by_label(nets)
    operators = [OwnNet(area, net) for area, net in by_area.items()]
    exchange = Exchange(_OwnNets(operators), list(by_area), log)
    partners, notes = find_partners(exchange)
    shared = _labels_that_collide(operators)
    for operator in operators:
        operator.add_prefixes(shared)
    boundary = connect(exchange, partners)
    areas = [
        replace(net.grid, notes=(*notes, *(f"Area {area}: {note}" for note in net.grid.notes)))
        for area, net in zip(by_area, operators, strict=True)
    ]
    return Connected(areas, boundary)


def whole_grid(net: Any, areas: Areas, faults: Faults) -> Grid:
    """Of one net, or of separate ones together, for the benchmark and for analyses."""
    if not are_separate(net):
        return read_net(net, areas, faults)
    grid = merged(connected(net).areas)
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


def _by_label(nets: Mapping[Any, pandapowerNet]) -> dict[Any, pandapowerNet]:
    """In the order of the areas, whose labels are all whole numbers or all text."""
    from pandapower import pandapowerNet

    keys = np.array([area_key(area) for area in nets], object)
    if not len(keys) or "" in keys or len(set(keys)) < len(keys):
        raise InputError("Give separate nets as {area: net}, with a name of its own for each area.")
    if problem := alike_areas(keys):
        raise InputError(f"Of the separate nets, {problem}. {ONE_SPELLING}.")
    for area, net in nets.items():
        if not isinstance(net, pandapowerNet):
            raise InputError(
                f"The net of area {area} is {shown(net)}, and no pandapower net. For a name or a "
                "file, call coupling.load_network first."
            )
    labels = typed_labels(keys, np.ones(len(keys), bool)).tolist()
    return dict(sorted(zip(labels, nets.values(), strict=True), key=lambda entry: entry[0]))


def _labels_that_collide(operators: list[OwnNet]) -> dict[str, set[str]]:
    """By kind of element. This serves the merged result, and is no part of the protocol."""
    meanings = defaultdict[str, defaultdict[str, set[object]]](lambda: defaultdict(set))
    for operator in operators:
        for kind, owners in operator.label_owners().items():
            of_kind = meanings[kind]
            for label, owner in owners.items():
                of_kind[label].add(owner)
    return {
        kind: {label for label, owners in of_kind.items() if len(owners) > 1}
        for kind, of_kind in meanings.items()
    }
