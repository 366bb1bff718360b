"""Profiles of load and renewable power, matched to the elements of a grid."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coupling.errors import Faults, listed
from coupling.files.profiles import IN_MW, MAPPING, Source, read_profile_table
from coupling.files.reading import Reading
from coupling.grid.data import Grid
from coupling.labelled import Array, area_key, name_key, positions

_LARGEST_FACTOR = 10.0  # beyond it, the values are surely MW or percent
_KINDS = ("load", "sgen", "gen", "storage", "ext_grid")


@dataclass(frozen=True)
class Profiles:
    """Element k (sources, then units) is set to `weight[k] * values[row, column[k]]` MW."""

    time: Array
    duration_h: Array
    timezone: str
    local_timezone: str
    names: list[str]
    values: Array
    column: Array  # -1 for an element without a profile
    weight: Array
    notes: tuple[str, ...]

    def part(self, start: int, rows: int) -> Profiles:
        own = slice(start, start + rows)
        return replace(
            self, time=self.time[own], duration_h=self.duration_h[own], values=self.values[own]
        )

    def applied(self, g: Grid, row: int) -> Grid:
        """The grid at one row. A unit's profile is its size; a fixed gen's is its output."""
        mw = np.where(self.column >= 0, self.weight * self.values[row, self.column], _base_mw(g))
        demand, size = np.split(mw, [len(g.source)])
        consumes, fixed = _consumes(g), g.min_p_mw == g.max_p_mw
        low = np.where(consumes | fixed, size, np.minimum(g.min_p_mw, size))
        high = np.where(consumes & ~fixed, np.maximum(g.max_p_mw, size), size)
        return replace(g, source_mw=demand, min_p_mw=low, max_p_mw=high)


def _consumes(g: Grid) -> Array:
    return np.array([label.startswith(("load:", "storage:")) for label in g.unit], dtype=bool)


def _base_mw(g: Grid) -> Array:
    return np.append(g.source_mw, np.where(_consumes(g), g.min_p_mw, g.max_p_mw))


def read_profiles(source: Source, grid: Grid, options: Reading) -> Profiles:
    faults, targets = Faults(), _Targets(grid)
    table = read_profile_table(source, options, faults)
    column, weight = targets.matched(table.names)
    for name, values in zip(table.names, table.values.T, strict=True):
        if not IN_MW.search(name) and (odd := (values < 0) | (values > _LARGEST_FACTOR)).any():
            raise table.complain(
                odd.argmax(),
                f"{name!r} is {values[odd.argmax()]:g}, which is no factor from 0 to "
                f"{_LARGEST_FACTOR:g}. Name the column '{name} MW' or '{name} %', or pass "
                f"columns={{{name!r}: 'MW'}} (--column '{name}=MW')",
            )
    if unused := [
        name for name in table.left_out if targets.elements(IN_MW.sub("", name))[0].any()
    ]:
        faults.note(
            f"The column {listed(map(repr, unused))} is not in columns=, so it is not used."
        )
    times = table.times
    zones = times.timezone, times.local_timezone
    return Profiles(
        times.values,
        times.duration_h,
        *zones,
        table.names,
        table.values,
        column,
        weight,
        tuple(faults.notes),
    )


def _key(name: str) -> str:
    return name_key(name.replace("_", " "))


class _Targets:
    """A grid's sources and then units, and what a column may call them."""

    def __init__(self, g: Grid) -> None:
        self._labels, self._base = np.append(g.source, g.unit), _base_mw(g)
        self._kinds = np.array([label.partition(":")[0] for label in self._labels])
        node = positions(g.node, np.append(g.source_node, g.unit_node))
        self._areas = np.array([area_key(area) for area in g.node_area])[node]
        self._names = np.array([_key(name) for name in (*g.source_name, *g.unit_name)])
        self._buses = np.append(g.source_bus, g.unit_bus)
        bus_names = g.bus_name[positions(g.bus, self._buses)]
        self._bus_names = np.array([_key(name) for name in bus_names])
        is_unit = np.arange(len(node)) >= len(g.source)
        # From a table's p_mw to a unit's injection, or to a source's demand.
        self._sign = np.where(is_unit == np.isin(self._kinds, ("load", "storage")), -1.0, 1.0)

    def matched(self, names: list[str]) -> tuple[Array, Array]:
        """Each element's column and weight. The most specific column wins."""
        count, faults = len(self._labels), Faults()
        column, weight, rank = np.full(count, -1), np.zeros(count), np.zeros(count)

        def fault(name: str, problem: str, remedy: str) -> None:
            faults.add("profile", [repr(name)], "", problem, remedy)

        unknown = []
        for k, name in enumerate(names):
            target = IN_MW.sub("", name)
            chosen, own_rank = self.elements(target)
            if not chosen.any():
                unknown.append(repr(name))
                continue
            if (own_rank == 4 and chosen.sum() > 1) or (
                own_rank == 3 and len(set(self._buses[chosen])) > 1
            ):
                labels = listed(self._labels[chosen], 5)
                fault(name, f"that name could mean any of {labels}", "Use those labels")
            if (rank[chosen] == own_rank).any():
                fault(name, "another column sets the same elements", "Keep one")
            share, sign = self._base[chosen], self._sign[chosen]
            if target != name:
                with np.errstate(divide="ignore", invalid="ignore"):
                    share = sign if chosen.sum() == 1 else share / (sign * share).sum()
            if not np.isfinite(share).all():
                fault(name, "its elements have no size to scale", "Give each a column in MW")
            wins = rank[chosen] < own_rank
            at = np.flatnonzero(chosen)[wins]
            column[at], weight[at], rank[at] = k, share[wins], own_rank
        remedy = (
            "Name it 'load' or 'sgen', 'load@AREA', like 'load:3', or as an element is named; or "
            f"map it with {MAPPING}. The columns are {listed(map(repr, names), 30)}, and the areas "
            f"{listed(dict.fromkeys(self._areas))}"
        )
        faults.add("profile", unknown, "", "it matches no element in service", remedy)
        faults.raise_if_any()
        return column, weight

    def elements(self, target: str) -> tuple[Array, int]:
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
            (self._labels == folded.replace(" ", ""), 4),
            ((kinds == folded) & (folded in ("load", "sgen") and target not in self._areas), 1),
            ((kinds == kind) & in_area, 2),
            ((self._names == _key(target)) & bool(folded), 4),
            ((kinds == own_kind) & (self._names == _key(own_name)) & bool(own_name), 4),
            ((kinds == kind) & (self._bus_names == _key(place)) & bool(place), 3),
        )
        usable = ((chosen & np.isin(kinds, _KINDS), rank) for chosen, rank in readings)
        return next((own for own in usable if own[0].any()), (kinds == "", 0))
