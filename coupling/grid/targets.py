"""Which elements of a grid a profile's name stands for, and what it sets of them.

A column sets one *aspect* of its elements: their size, their least power, whether they are on, or
their `sigma_mw`. Its *rank* says how specific its name is. Where two columns set the same thing,
the higher rank wins. The *elements* are the grid's sources and then its units.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from coupling.errors import Faults, listed
from coupling.files.headings import IN_MW, MAPPING
from coupling.grid.data import Grid
from coupling.labelled import Array, area_key, is_of, name_key, positions, table_of
from coupling.tolerances import NEGLIGIBLE

SIZE, LEAST, ON, SIGMA = _ALL_ASPECTS = range(4)
_WHOLE_KIND, _AREA, _BUS, _ELEMENT = _RANKS = range(4)
_KINDS = ("load", "sgen", "gen", "storage", "ext_grid")
_ASPECT = re.compile(r"(?i)(.+?)[ _:]+(max|min|on|in_service|sigma)")
_ASPECTS = {"max": SIZE, "min": LEAST, "on": ON, "in_service": ON, "sigma": SIGMA}


class Target(NamedTuple):
    """What one name stands for."""

    elements: Array  # by element: whether the name covers it
    rank: int
    aspect: int


@dataclass(frozen=True)
class Match:
    """By (rank, aspect, element): the table's column that sets it or -1, and its factor."""

    column: Array
    weight: Array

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


def with_settings(grid: Grid, by_rank: Array) -> Grid:
    """The grid with the most specific of the settings, which are by (rank, aspect, element).

    A unit's size is its limit, and a fixed gen's its output. A unit that is off costs nothing.
    A committable one is off if its size is below its minimum, which any other lowers.
    """
    settings = reduce(lambda wide, narrow: np.where(np.isnan(narrow), wide, narrow), by_rank)
    size, least = np.where(np.isnan(settings[:ON]), _base_mw(grid), settings[:ON])
    is_on = settings[ON] != 0
    sources, units = slice(len(grid.source)), slice(len(grid.source), None)
    unit_size, unit_least, consumes = size[units], least[units], _consumes(grid)
    is_fixed = (grid.min_p_mw == grid.max_p_mw) & np.isnan(settings[LEAST, units])
    low = np.where(consumes | is_fixed, unit_size, np.minimum(unit_least, unit_size))
    high = np.where(consumes & ~is_fixed, np.maximum(unit_least, unit_size), unit_size)
    is_too_small = (unit_size <= 0) | ((unit_size < unit_least * (1 - NEGLIGIBLE)) & ~is_fixed)
    is_on[units] &= ~((grid.committable > 0) & is_too_small)
    stated = np.append(grid.source_sigma_mw, grid.unit_sigma_mw)
    sigma = np.where(np.isnan(settings[SIGMA]), stated, settings[SIGMA])
    return replace(
        grid,
        source_mw=(size * is_on)[sources],
        source_sigma_mw=(sigma * is_on)[sources],
        unit_sigma_mw=sigma[units],
        min_p_mw=np.where(is_on[units], low, 0.0),
        max_p_mw=np.where(is_on[units], high, 0.0),
        cost_c0=grid.cost_c0 * is_on[units],
        is_on=is_on[units],
    )


def _consumes(grid: Grid) -> Array:
    return is_of(grid.unit, "load", "storage")


def _base_mw(grid: Grid) -> Array:
    """(2, element): the size and the least power that the net gives, as demand or injection."""
    limits = np.array([grid.max_p_mw, grid.min_p_mw])
    return np.hstack([[grid.source_mw] * 2, np.where(_consumes(grid), limits[::-1], limits)])


def _key(name: str) -> str:
    return name_key(name.replace("_", " "))


