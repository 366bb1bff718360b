"""Which elements of a grid a profile's name stands for, and which of their aspects it sets.

`aspects.py` says what those are. A column's *rank* says how specific its name is. Where two columns
set the same thing, the higher rank wins.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from coupling.errors import Faults, listed
from coupling.files.headings import IN_MW, MAPPING
from coupling.grid.aspects import Aspect, base_values, spans
from coupling.grid.data import Grid
from coupling.labelled import Array, area_key, name_key, or_else, plain_name, positions, table_of

_WHOLE_KIND, _AREA, _BUS, ELEMENT = _RANKS = range(4)
_INJECTIONS = ("load", "sgen", "gen", "storage", "ext_grid")
_ASPECTS = {aspect.name.lower(): aspect for aspect in Aspect} | {"in_service": Aspect.ON}
_ASPECT = re.compile(f"(?i)(.+?)[ _:]+({'|'.join(_ASPECTS).replace('_', '[ _]')})")
_IN_MW_OR_FACTORS = (Aspect.MAX, Aspect.MIN, Aspect.SIGMA, Aspect.INFLOW)


class Target(NamedTuple):
    """What one name stands for."""

    elements: Array  # their positions
    rank: int
    aspect: Aspect


@dataclass(frozen=True)
class Match:
    """By (rank, aspect, element): the table's column that sets it or -1, and its factor."""

    column: Array
    weight: Array

    @property
    def is_set(self) -> Array:
        """(aspect, element)"""
        return self.column.max(axis=0) >= 0

    def settings(self, values: Array) -> Array:
        """(rank, aspect, element): what a row of values sets, or NaN."""
        return self.weight * np.append(values, np.nan)[self.column]


def revised(earlier: Array, later: Array) -> Array:
    """The settings, by (rank, aspect, element), once a later forecast has revised the earlier.

    A column that both have takes the earlier one's place, and so still yields to more specific
    ones. A new column overrides those too.
    """
    is_overridden = np.logical_or.accumulate(np.isnan(earlier) & ~np.isnan(later), axis=0)
    return np.where(np.isnan(later) & ~is_overridden, earlier, later)


def most_specific(by_rank: Array) -> Array:
    """(aspect, element), from settings by (rank, aspect, element)."""
    return reduce(lambda wide, narrow: or_else(narrow, wide), by_rank)


def _key(name: str) -> str:
    return name_key(name.replace("_", " "))


