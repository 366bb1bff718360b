"""A table that says which area each bus belongs to."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable

from coupling.errors import InputError
from coupling.files.tables import read_table
from coupling.labelled import area_key, name_key

ONE_SPELLING = "Spell one area one way, or give two areas different names"
_BUS = ("bus", "bus_name", "bus name", "name")


def read_area_table(path: str | os.PathLike[str], encoding: str | None = None) -> dict[str, str]:
    """The mapping in a CSV or xlsx table with the columns `bus`, an index or a name, and `area`."""
    table = read_table(
        path, lambda names: "area" in names and bool(names & {*_BUS}), "'bus' and 'area'", encoding
    )
    column = next(name for name in _BUS if name in table.columns)
    buses = table.texts(column)
    if all(re.fullmatch(r"[-+\d.,' ]*", bus) for bus in buses):
        buses = [str(bus) for bus in table.whole_numbers(column)]
    areas: dict[str, str] = {}
    for line, bus, area in zip(table.lines, buses, table.texts("area"), strict=True):
        area = re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", area)
        if not area:
            raise table.error(line, f"bus {bus} has no area. Fill it in")
        if areas.setdefault(bus, area) != area:
            raise table.error(line, f"bus {bus} is in both {areas[bus]} and {area}. Keep one")
    if problem := alike_areas(areas.values()):
        raise InputError(f"{table.path}: {problem}. {ONE_SPELLING}.")
    return areas


def alike_areas(areas: Iterable[str]) -> str:
    """A problem to report if two areas differ only in spelling, and else ""."""
    spellings: dict[str, str] = {}
    for area in dict.fromkeys(areas):
        if (first := spellings.setdefault(name_key(area), area)) != area:
            return f"the areas {first!r} and {area!r} differ only in letter case or form"
    return ""


def file_name(area: object, suffix: str) -> str:
    """For a file of one area. A character that a path can't hold is written as in a URL."""
    escaped = re.sub(
        r'[<>:"/\\|?*%\x00-\x1f]|^\.', lambda match: f"%{ord(match[0]):02X}", area_key(area)
    )
    return escaped + suffix
