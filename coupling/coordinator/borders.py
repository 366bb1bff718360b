"""Finding the ties between separate nets, from each operator's halves of them.

The halves are in series: their reactances and phase shifts add up, their efficiencies multiply, and
in each direction the tighter limit applies. A susceptance of 0 marks a DC link, and an infinite one
a branch with no reactance. A tie is a DC link if either half is one. It takes its label and its
direction from one half, which is called the leading one.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coupling.coordinator.exchange import Exchange
from coupling.errors import Faults, listed
from coupling.labelled import Array, components, label_order, table_of, typical
from coupling.protocol.borders import (
    AskBorder,
    AskBorderNames,
    AskTaken,
    Border,
    Branch,
    Connect,
    Half,
    Label,
    Meet,
    SharedInterface,
    Subtotal,
    Tie,
    notes_on_lone_borders,
)
from coupling.protocol.boundary import Boundary, Ties

_SAME_VOLTAGE = 1e-3  # relatively


@dataclass(frozen=True)
class _Joined:
    """A tie with its two halves and their areas, the from-side first."""

    branch: Branch
    areas: tuple[int, int]
    halves: tuple[Half, Half]


@dataclass(frozen=True)
class Connection:
    """What the areas must agree on in one hour, once each has been told its whole ties."""

    boundary: Boundary
    ties: list[Branch]
    island: Array  # by tie: a number that is equal where AC branches join ties; -1 for a DC link
    notes: tuple[str, ...]
    keepers: dict[str, int]  # by shared interface: the area that keeps its limit


def connect(exchange: Exchange) -> Connection:
    """Find the ties, and tell each area its own."""
    partners, notes = _find_partners(exchange)
    borders = exchange.ask_all(AskBorder(_ambiguous_labels(exchange, partners)))
    areas, faults = exchange.areas, Faults()
    ties = _ties(borders, partners, areas, faults)
    subtotals = _subtotals(borders, areas, faults)
    faults.raise_if_any()
    susceptance = np.array([tie.branch.susceptance for tie in ties])
    scale = typical(susceptance, typical(np.array([border.susceptance for border in borders])))
    pieces = _Pieces(ties)
    requests = []
    for area, label in enumerate(areas):
        held = tuple(
            subtotal for subtotal in subtotals if label in (subtotal.area, subtotal.keeper)
        )
        requests.append(Connect(pieces.ties_of(area, areas), held, scale))
    exchange.ask(requests)
    holders = np.array([[areas.index(s.area), areas.index(s.keeper)] for s in subtotals], int)
    labels = np.array([subtotal.label for subtotal in subtotals], object)
    public = _public(ties, areas, scale)
    boundary = Boundary.on(public, labels, holders.reshape(-1, 2).T, np.ones(1))
    branches = [tie.branch for tie in ties]
    keepers = {subtotal.interface: areas.index(subtotal.keeper) for subtotal in subtotals}
    return Connection(boundary, branches, pieces.island_of_tie, notes, keepers)


def _find_partners(exchange: Exchange) -> tuple[dict[str, list[int]], tuple[str, ...]]:
    """Gives the two areas at each border bus that has two, and a note on any others."""
    holders, areas, faults = defaultdict[str, list[int]](list), exchange.areas, Faults()
    for area, names in enumerate(exchange.ask_all(AskBorderNames())):
        for name in names:
            holders[name].append(area)
    for name, its_areas in holders.items():
        if len(its_areas) > 2:
            problem = f"areas {listed(areas[k] for k in its_areas)} all have a branch to it"
            faults.add("border bus", [name], "", problem, "Give each tie a border bus of its own")
    partners = {name: its_areas for name, its_areas in holders.items() if len(its_areas) == 2}
    for k, area in enumerate(areas if len(areas) > 1 else ()):
        if not any(k in its_areas for its_areas in holders.values() if len(its_areas) > 1):
            names_of_area = listed(
                (name for name, its_areas in holders.items() if k in its_areas), 5
            )
            problem = f"no other net has any of its border buses ({names_of_area or 'it has none'})"
            remedy = "Name each border bus alike in both nets, in net.bus['border']"
            faults.add("area", [area], "", problem, remedy)
    faults.raise_if_any()
    alone = [
        f"{name} of area {areas[its_areas[0]]}"
        for name, its_areas in holders.items()
        if len(its_areas) == 1
    ]
    return partners, notes_on_lone_borders(alone)


def _ambiguous_labels(exchange: Exchange, partners: dict[str, list[int]]) -> tuple[Label, ...]:
    """Have the partners meet. Gives the labels at borders that stand for something else too."""
    meetings = [
        Meet(tuple(name for name, pair in partners.items() if area in pair))
        for area in range(len(exchange.areas))
    ]
    borders_of = defaultdict[Label, set[str]](set)
    for labels in exchange.ask(meetings):
        for label, border in labels:
            borders_of[label].add(border)
    taken = {label for labels in exchange.ask_all(AskTaken(tuple(borders_of))) for label in labels}
    return tuple(
        label for label, borders in borders_of.items() if len(borders) > 1 or label in taken
    )


def _ties(
    borders: list[Border], partners: dict[str, list[int]], areas: list[Any], faults: Faults
) -> list[_Joined]:
    halves = [{half.border: half for half in border.halves} for border in borders]
    ties = []
    for name, pair in partners.items():
        live = [area for area in pair if name in halves[area]]
        if len(live) == 1:
            idle_area = areas[sum(pair) - live[0]]
            problem = (
                f"its branch is in service in area {areas[live[0]]}, and not in area {idle_area}"
            )
            faults.add("border bus", [name], "in_service", problem, "Set both halves alike")
        elif live:
            first, second = sorted(
                pair, key=lambda area: _precedence(halves[area][name]), reverse=True
            )
            leading, other = halves[first][name], halves[second][name]
            ties.append(
                _Joined(_whole(leading.branch, other.branch), (first, second), (leading, other))
            )
            _check(ties[-1], areas, faults)
    return [ties[k] for k in label_order(np.array([tie.branch.label for tie in ties], object))]


def _precedence(half: Half) -> tuple[bool, ...]:
    """Which half leads. In order: one with a cost, a winding of a three-winding transformer, a DC
    link, a branch with a reactance, and one whose from-bus is inside its own area.
    """
    branch = half.branch
    is_winding, is_link = table_of(branch.label) == "trafo3w", branch.susceptance == 0
    return (
        half.has_cost,
        is_winding,
        is_link,
        math.isfinite(branch.susceptance),
        half.is_listed_outward,
    )


def _whole(leading: Branch, other: Branch) -> Branch:
    """The tie that two halves make. Each half's flow is positive towards the border bus."""
    onward = other.reversed()
    passed = leading.to_share / other.to_share  # MW in the onward half for each MW of the tie
    susceptances = [half.susceptance for half in (leading, other)]
    reactance = sum(1 / value for value in susceptances if value)
    circuits = [half.circuits for half in (leading, other) if math.isfinite(half.susceptance)]
    return replace(
        leading,
        susceptance=0.0 if 0 in susceptances else 1 / reactance if reactance else math.inf,
        shift_rad=leading.shift_rad + onward.shift_rad,
        min_flow_mw=max(leading.min_flow_mw, onward.min_flow_mw / passed),
        max_flow_mw=min(leading.max_flow_mw, onward.max_flow_mw / passed),
        min_rated_mw=max(leading.min_rated_mw, onward.min_rated_mw / passed),
        max_rated_mw=min(leading.max_rated_mw, onward.max_rated_mw / passed),
        min_angle_flow_mw=max(leading.min_angle_flow_mw, onward.min_angle_flow_mw / passed),
        max_angle_flow_mw=min(leading.max_angle_flow_mw, onward.max_angle_flow_mw / passed),
        given_emergency_mw=float(np.fmin(leading.given_emergency_mw, other.given_emergency_mw)),
        circuits=min(circuits, default=leading.circuits),
        to_share=onward.to_share * passed,
        is_lossy=max(leading.is_lossy, other.is_lossy),
    )


