"""Profiles of load and renewable power, matched to the elements of a grid."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coupling.errors import Faults, InputError, listed
from coupling.files.profiles import read_profile_table
from coupling.files.times import TimeOptions, read_times
from coupling.grid.data import Grid
from coupling.labelled import Array, area_key, positions

_LARGEST_FACTOR = 10.0  # beyond it, the values are surely MW or percent
_IN_MW = re.compile(r"[ _:]*[(\[]?(?:p_)?mw[)\]]?$", re.IGNORECASE)


@dataclass(frozen=True)
class Profiles:
    """Element k (sources, then units) is set to `weight[k] * values[row, column[k]]` MW."""

    time: Array
    timezone: str
    hours_per_row: float
    names: list[str]
    values: Array
    column: Array  # -1 for an element without a profile
    weight: Array

    def part(self, start: int, rows: int) -> Profiles:
        return replace(
            self, time=self.time[start : start + rows], values=self.values[start : start + rows]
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


def read_profiles(
    source: pd.DataFrame | str | os.PathLike[str],
    grid: Grid,
    options: TimeOptions,
    encoding: str | None,
) -> Profiles:
    cells, names, values, complain = read_profile_table(source, encoding)
    if not names or not cells:
        raise InputError("The profiles are empty. Give rows of times, and a column such as 'load'.")
    column, weight = _matched(grid, names)
    for k, name in enumerate(names):
        is_factor = not _IN_MW.search(name)
        if (odd := ~np.isfinite(values[:, k])).any():
            raise complain(odd.argmax(), f"{name!r} has no number. Fill it in")
        if is_factor and (odd := (values[:, k] < 0) | (values[:, k] > _LARGEST_FACTOR)).any():
            raise complain(
                odd.argmax(),
                f"{name!r} is {values[odd.argmax(), k]:g}, which is no factor from 0 to "
                f"{_LARGEST_FACTOR:g}. Divide percentages by 100, or name the column '{name} MW'",
            )
    times = read_times(cells, options, complain)
    return Profiles(
        times.values,
        times.timezone,
        times.hours_per_row,
        names,
        values[times.order],
        column,
        weight,
    )


def _matched(g: Grid, names: list[str]) -> tuple[Array, Array]:
    """Each element's column and weight. The most specific column wins."""
    labels, base = np.append(g.source, g.unit), _base_mw(g)
    kinds = np.array([label.partition(":")[0] for label in labels])
    areas = np.array([area_key(a) for a in g.node_area])[
        positions(g.node, np.append(g.source_node, g.unit_node))
    ]
    is_unit = np.arange(len(labels)) >= len(g.source)
    # From a table's p_mw to a unit's injection, or to a source's demand.
    sign = np.where(is_unit == np.isin(kinds, ("load", "storage")), -1.0, 1.0)
    column, weight, rank = np.full(len(labels), -1), np.zeros(len(labels)), np.zeros(len(labels))
    faults = Faults()
    for k, name in enumerate(names):
        target = _IN_MW.sub("", name)
        chosen, own_rank = _elements(target, labels, kinds, areas)
        chosen &= np.isin(kinds, ("load", "sgen", "gen", "storage", "ext_grid"))
        if not chosen.any():
            remedy = (
                "Name it 'load' or 'sgen', 'load@AREA' or 'sgen@AREA', or like 'load:3'; the areas "
                f"are {listed(dict.fromkeys(areas))}"
            )
            faults.add("profile", [repr(name)], "", "it matches no element in service", remedy)
            continue
        if (rank[chosen] == own_rank).any():
            faults.add(
                "profile", [repr(name)], "", "another column sets the same elements", "Keep one"
            )
        share = base[chosen]
        if target != name:
            total = (sign[chosen] * share).sum()
            with np.errstate(divide="ignore", invalid="ignore"):
                share = sign[chosen] if chosen.sum() == 1 else share / total
        if not np.isfinite(share).all():
            faults.add(
                "profile",
                [repr(name)],
                "",
                "its elements have no size to scale",
                "Give each element a column in MW",
            )
        wins = rank[chosen] < own_rank
        at = np.flatnonzero(chosen)[wins]
        column[at], weight[at], rank[at] = k, share[wins], own_rank
    faults.raise_if_any()
    return column, weight


def _elements(target: str, labels: Array, kinds: Array, areas: Array) -> tuple[Array, int]:
    """The elements that a column's name stands for, and how specific it is."""
    folded = target.casefold()
    kind, at, area = (part.strip() for part in target.partition("@"))
    if (own := np.array([label == folded.replace(" ", "") for label in labels])).any():
        return own, 3
    if folded in ("load", "sgen") and target not in areas:
        return kinds == folded, 1
    kind, area = (kind.casefold(), area) if at and target not in areas else ("load", target)
    in_area = areas == area
    if not in_area.any() and len({a for a in areas if a.casefold() == area.casefold()}) == 1:
        in_area = np.char.lower(areas) == area.lower()
    return (kinds == kind) & in_area, 2
