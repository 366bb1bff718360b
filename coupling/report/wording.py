"""Sections of sentences and tables, which the terminal and the report both show."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr


@dataclass(frozen=True)
class Table:
    """Cells as text. The first `labels` columns are names, and the rest numbers."""

    headings: list[str]
    rows: list[list[str]]
    labels: int = 1

    def as_text(self, most: int = 25) -> str:
        lines = [self.headings, *self.rows[:most]]
        widths = [max(len(line[k]) for line in lines) for k in range(len(self.headings))]
        sides = "<" * self.labels + ">" * (len(widths) - self.labels)
        text = [
            "  ".join(f"{c:{s}{w}}" for c, s, w in zip(line, sides, widths, strict=True)).rstrip()
            for line in lines
        ]
        return "\n".join(text + [f"... and {len(self.rows) - most} more"] * (len(self.rows) > most))


@dataclass(frozen=True)
class Section:
    title: str
    sentences: list[str] = field(default_factory=list)
    table: Table | None = None


def number(value: Any, digits: int = 2) -> str:
    value = float(value)
    return "none" if np.isinf(value) else "n/a" if np.isnan(value) else f"{value:z,.{digits}f}"


def tabled(names: dict[str, Any], numbers: dict[str, Any], digits: int = 2) -> Table:
    texts = [[str(name) for name in np.asarray(column)] for column in names.values()]
    texts += [
        [v if isinstance(v, str) else number(v, digits) for v in np.asarray(column)]
        for column in numbers.values()
    ]
    return Table([*names, *numbers], [list(row) for row in zip(*texts, strict=True)], len(names))


def counted(count: Any, noun: str) -> str:
    return f"{int(count):,} {noun}{'s' * (int(count) != 1)}"


def tie_labels(ds: xr.Dataset) -> dict[str, Any]:
    ends = {
        end: [
            f"{area} ({bus})"
            for area, bus in zip(
                ds[f"tie_{end}_area"].values, ds[f"tie_{end}_bus"].values, strict=True
            )
        ]
        for end in ("from", "to")
    }
    return {"tie": ds["tie"], "from (bus)": ends["from"], "to (bus)": ends["to"]}