def _check(tie: _Joined, areas: list[Any], faults: Faults) -> None:
    (leading, other), (first, second) = tie.halves, (areas[k] for k in tie.areas)

    def fault(field: str, problem: str, remedy: str) -> None:
        faults.add("border bus", [leading.border], field, problem, remedy)

    if not math.isclose(leading.voltage_kv, other.voltage_kv, rel_tol=_SAME_VOLTAGE):
        of_first, of_second = (f"{half.voltage_kv:g} kV" for half in tie.halves)
        problem = f"it has {of_first} in area {first}, and {of_second} in area {second}"
        fault("vn_kv", problem, "Give it the same vn_kv in both nets")
    # Both ranges are of the power at the border bus, from the first area towards the second.
    ranges = [
        (half.min_flow_mw * share + 0.0, half.max_flow_mw * share + 0.0)
        for half, share in (
            (leading.branch, leading.branch.to_share),
            (other.branch.reversed(), other.branch.to_share),
        )
    ]
    both_have_room = all(low < high for low, high in ranges)
    only_touch = both_have_room and tie.branch.min_flow_mw == tie.branch.max_flow_mw
    if tie.branch.min_flow_mw > tie.branch.max_flow_mw or only_touch:
        of_first, of_second = (f"{low:g} to {high:g} MW" for low, high in ranges)
        problem = f"area {first} can send {of_first}, and area {second} can take {of_second}"
        fault("limits", problem, "Let one half export and the other import, within shared limits")
    remedy = "Give it in one net only, on a dcline whose from_bus is that area's own"
    if other.has_cost:
        fault("cost", "both nets give its DC link a cost", remedy)
    elif leading.has_cost and not leading.is_listed_outward:
        fault("cost", f"the dcline with a cost in area {first} starts at the border bus", remedy)