class Targets:
    """A grid's elements, and what a column may call them."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._base = grid, base_values(grid)
        self._labels = np.concatenate([grid.source, grid.unit, grid.branch])
        self._kinds = kinds = np.array([table_of(label) for label in self._labels])
        _, is_unit, self._is_branch = masks = np.zeros((3, len(kinds)), bool)
        for mask, span in zip(masks, spans(grid), strict=True):
            mask[span] = True
        self._is_injection = np.isin(kinds, _INJECTIONS)
        # From a table's p_mw to a unit's injection, to a source's demand, or to a flow.
        self._sign = np.where(is_unit == np.isin(kinds, ("load", "storage")), -1.0, 1.0)
        self._sign[self._is_branch] = grid.flow_direction
        self._has_aspect = self._aspects_of_elements(is_unit)
        self._by_label: dict[str, list[int]] = {}
        for k in np.flatnonzero(self._is_injection | self._is_branch).tolist():
            self._by_label.setdefault(name_key(self._labels[k]).replace(" ", ""), []).append(k)
        self._targets: dict[str, Target] = {}

    def _aspects_of_elements(self, is_unit: Array) -> Array:
        """(aspect, element): whether a column can set it."""
        kinds, is_branch = self._kinds, self._is_branch
        has_aspect = np.tile(is_unit, (len(Aspect), 1))
        has_aspect[Aspect.MAX], has_aspect[Aspect.ON] = True, ~is_branch
        has_aspect[[Aspect.MIN, Aspect.COST]] |= is_branch & (kinds == "dcline")
        is_paid_here = positions(self._grid.node, self._grid.from_node) >= 0
        has_aspect[Aspect.COST, is_branch] &= is_paid_here
        has_aspect[Aspect.SIGMA] = ~is_branch & (~is_unit | np.isin(kinds, ("gen", "sgen")))
        of_stores = [Aspect.DISCHARGE_COST, Aspect.INFLOW, Aspect.MIN_SOC, Aspect.MAX_SOC]
        has_aspect[of_stores] &= kinds == "storage"
        return has_aspect

    def matched(self, names: list[str]) -> Match:
        """What each of these columns sets. One that fits nothing, or is ambiguous, is an error."""
        shape, faults = (len(_RANKS), len(Aspect), len(self._labels)), Faults()
        column, weight = np.full(shape, -1, np.int32), np.zeros(shape)
        unknown = []
        for k, name in enumerate(names):
            elements, rank, aspect = target = self.target_of(name)
            if not len(elements):
                unknown.append(repr(name))
                continue
            in_mw = bool(IN_MW.search(name))
            factors = self._weights(target, in_mw)
            problems = [*self._problems(target, in_mw)]
            if (column[rank, aspect, elements] >= 0).any():
                problems.append(("another column sets the same elements", "Keep one"))
            if not np.isfinite(factors).all() or (aspect == Aspect.INFLOW and not factors.any()):
                problems.append(("its elements have no size to scale", "Give each a column in MW"))
            for problem, remedy in problems:
                faults.add("profile", [repr(name)], "", problem, remedy)
            column[rank, aspect, elements], weight[rank, aspect, elements] = k, factors
        if unknown:
            remedy = (
                "Name it 'load' or 'sgen', 'load@AREA', like 'load:3', or as an element is named; "
                f"or map it with {MAPPING}. The columns are {listed(map(repr, names), 30)}, and "
                f"the areas {listed(dict.fromkeys(self._areas[~self._is_branch]))}"
            )
            faults.add("profile", unknown, "", "it matches no element in service", remedy)
        faults.raise_if_any()
        return Match(column, weight)

    def target_of(self, column_name: str) -> Target:
        """A name may end in an aspect, as in "gen:3 min", and then in MW."""
        if column_name not in self._targets:
            self._targets[column_name] = self._target_of(IN_MW.sub("", column_name))
        return self._targets[column_name]

    def has_ac_branch(self, target: Target) -> bool:
        elements = target.elements
        return bool((self._is_branch[elements] & (self._kinds[elements] != "dcline")).any())

    def _target_of(self, name: str) -> Target:
        elements, rank = self._elements(name)
        if len(elements) or not (parts := _ASPECT.fullmatch(name)):
            return Target(elements, rank, Aspect.MAX)
        (elements, rank), aspect = self._elements(parts[1]), _ASPECTS[plain_name(parts[2])]
        return Target(elements[self._has_aspect[aspect, elements]], rank, aspect)

    def _problems(self, target: Target, in_mw: bool) -> Iterator[tuple[str, str]]:
        """What is wrong with a column that has this target, each with its remedy."""
        elements, rank, aspect = target
        is_one_of_several = rank == ELEMENT and len(elements) > 1
        if is_one_of_several or (rank == _BUS and len(set(self._buses[elements])) > 1):
            labels = listed(self._labels[elements], 5)
            yield f"that name could mean any of {labels}", "Use those labels"
        if in_mw and aspect not in (*_IN_MW_OR_FACTORS, Aspect.ON):
            yield f"a column of {aspect.name.lower()} is not in MW", "Drop the unit from its name"
        if in_mw and len(elements) > 1 and self._is_branch[elements].any():
            yield "MW can't be shared out among branches", "Give factors, or a column for each"
        if aspect == Aspect.DISCHARGE_COST:
            units = elements - len(self._grid.source)
            if np.isnan(self._grid.discharge_cost[units]).any():
                yield "the net gives its store no discharge_cost", "Give one there too, such as 0"

    def _weights(self, target: Target, in_mw: bool) -> Array:
        """What a value of 1 gives each element. MW are shared out in proportion to the net's."""
        base, sign = self._base[target.aspect, target.elements], self._sign[target.elements]
        if not in_mw or target.aspect not in _IN_MW_OR_FACTORS:
            return base
        sign = sign if target.aspect in (Aspect.MAX, Aspect.MIN) else np.abs(sign)
        with np.errstate(divide="ignore", invalid="ignore"):
            return sign if len(sign) == 1 else base / (sign * base).sum()

    def _elements(self, name: str) -> tuple[Array, int]:
        """The elements that a name stands for, and its rank, by the first reading that fits.

        Every reading is tried on the injections before any is on the branches.
        """
        if labelled := self._by_label.get(name_key(name).replace(" ", "")):  # "load:3"
            return np.array(labelled), ELEMENT
        readings = self._readings(name)
        for among in (self._is_injection, self._is_branch):
            for fits, rank in readings:
                if (fits & among).any():
                    return np.flatnonzero(fits & among), rank
        return np.zeros(0, int), _WHOLE_KIND

    def _readings(self, name: str) -> list[tuple[Array, int]]:
        kinds, folded = self._kinds, name_key(name)
        is_area = bool(name) and name in self._areas
        kind, at_sign, place = (part.strip() for part in name.partition("@"))
        kind, place = (kind.casefold(), place) if at_sign and not is_area else ("load", name)
        in_area = self._areas == place
        if not in_area.any():
            in_area = self._folded_areas == name_key(place)
        table, _, element_name = folded.partition(":")
        has_element_name = (self._names == _key(element_name)) & bool(element_name)
        at_bus = (self._bus_names == _key(place)) & bool(place)
        is_whole_kind = folded in ("load", "sgen", "line", "trafo", "dcline") and not is_area
        return [
            ((kinds == folded) & is_whole_kind, _WHOLE_KIND),
            ((kinds == kind) & in_area & bool(place), _AREA),  # "sgen@A", or "A" for its loads
            ((self._names == _key(name)) & bool(folded), ELEMENT),  # "Mill"
            ((kinds == table) & has_element_name, ELEMENT),  # "load:Mill"
            ((kinds == kind) & at_bus, _BUS),  # "sgen@Harbour", or "Harbour" for its loads
        ]

    def _and_blank_branches(self, of_injections: list[str]) -> Array:
        return np.array(of_injections + [""] * len(self._grid.branch))

    @cached_property
    def _areas(self) -> Array:
        grid = self._grid
        node = positions(grid.node, np.append(grid.source_node, grid.unit_node))
        return self._and_blank_branches([area_key(area) for area in grid.node_area[node]])

    @cached_property
    def _folded_areas(self) -> Array:
        return np.array([name_key(area) for area in self._areas])

    @cached_property
    def _names(self) -> Array:
        grid = self._grid
        return np.array([*map(_key, (*grid.source_name, *grid.unit_name, *grid.branch_name))])

    @cached_property
    def _buses(self) -> Array:
        return np.append(self._grid.source_bus, self._grid.unit_bus)

    @cached_property
    def _bus_names(self) -> Array:
        names = self._grid.bus_name[positions(self._grid.bus, self._buses)]
        return self._and_blank_branches([_key(name) for name in names])