class Targets:
    """A grid's sources and then units, and what a column may call them."""

    def __init__(self, grid: Grid) -> None:
        self._labels, self._base = np.append(grid.source, grid.unit), _base_mw(grid)
        self._folded_labels = np.array(
            [name_key(label).replace(" ", "") for label in self._labels], object
        )
        self._kinds = np.array([table_of(label) for label in self._labels])
        node = positions(grid.node, np.append(grid.source_node, grid.unit_node))
        self._areas = np.array([area_key(area) for area in grid.node_area])[node]
        self._names = np.array([_key(name) for name in (*grid.source_name, *grid.unit_name)])
        self._buses = np.append(grid.source_bus, grid.unit_bus)
        bus_names = grid.bus_name[positions(grid.bus, self._buses)]
        self._bus_names = np.array([_key(name) for name in bus_names])
        self._is_unit = is_unit = np.arange(len(node)) >= len(grid.source)
        # From a table's p_mw to a unit's injection, or to a source's demand.
        self._sign = np.where(is_unit == np.isin(self._kinds, ("load", "storage")), -1.0, 1.0)

    def matched(self, names: list[str]) -> Match:
        """What each of these columns sets. One that fits nothing, or is ambiguous, is an error."""
        shape, faults = (len(_RANKS), len(_ALL_ASPECTS), len(self._labels)), Faults()
        column, weight = np.full(shape, -1), np.zeros(shape)

        def fault(name: str, problem: str, remedy: str) -> None:
            faults.add("profile", [repr(name)], "", problem, remedy)

        unknown = []
        for k, name in enumerate(names):
            elements, rank, aspect = target = self.target_of(name)
            if not elements.any():
                unknown.append(repr(name))
                continue
            if self._is_ambiguous(target):
                labels = listed(self._labels[elements], 5)
                fault(name, f"that name could mean any of {labels}", "Use those labels")
            if (column[rank, aspect, elements] >= 0).any():
                fault(name, "another column sets the same elements", "Keep one")
            factors = self._weights(target, in_mw=bool(IN_MW.search(name)))
            if not np.isfinite(factors).all():
                fault(name, "its elements have no size to scale", "Give each a column in MW")
            column[rank, aspect, elements], weight[rank, aspect, elements] = k, factors
        remedy = (
            "Name it 'load' or 'sgen', 'load@AREA', like 'load:3', or as an element is named; or "
            f"map it with {MAPPING}. The columns are {listed(map(repr, names), 30)}, and the areas "
            f"{listed(dict.fromkeys(self._areas))}"
        )
        faults.add("profile", unknown, "", "it matches no element in service", remedy)
        faults.raise_if_any()
        return Match(column, weight)

    def target_of(self, column_name: str) -> Target:
        """A name may end in an aspect, as in "gen:3 min", and then in MW."""
        name = IN_MW.sub("", column_name)
        elements, rank = self._elements(name)
        if elements.any() or not (parts := _ASPECT.fullmatch(name)):
            return Target(elements, rank, SIZE)
        (elements, rank), aspect = self._elements(parts[1]), _ASPECTS[parts[2].casefold()]
        can_err = ~self._is_unit | np.isin(self._kinds, ("gen", "sgen"))
        has_aspect = self._is_unit if aspect == LEAST else can_err if aspect == SIGMA else True
        return Target(elements & has_aspect, rank, aspect)

    def _is_ambiguous(self, target: Target) -> bool:
        """Whether the name of one element, or of one bus, fits several."""
        if target.rank == _ELEMENT:
            return bool(target.elements.sum() > 1)
        return target.rank == _BUS and len(set(self._buses[target.elements])) > 1

    def _weights(self, target: Target, in_mw: bool) -> Array:
        """What a value of 1 gives each element. MW are shared out in proportion to the net's."""
        sign = self._sign[target.elements]
        if target.aspect == ON:
            return np.ones(len(sign))
        if target.aspect == SIGMA:
            sign, base_mw = np.abs(sign), np.abs(self._base[SIZE, target.elements])
        else:
            base_mw = self._base[target.aspect, target.elements]
        if not in_mw:
            return base_mw
        with np.errstate(divide="ignore", invalid="ignore"):
            return sign if len(sign) == 1 else base_mw / (sign * base_mw).sum()

    def _elements(self, name: str) -> tuple[Array, int]:
        """The elements that a name stands for, and its rank, by the first reading that fits."""
        kinds, folded = self._kinds, name_key(name)
        is_area = name in self._areas
        kind, at_sign, place = (part.strip() for part in name.partition("@"))
        kind, place = (kind.casefold(), place) if at_sign and not is_area else ("load", name)
        in_area = self._areas == place
        if not in_area.any():
            in_area = np.array([name_key(area) == name_key(place) for area in self._areas])
        table, _, element_name = folded.partition(":")
        has_element_name = (self._names == _key(element_name)) & bool(element_name)
        at_bus = (self._bus_names == _key(place)) & bool(place)
        readings = (
            (self._folded_labels == folded.replace(" ", ""), _ELEMENT),  # "load:3"
            ((kinds == folded) & (folded in ("load", "sgen") and not is_area), _WHOLE_KIND),
            ((kinds == kind) & in_area, _AREA),  # "sgen@A", or "A" for its loads
            ((self._names == _key(name)) & bool(folded), _ELEMENT),  # "Mill"
            ((kinds == table) & has_element_name, _ELEMENT),  # "load:Mill"
            ((kinds == kind) & at_bus, _BUS),  # "sgen@Harbour", or "Harbour" for its loads
        )
        for fits, rank in readings:
            if (elements := fits & np.isin(kinds, _KINDS)).any():
                return elements, rank
        return kinds == "", _WHOLE_KIND