def _subtotals(borders: list[Border], areas: list[Any], faults: Faults) -> list[Subtotal]:
    """The area with most of an interface's branches keeps its limit. The others send subtotals."""
    parts = defaultdict[str, dict[Any, SharedInterface]](dict)
    for area, border in zip(areas, borders, strict=True):
        for part in border.interfaces:
            parts[part.border][area] = part
    subtotals = []
    for name, by_area in parts.items():
        keeper, kept = max(by_area.items(), key=lambda entry: entry[1].branches)
        table = table_of(kept.label)
        if len(by_area) == 1:
            problem = f"only area {keeper} has it, so the other areas' parts are missing"
            remedy = "List it in their nets, or clear its border"
            faults.add(table, [name], "border", problem, remedy)
        for area, part in by_area.items():
            if (part.min_mw, part.max_mw) != (kept.min_mw, kept.max_mw):
                limits = [
                    f"{p.min_mw:g} to {p.max_mw:g} MW in area {a}"
                    for a, p in ((keeper, kept), (area, part))
                ]
                problem = f"they are {' but '.join(limits)}"
                faults.add(table, [name], "limits", problem, "Make them equal")
            if area != keeper:
                subtotals.append(
                    Subtotal(name, f"{kept.label} in {area}", kept.label, area, keeper)
                )
    return [subtotals[k] for k in label_order(np.array([s.label for s in subtotals], object))]


class _Pieces:
    """The graph whose vertices are the areas' pieces, and whose edges are the AC ties.

    A piece is a part of one area that AC branches join. In each island one piece fixes the angles:
    one with a slack bus, if there is any.
    """

    def __init__(self, ties: list[_Joined]) -> None:
        self._ties = ties
        self._ends = _numbered(ties, "piece")  # (2, tie)
        self._count = self._ends.max(initial=-1) + 1
        self._is_ac = np.array([tie.branch.susceptance != 0 for tie in ties], bool)
        has_slack = np.zeros(self._count, bool)
        has_slack[self._ends.T] = np.reshape(
            [[h.has_slack for h in tie.halves] for tie in ties], (-1, 2)
        )
        island, order = self._joined_by(self._is_ac), np.argsort(~has_slack, kind="stable")
        self._references = order[np.unique(island[order], return_index=True)[1]]
        self.island_of_tie = np.where(self._is_ac, island[self._ends[0]], -1)

    def _joined_by(self, ties: Array) -> Array:
        return components(self._count, *self._ends[:, ties]) if self._count else np.zeros(0, int)

    def ties_of(self, area: int, labels: list[Any]) -> tuple[Tie, ...]:
        is_of_area = np.array([area in tie.areas for tie in self._ties], bool)
        outside, ties = self._joined_by(self._is_ac & ~is_of_area), []
        for k in np.flatnonzero(is_of_area):
            tie = self._ties[k]
            near, far = (0, 1) if tie.areas[0] == area else (1, 0)
            ties.append(
                Tie(
                    border=tie.halves[near].border,
                    branch=tie.branch,
                    is_from_side=near == 0,
                    neighbour=labels[tie.areas[far]],
                    far_end=tie.halves[far].end_point,
                    far_piece=int(outside[self._ends[far, k]]),
                    has_reference=bool(self._ends[near, k] in self._references),
                )
            )
        return tuple(ties)


def _numbered(ties: list[_Joined], field: str) -> Array:
    """(2, tie): the halves' `piece` or `end_point`, renumbered so that no two areas share one."""
    keys = [(tie.areas[end], getattr(tie.halves[end], field)) for end in (0, 1) for tie in ties]
    numbers = {key: number for number, key in enumerate(sorted(set(keys)))}
    return np.array([numbers[key] for key in keys], int).reshape(2, -1)


def _public(ties: list[_Joined], areas: list[Any], angle_scale: float) -> Ties:
    def column(name: str) -> Array:
        return np.array(
            [getattr(tie.branch, name) for tie in ties], object if name == "label" else float
        )

    return Ties(
        areas=np.array(areas, object),
        labels=column("label"),
        ends=np.array([tie.areas for tie in ties], int).reshape(-1, 2).T,
        susceptance=column("susceptance"),
        shift_rad=column("shift_rad"),
        shares=np.stack([column("from_share"), column("to_share")]),
        is_lossy=column("is_lossy") > 0,
        min_flow_mw=column("min_flow_mw"),
        max_flow_mw=column("max_flow_mw"),
        end_points=_numbered(ties, "end_point"),
        angle_scale=angle_scale,
    )
