"""Checked access to the columns of a net's element tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from coupling.errors import Faults
from coupling.labelled import LARGEST, Array, area_key, or_else


def flags(frame: pd.DataFrame, field: str, default: bool, table: str, faults: Faults) -> Array:
    """A yes-or-no column, with `default` where it is absent or empty."""
    if field not in frame:
        return np.full(len(frame), default)
    values = frame[field].to_numpy()
    if values.dtype == bool:
        return values.copy()
    values = np.where(pd.isna(values), default, values.astype(object))
    is_invalid = np.array([value not in (0, 1) for value in values], dtype=bool)
    faults.add(
        table, frame.index[is_invalid], field, "neither True nor False", "Set it to True or False"
    )
    return np.where(is_invalid, default, values).astype(bool)


def numbers(frame: pd.DataFrame, field: str, absent: float = np.nan) -> Array:
    """A column as floats, with NaN for whatever is no number."""
    if field not in frame:
        return np.full(len(frame), absent)
    return pd.to_numeric(frame[field], errors="coerce").to_numpy(float, na_value=np.nan)


def names(frame: pd.DataFrame, field: str = "name") -> Array:
    """A column as text, with "" where a row has none."""
    if field not in frame:
        return np.full(len(frame), "", object)
    pairs = zip(frame[field].tolist(), frame[field].isna(), strict=True)
    texts = ("" if is_none else area_key(name).replace("\0", "") for name, is_none in pairs)
    return np.array([text.encode(errors="replace").decode() for text in texts], object)


class Elements:
    """The rows of one table that are in service, and that stand on buses in service.

    Reading a column checks it. A fault is recorded and a harmless value is returned in its place,
    so that reading goes on and finds the other faults.
    """

    def __init__(
        self,
        net: pandapowerNet,
        name: str,
        bus_fields: tuple[str, ...],
        live_bus: Array,
        faults: Faults,
        ends_needed: int | None = None,
    ) -> None:
        self.name, self.faults = name, faults
        frame = net[name]
        kept = flags(frame, "in_service", True, name, faults)
        buses = {field: net["bus"].index.get_indexer(frame[field]) for field in bus_fields}
        for field, bus in buses.items():
            is_unknown = kept & (bus < 0)
            faults.add(
                name, frame.index[is_unknown], field, "no such bus", "Use an index of net.bus"
            )
            kept &= ~is_unknown
        live_ends = sum(live_bus[bus].astype(int) for bus in buses.values())
        kept &= live_ends >= (ends_needed or len(buses))
        self.frame: pd.DataFrame = frame if kept.all() else frame[kept]
        self.bus = {field: bus[kept] for field, bus in buses.items()}
        self.index = self.frame.index
        self.labels = np.array([f"{name}:{index}" for index in self.index], dtype=object)

    def __len__(self) -> int:
        return len(self.index)

    def fault(self, rows: Array, field: str, problem: str, remedy: str) -> None:
        if rows.any():
            self.faults.add(self.name, self.index[rows], field, problem, remedy)

    def flag(self, field: str, default: bool) -> Array:
        return flags(self.frame, field, default, self.name, self.faults)

    def optional(self, field: str, default: float = np.nan) -> Array:
        """A column of numbers, with `default` where it is absent or empty."""
        if field not in self.frame:
            return np.full(len(self), default)
        column = self.frame[field]
        if column.dtype == float:
            values = column.to_numpy()
        else:
            values = numbers(self.frame, field)
            is_invalid = np.isnan(values) & column.notna().to_numpy()
            self.fault(is_invalid, field, "not a number", "Give a number")
        return or_else(values, default)

    def number(self, field: str, where: Array | bool = True) -> Array:
        """A column that must hold a finite number, in the given rows."""
        values = self.optional(field)
        missing = ~np.isfinite(values)
        self.fault(missing & where, field, "missing (NaN) or infinite", "Give a finite number")
        return self.not_too_large(field, np.where(missing, 1.0, values), where)

    def not_too_large(self, field: str, values: Array, where: Array | bool = True) -> Array:
        """The values, with a fault for each that is finite and beyond `LARGEST`."""
        is_too_large = np.isfinite(values) & (np.abs(values) > LARGEST)
        self.fault(
            is_too_large & where, field, f"beyond {LARGEST:g}", "Check the number and its unit"
        )
        return np.where(is_too_large, 1.0, values)

    def limits(
        self, lower: str, upper: str, where: Array | bool = True, least: float = -np.inf
    ) -> tuple[Array, Array]:
        """Two optional columns that bound a quantity. Absent, they are `least` and infinite."""
        low, high = self.optional(lower, least), self.optional(upper, np.inf)
        is_crossed = where & ((low > high) | np.isposinf(low) | np.isneginf(high))
        self.fault(is_crossed, lower, f"the minimum is above {upper}", "Correct one of the two")
        self.not_too_large(lower, low.clip(0), where)
        self.not_too_large(upper, high.clip(None, 0), where)
        return low, high

    def positive(self, field: str) -> Array:
        values = self.number(field)
        self.fault(values <= 0, field, "zero or negative", "Give a number above zero")
        return np.where(values > 0, values, 1.0)

    def non_negative(self, field: str, default: float = np.nan) -> Array:
        """An optional column that can't be negative."""
        values = self.optional(field, default)
        self.fault(values < 0, field, "negative", "Give zero or more, or NaN for none")
        return np.abs(values)


def kept_rows(columns: dict[str, Array], kept: Array) -> dict[str, Array]:
    return {name: values[kept] for name, values in columns.items()}


def stacked(
    parts: list[dict[str, Any]], label_column: str, defaults: dict[str, Any]
) -> dict[str, Array]:
    """Join groups of columns. `defaults` names the columns, and fills those that a group lacks."""
    sizes = [len(part[label_column]) for part in parts]
    joined = {}
    for name, default in defaults.items():
        dtype = object if isinstance(default, str) else type(default)
        pieces = [
            np.broadcast_to(np.asarray(part.get(name, default), dtype=dtype), size)
            for part, size in zip(parts, sizes, strict=True)
        ]
        joined[name] = np.concatenate([np.empty(0, dtype=dtype), *pieces])
    return joined
