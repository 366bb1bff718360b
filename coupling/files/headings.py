"""What each column of a table stands for, and its numbers in MW or as factors."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coupling.errors import InputError, listed
from coupling.files.sheets import matches
from coupling.labelled import Array, name_key

IN_MW = re.compile(r"[ _:]*[(\[]?(?:p_)?mw[)\]]?$", re.IGNORECASE)
MAPPING = "columns={'HEADING': 'load@AREA MW'} (--column 'HEADING=load@AREA MW')"
_MW_IN = {"mw": 1.0, "kw": 1e-3, "gw": 1e3}
_UNIT = re.compile(r"(?:^|[ _:]+|\s*[(\[])(?:p_)?([kmg]wh?|%|relative)[)\]]?$", re.IGNORECASE)
_UNIT_WITHIN = re.compile(r"[(\[]([kmg]wh?|%)[)\]]", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column that is used, and the target that it sets, such as "load@A MWh"."""

    heading: str
    target: str
    key: str  # what picked it: a key of `columns`, or its heading

    @property
    def unit(self) -> str:
        match = _UNIT.search(self.target)
        return match[1].casefold() if match and match.start() else ""

    @property
    def name(self) -> str:
        """The target once it is in our units: it ends in MW, or has factors."""
        if self.unit in ("", "mw"):
            return self.target
        return _UNIT.sub("", self.target) + ("" if self.unit in ("%", "relative") else " MW")


def quoted(headings: Iterable[str]) -> str:
    return listed((repr(heading) for heading in headings if heading), 30)


def used_columns(
    headings: list[str], pairs: Sequence[tuple[Any, str]], text_headings: list[str]
) -> list[Column]:
    """`pairs` are the keys and targets of `columns`, and `text_headings` have no numbers."""
    if not pairs:
        return [Column(heading, heading, heading) for heading in headings]
    columns: list[Column] = []
    for key, target in sorted(pairs, key=lambda pair: pair[0] == "*"):
        matched = matches(key, headings)
        if key == "*":
            taken = {column.heading for column in columns}
            matched = [heading for heading in matched if heading not in taken]
        elif len(matched) != 1:
            what = "several columns" if matched else "no column with numbers"
            raise InputError(
                f"columns names {key!r}, which matches {what}. Use one of "
                f"{quoted(matched or [*headings, *text_headings])}."
            )
        columns += [
            Column(heading, _with_unit(heading, target), heading if key == "*" else str(key))
            for heading in matched
        ]
    return columns


def _with_unit(heading: str, target: str) -> str:
    """A target with no unit takes the heading's. A unit alone makes the heading the target."""
    if unit := _UNIT.search(target):
        return target if unit.start() else f"{_UNIT.sub('', heading)} {unit[1]}"
    return f"{target} {_unit_of(heading)}".strip()


def _unit_of(heading: str) -> str:
    match = _UNIT_WITHIN.search(heading) or _UNIT.search(heading)
    return match[1] if match else ""


def in_our_units(
    columns: Sequence[Column],
    values: Array,
    duration_h: Array,
    earlier_scales: Mapping[str, float] | None,
) -> tuple[Array, dict[str, float]]:
    """The values, by (row, column), in MW or as factors, and the scales that were used.

    A scale is the number that stands for a factor of 1, by the column's name. A later table keeps
    the `earlier_scales`. For the profiles themselves those are None.
    """
    converted, scales = [], dict(earlier_scales or {})
    for column, numbers in zip(columns, values.T, strict=True):
        unit, name = column.unit, name_key(column.name)
        if unit == "%":
            if 0 < np.nanmax(np.abs(numbers), initial=0) <= 2 and f"{name} %" not in scales:
                raise InputError(
                    f"{column.heading!r} is in percent, yet nowhere above 2. If it holds factors, "
                    "drop the %."
                )
            numbers = numbers / scales.setdefault(f"{name} %", 100.0)
        elif unit == "relative":
            numbers = _in_mw(numbers, _unit_of(column.heading).casefold(), duration_h)
            if earlier_scales is not None and name not in scales:
                raise InputError(
                    f"The profiles have no relative column for {column.name!r}, so nothing gives "
                    f"{column.heading!r} its scale. Give the profiles that column too, or give it "
                    "in MW or as factors."
                )
            numbers = numbers / scales.setdefault(name, np.nanmax(np.abs(numbers), initial=0) or 1)
        converted.append(_in_mw(numbers, unit, duration_h))
    return np.transpose(converted), scales


def _in_mw(numbers: Array, unit: str, duration_h: Array) -> Array:
    """From a unit of power or energy. Numbers in any other unit stay as they are."""
    if unit[:2] not in _MW_IN:
        return numbers
    scaled = numbers * _MW_IN[unit[:2]]
    return scaled / duration_h if unit.endswith("h") else scaled


def added_up(columns: Sequence[Column], values: Array) -> tuple[list[str], Array]:
    """The targets' names, and their values by (row, name). Powers for one target are added."""
    totals: dict[str, Array] = {}
    for column, numbers in zip(columns, values.T, strict=True):
        if column.name in totals and not IN_MW.search(column.name):
            raise InputError(f"Two columns give factors for {column.name!r}. Keep one.")
        totals[column.name] = totals.get(column.name, 0) + numbers
    return list(totals), np.transpose(list(totals.values()))
