"""A net that `pandapower.to_excel` saved, as it is after people have edited it."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet
from pandapower.convert_format import convert_format
from pandapower.io_utils import from_dict_of_dfs

from coupling.errors import InputError
from coupling.files.tables import Row, sheet_rows
from coupling.labelled import plain_name

_BOOLEANS = {
    "true": True,
    "false": False,
    "wahr": True,
    "falsch": False,
    "vrai": True,
    "faux": False,
}
_METADATA_SHEETS = {
    "dtypes": ("element", "column", "dtype"),
    "parameters": ("version", "sn_mva", "name"),
}


def read_workbook(path: Path) -> pandapowerNet:
    net, sheets = pp.create_empty_network(), {}
    for title, rows in sheet_rows(path).items():
        is_known = plain_name(title) in (*net, *_METADATA_SHEETS, "interface", "cap")
        sheets[plain_name(title) if is_known else title] = rows
    if "bus" not in sheets:
        raise InputError(f"{path} has no sheet 'bus'. Save a net with pandapower.to_excel.")
    if any("parameter" in row for _, row in sheets.get("parameters", [])[:1]):  # from before 2.0
        return pp.from_excel(str(path))

    dtypes: dict[str, dict[str, str]] = {}
    if rows := sheets.pop("dtypes", []):
        listing = _frame(path, "dtypes", rows, list(_METADATA_SHEETS["dtypes"]))
        for table, column, dtype in listing[list(_METADATA_SHEETS["dtypes"])].values:
            dtypes.setdefault(table, {})[column] = dtype
    frames = {}
    for name, rows in filter(lambda sheet: sheet[1], sheets.items()):
        blank = net.get(name)
        column_types = blank.dtypes.astype(str).to_dict() if isinstance(blank, pd.DataFrame) else {}
        column_types |= dtypes.get(name, {})
        known_columns = [
            *column_types,
            *_METADATA_SHEETS.get(name, ()),
            *(net if name == "parameters" else ()),
        ]
        frames[name] = _typed(_frame(path, name, rows, known_columns), column_types)
    if "points" in frames.get("pwl_cost", ()):
        frames["pwl_cost"]["points"] = frames["pwl_cost"]["points"].map(_points)
    return convert_format(from_dict_of_dfs(frames, net), donot_open_newer=False)


def _frame(path: Path, sheet: str, rows: list[Row], known: list[str]) -> pd.DataFrame:
    """The table under the first row that names a known column, whatever its case and order."""
    spelling = {plain_name(name): name for name in known}
    known_counts = [sum(plain_name(cell) in spelling for cell in row) for _, row in rows[:50]]
    (line, header), *body = rows[int(np.argmax(known_counts)) :]
    width = max(len(row) for _, row in rows)
    names = [cell if cell in known else spelling.get(plain_name(cell), cell) for cell in header]
    names += [""] * (width - len(names))
    cells = [row + [""] * (width - len(row)) for _, row in body if row != header]
    frame = pd.DataFrame(cells, columns=range(width), dtype=object)
    frame = frame.where(frame != "", None)
    filled = [k for k in range(width) if frame[k].notna().any()]
    index_columns = [k for k in filled if plain_name(names[k]) in ("", "index", "unnamed:_0")]
    index_columns += [k for k in filled[:1] if names[k] not in known]
    if not index_columns and known and cells and sheet not in _METADATA_SHEETS:
        raise InputError(
            f"{path}, sheet {sheet!r}, line {line}: no column holds the rows' indices. Restore it, "
            "with an empty heading."
        )
    kept = [k for k in range(width) if names[k] != "" and k not in index_columns[:1]]
    if repeated := [names[k] for k in kept if names.count(names[k]) > 1 and known]:
        raise InputError(f"{path}, sheet {sheet!r}: two columns are {repeated[0]!r}. Keep one.")
    table = frame[kept].set_axis([names[k] for k in kept], axis=1)
    if index_columns and sheet not in _METADATA_SHEETS:
        if known and frame[index_columns[0]].isna().any():
            unindexed_line = next(
                row_line for row_line, row in body if (row + [""] * width)[index_columns[0]] == ""
            )
            raise InputError(
                f"{path}, sheet {sheet!r}, line {unindexed_line}: no index. Give it one."
            )
        table.index = pd.Index(frame[index_columns[0]].tolist())
    return table


def _typed(frame: pd.DataFrame, dtypes: dict[str, str]) -> pd.DataFrame:
    """A column that doesn't fit its type stays as it is, so that the net's checks name the row."""
    frame = frame.copy()
    for name in frame.columns.unique() if frame.columns.is_unique else ():
        column, dtype = frame[name], dtypes.get(name, "")
        if dtype in ("bool", "boolean") or name in ("controllable", "in_service"):
            frame[name] = column = column.map(lambda cell: _BOOLEANS.get(plain_name(cell), cell))
            if column.isin([0, 1]).all():
                frame[name] = column.astype(bool)
        elif not dtype or re.match("(?i)float|u?int", dtype):
            with suppress(ValueError, TypeError):
                frame[name] = column = pd.to_numeric(column) if dtype else column.infer_objects()
                if dtype and column.astype(dtype).astype(float).equals(column.astype(float)):
                    frame[name] = column.astype(dtype)
    return frame


def _points(text: Any) -> Any:
    """A piecewise cost's list, which the workbook holds as Python prints it."""
    with suppress(TypeError, ValueError):
        bare = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text).replace("inf", "Infinity")
        return json.loads(bare.replace("(", "[").replace(")", "]"))
    return text
