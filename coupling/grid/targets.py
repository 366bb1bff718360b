"""Which elements of a grid a profile's name stands for, and what it sets of them."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from coupling.errors import Faults, listed
from coupling.files.headings import IN_MW, MAPPING
from coupling.grid.data import Grid
from coupling.labelled import Array, area_key, is_of, name_key, positions, table_of

SIZE, LEAST, ON = range(3)  # what a column can set
_RANKS = 4  # how specific a column can be: all of a kind, an area, a bus, or one element
_KINDS = ("load", "sgen", "gen", "storage", "ext_grid")
_ASPECT = re.compile(r"(?i)(.+?)[ _:]+(max|min|on|in_service)")
_ASPECTS = {"max": SIZE, "min": LEAST, "on": ON, "in_service": ON}


@dataclass(frozen=True)
class Match:
    """By (rank, aspect, element), with sources and then units: a column or -1, and its factor."""

    column: Array
    weight: Array

    def settings(self, values: Array) -> Array:
        """(rank, aspect, element): what a row of values sets, or NaN."""
        return self.weight * np.append(values, np.nan)[self.column]


def revised(earlier: Array, later: Array) -> Array:
    """Settings under a later forecast. A column that both have takes the earlier one's place, and
    so still yields to more specific ones. A new column overrides those too.
    """
    is_overridden = np.logical_or.accumulate(np.isnan(earlier) & ~np.isnan(later), axis=0)
    return np.where(np.isnan(later) & ~is_overridden, earlier, later)


def with_settings(g: Grid, by_rank: Array) -> Grid:
    """A unit's size is its limit, and a fixed gen's its output. One that is off costs nothing.

    The most specific setting wins.
    """
    settings = reduce(lambda wide, narrow: np.where(np.isnan(narrow), wide, narrow), by_rank)
    size, least = np.where(np.isnan(settings[:ON]), _base_mw(g), settings[:ON])
    is_on, units = settings[ON] != 0, slice(len(g.source), None)
    consumes, is_given = _consumes(g), ~np.isnan(settings[LEAST, units])
    is_fixed, most, least = (g.min_p_mw == g.max_p_mw) & ~is_given, size[units], least[units]
    low = np.where(consumes | is_fixed, most, np.minimum(least, most))
    high = np.where(consumes & ~is_fixed, np.maximum(least, most), most)
    return replace(
        g,
        source_mw=(size * is_on)[: len(g.source)],
        source_sigma_mw=g.source_sigma_mw * is_on[: len(g.source)],
        min_p_mw=np.where(is_on[units], low, 0.0),
        max_p_mw=np.where(is_on[units], high, 0.0),
        cost_c0=g.cost_c0 * is_on[units],
        is_on=is_on[units],
    )


def _consumes(g: Grid) -> Array:
    return is_of(g.unit, "load", "storage")


def _base_mw(g: Grid) -> Array:
    """(2, element): the size and the least power that the net gives, as demand or injection."""
    limits = np.array([g.max_p_mw, g.min_p_mw])
    return np.hstack([[g.source_mw] * 2, np.where(_consumes(g), limits[::-1], limits)])


def _key(name: str) -> str:
    return name_key(name.replace("_", " "))


class Targets:
    """A grid's sources and then units, and what a column may call them."""

    def __init__(self, g: Grid) -> None:
        self._labels, self._base = np.append(g.source, g.unit), _base_mw(g)
        self._folded_labels = np.array([name_key(v).replace(" ", "") for v in self._labels], object)
        self._kinds = np.array([table_of(label) for label in self._labels])
        node = positions(g.node, np.append(g.source_node, g.unit_node))
        self._areas = np.array([area_key(area) for area in g.node_area])[node]
        self._names = np.array([_key(name) for name in (*g.source_name, *g.unit_name)])
        self._buses = np.append(g.source_bus, g.unit_bus)
        bus_names = g.bus_name[positions(g.bus, self._buses)]
        self._bus_names = np.array([_key(name) for name in bus_names])
        self._is_unit = is_unit = np.arange(len(node)) >= len(g.source)
        # From a table's p_mw to a unit's injection, or to a source's demand.
        self._sign = np.where(is_unit == np.isin(self._kinds, ("load", "storage")), -1.0, 1.0)

    def matched(self, names: list[str]) -> Match:
        shape, faults = (_RANKS, 3, len(self._labels)), Faults()
        column, weight = np.full(shape, -1), np.zeros(shape)

        def fault(name: str, problem: str, remedy: str) -> None:
            faults.add("profile", [repr(name)], "", problem, remedy)

        unknown = []
        for k, name in enumerate(names):
            target = IN_MW.sub("", name)
            chosen, own_rank, aspect = self.meant(target)
            if not chosen.any():
                unknown.append(repr(name))
                continue
            if (own_rank == 4 and chosen.sum() > 1) or (
                own_rank == 3 and len(set(self._buses[chosen])) > 1
            ):
                labels = listed(self._labels[chosen], 5)
                fault(name, f"that name could mean any of {labels}", "Use those labels")
            if (column[own_rank - 1, aspect, chosen] >= 0).any():
                fault(name, "another column sets the same elements", "Keep one")
            sign = self._sign[chosen]
            share = np.ones(len(sign)) if aspect == ON else self._base[aspect, chosen]
            if target != name and aspect != ON:
                with np.errstate(divide="ignore", invalid="ignore"):
                    share = sign if chosen.sum() == 1 else share / (sign * share).sum()
            if not np.isfinite(share).all():
                fault(name, "its elements have no size to scale", "Give each a column in MW")
            column[own_rank - 1, aspect, chosen], weight[own_rank - 1, aspect, chosen] = k, share
        remedy = (
            "Name it 'load' or 'sgen', 'load@AREA', like 'load:3', or as an element is named; or "
            f"map it with {MAPPING}. The columns are {listed(map(repr, names), 30)}, and the areas "
            f"{listed(dict.fromkeys(self._areas))}"
        )
        faults.add("profile", unknown, "", "it matches no element in service", remedy)
        faults.raise_if_any()
        return Match(column, weight)

    def meant(self, target: str) -> tuple[Array, int, int]:
        """`_elements`, and the aspect of them that the end of the name asks for."""
        chosen, rank = self._elements(target)
        if chosen.any() or not (parts := _ASPECT.fullmatch(target)):
            return chosen, rank, SIZE
        (chosen, rank), aspect = self._elements(parts[1]), _ASPECTS[parts[2].casefold()]
        return chosen & (self._is_unit | (aspect != LEAST)), rank, aspect

    def _elements(self, target: str) -> tuple[Array, int]:
        """The elements that a name stands for, and how specific it is: all, area, bus or one."""
        kinds, folded = self._kinds, name_key(target)
        kind, at, place = (part.strip() for part in target.partition("@"))
        kind, place = (
            (kind.casefold(), place) if at and target not in self._areas else ("load", target)
        )
        in_area = self._areas == place
        if not in_area.any():
            in_area = np.array([name_key(area) == name_key(place) for area in self._areas])
        own_kind, _, own_name = folded.partition(":")
        readings = (
            (self._folded_labels == folded.replace(" ", ""), 4),
            ((kinds == folded) & (folded in ("load", "sgen") and target not in self._areas), 1),
            ((kinds == kind) & in_area, 2),
            ((self._names == _key(target)) & bool(folded), 4),
            ((kinds == own_kind) & (self._names == _key(own_name)) & bool(own_name), 4),
            ((kinds == kind) & (self._bus_names == _key(place)) & bool(place), 3),
        )
        usable = ((chosen & np.isin(kinds, _KINDS), rank) for chosen, rank in readings)
        return next((own for own in usable if own[0].any()), (kinds == "", 0))
