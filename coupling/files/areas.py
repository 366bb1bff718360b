"""A table that says which area each bus belongs to."""

from __future__ import annotations

import os
import re
import unicodedata

from coupling.errors import InputError
from coupling.files.tables import read_table


def read_area_table(path: str | os.PathLike[str], encoding: str | None = None) -> dict[str, str]:
    """The mapping in a CSV or xlsx table with the columns `bus` and `area`."""
    table = read_table(path, lambda names: {"bus", "area"} <= names, "'bus' and 'area'", encoding)
    areas: dict[str, str] = {}
    buses = table.whole_numbers("bus")
    for line, bus, area in zip(table.lines, buses, table.texts("area"), strict=True):
        area = re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", area)
        if not area:
            raise table.error(line, f"bus {bus} has no area. Fill it in")
        if areas.setdefault(str(bus), area) != area:
            raise table.error(line, f"bus {bus} is in both {areas[str(bus)]} and {area}. Keep one")
    spellings: dict[str, str] = {}
    for area in areas.values():
        plain = unicodedata.normalize("NFKC", area).casefold().rstrip(".")
        if spellings.setdefault(plain, area) != area:
            raise InputError(
                f"{table.path}: the areas {spellings[plain]!r} and {area!r} differ only "
                "in letter case or form. Spell one area one way, or give two areas different names."
            )
    return areas
