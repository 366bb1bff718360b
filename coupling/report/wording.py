"""Sections of sentences and tables, which the terminal and the report both show."""

from __future__ import annotations

import shutil
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from coupling.labelled import Array


@dataclass(frozen=True)
class Table:
    """Cells as text. The first `labels` columns are names, and the rest numbers."""

    headings: list[str]
    rows: list[list[str]]
    labels: int = 1

    def as_text(self, max_rows: int = 25) -> str:
        lines = [self.headings, *self.rows[:max_rows]]
        widths = [max(len(line[k]) for line in lines) for k in range(len(self.headings))]
        alignments = "<" * self.labels + ">" * (len(widths) - self.labels)
        text = [
            "  ".join(
                f"{cell:{align}{width}}"
                for cell, align, width in zip(line, alignments, widths, strict=True)
            ).rstrip()
            for line in lines
        ]
        return "\n".join(
            text + [f"... and {len(self.rows) - max_rows} more"] * (len(self.rows) > max_rows)
        )


@dataclass(frozen=True)
class Section:
    title: str
    sentences: list[str] = field(default_factory=list)
    table: Table | None = None
    is_alert: bool = False
    is_detail: bool = False  # too long for the terminal
    rows_shown: int = 12  # on a page, which folds the others away


def filled(paragraph: str) -> str:
    """Wrapped to the terminal's width."""
    return textwrap.fill(paragraph, min(shutil.get_terminal_size((100, 24)).columns, 100))


def as_text(section: Section) -> str:
    """For a terminal. In an alert, each sentence starts a line."""
    paragraphs = section.sentences if section.is_alert else [" ".join(section.sentences)]
    lines = [section.title.upper(), *filter(None, map(filled, paragraphs))]
    if section.table and section.table.rows:
        lines.append(textwrap.indent(section.table.as_text(), "  "))
    return "\n".join(lines)


TIE_FLOWS_HELD = "Without trade means with tie flows held: every tie keeps its day-ahead flow."
NO_SETTLEMENT = Section("Gains", ["This file holds no settlement. `coupling run` stores one."])


class AmountFormat:
    """Writes power and money as text. A grid of under 100 MW gets more decimal places."""

    def __init__(self, ds: xr.Dataset) -> None:
        names = ("p_mw", "demand_mw") if "p_mw" in ds else ("tie_flow_mw",)
        powers = [np.nan_to_num(np.abs(ds[name].values)).sum(axis=-1) for name in names]
        size_mw = float(np.max(powers, initial=0))
        self._extra_digits = int(np.clip(np.ceil(np.log10(100 / (size_mw or 100))), 0, 8))

    def text(self, value: Any, digits: int = 2) -> str:
        return number(value, digits + self._extra_digits)

    def column(self, values: Any, digits: int = 2) -> Array:
        return np.array([self.text(value, digits) for value in np.asarray(values)], object)


def number(value: Any, digits: int = 2) -> str:
    value = float(value)
    return "none" if np.isinf(value) else "n/a" if np.isnan(value) else f"{value:z,.{digits}f}"


def tabled(names: dict[str, Any], numbers: dict[str, Any], digits: int = 2) -> Table:
    """A table from its columns by heading: first those of names, and then those of numbers."""
    texts = [[str(name) for name in np.asarray(column)] for column in names.values()]
    texts += [
        [value if isinstance(value, str) else number(value, digits) for value in np.asarray(column)]
        for column in numbers.values()
    ]
    return Table([*names, *numbers], [list(row) for row in zip(*texts, strict=True)], len(names))


def counted(count: Any, noun: str) -> str:
    plural = noun + ("es" if noun.endswith(("s", "ch")) else "s")
    return f"{int(count):,} {noun if int(count) == 1 else plural}"


def bus_names(ds: xr.Dataset, buses: xr.DataArray) -> list[str]:
    """Each bus by its name, or by its index if it has none."""
    names = ds["bus_name"].to_series() if "bus_name" in ds.coords else {}
    return [names.get(bus) or str(bus) for bus in buses.values]


def element_labels(ds: xr.Dataset, dim: str) -> dict[str, Any]:
    """The columns that identify elements: their labels, and their names if any has one."""
    has_names = f"{dim}_name" in ds.coords and any(ds[f"{dim}_name"].values)
    return {dim: ds[dim]} | ({"name": ds[f"{dim}_name"]} if has_names else {})


def tie_ends(ds: xr.Dataset, end: str) -> list[str]:
    """The name of each tie's bus at one end, or "" where that lies in another operator's area."""
    if f"tie_{end}_bus" not in ds.coords:
        return [""] * ds.sizes["tie"]
    is_known = np.isin(ds[f"tie_{end}_area"].values, ds["area"].values)
    return [
        name * bool(known)
        for name, known in zip(bus_names(ds, ds[f"tie_{end}_bus"]), is_known, strict=True)
    ]


def tie_labels(ds: xr.Dataset) -> dict[str, Any]:
    ends = {
        end + " (bus)" * (f"tie_{end}_bus" in ds.coords): [
            f"{area} ({bus})" if bus else str(area)
            for area, bus in zip(ds[f"tie_{end}_area"].values, tie_ends(ds, end), strict=True)
        ]
        for end in ("from", "to")
    }
    return element_labels(ds, "tie") | ends


def unit_labels(ds: xr.Dataset) -> dict[str, Any]:
    return element_labels(ds, "unit") | {
        "area": ds["unit_area"],
        "bus": bus_names(ds, ds["unit_bus"]),
    }
