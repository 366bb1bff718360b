"""The tables of a MATPOWER case, from an `.m` or `.mat` file of format version 1 or 2, checked.

Each field is used, known to play no part in a DC market, or refused by its name.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from pandapower.pypower.idx_cost import POLYNOMIAL, PW_LINEAR

from coupling.errors import Faults, InputError, listed
from coupling.files.matlab import read_variables
from coupling.files.matlab_expressions import Unreadable
from coupling.files.tables import decoded
from coupling.labelled import LARGEST, Array

#: The fields that are used, each with the fewest columns that it may have.
_COLUMNS = {"baseMVA": 1, "bus": 13, "gen": 10, "branch": 11, "gencost": 5}
_COLUMNS |= {"dcline": 17, "dclinecost": 5, "if.map": 2, "if.lims": 3}
#: The columns, from 0, that become whole numbers or flags, where a NaN would pass unnoticed.
_KEY_COLUMNS = {"bus": [0, 1, 6, 10], "gen": [0, 7], "branch": [0, 1, 10], "dcline": [0, 1, 2]}
_NAMES = ("bus_name", "gen_name", "branch_name")
_VERSION_ONE = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
#: Descriptions, and what a solver leaves in a case. A field of text alone is harmless too.
_HARMLESS = re.compile(
    r"(version|areas|gentype|genfuel|name|date|comments?|description|source|freq\w*|f_hz"
    r"|\w*(coord|geo|_xy|_name)\w*|order|success|et|f|x|iterations|om|mu|var|lin|nl[eni]|qdc|nlc"
    r"|cost|raw|internal|if\.(P|mu))(\..*)?"
)
_SAVECASE_REMEDY = "Load the case in MATPOWER, and write it out with savecase."


def read_case(path: Path, encoding: str | None) -> dict[str, Array]:
    fields = _flattened(
        _read_mat(path) if path.suffix.lower() == ".mat" else _read_m(path, encoding)
    )
    for name in ("baseMVA", "bus", "gen", "branch"):
        if name not in fields:
            raise InputError(f"{path} has no mpc.{name}. Give a MATPOWER case.")
    case = {name: _table(path, name, fields.get(name, ())) for name in _COLUMNS}
    if unknown := [name for name, value in fields.items() if not _is_known(name, value)]:
        names = listed(dict.fromkeys(f"mpc.{name.partition('.')[0]}" for name in unknown))
        raise InputError(f"{path}: {names} is not modelled. Remove it from the case.")
    if case["baseMVA"].size != 1 or not 0 < case["baseMVA"].item() < np.inf:
        raise InputError(f"{path}: mpc.baseMVA must be one number above 0. Correct it.")
    is_version_one = (
        str(fields.get("version", 1 + (case["gen"].shape[1] >= 21))).strip("[].0") == "1"
    )
    if is_version_one and case["branch"].shape[1] != 13:  # its further columns are results
        case["gen"], case["branch"] = case["gen"][:, :10], case["branch"][:, :11]
    _check(case)
    for name in _NAMES:
        if len(row_names := _names(path, name, fields.get(name, []), case)):
            case[name] = row_names
    return case


def cost_points(values: Any) -> Array:
    """(2, point): the MW and the money of a piecewise cost. A repeated point counts once."""
    points = np.reshape(values, (-1, 2))
    is_repeat = np.isclose(points[1:], points[:-1], rtol=1e-9, atol=0).all(axis=1)
    return points[np.append(True, ~is_repeat)].T


def _read_mat(path: Path) -> dict[str, Any]:
    try:
        content = scipy.io.loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{path} is a MAT-file of version 7.3. Save it with '-v7'.") from None
    structs = [value for value in content.values() if isinstance(value, dict) and "bus" in value]
    if len(structs) > 1:
        raise InputError(f"{path} holds {len(structs)} cases. Save one case to a file.")
    return (
        structs[0]
        if structs
        else {name: variable for name, variable in content.items() if not name.startswith("_")}
    )


def _read_m(path: Path, encoding: str | None) -> dict[str, Any]:
    try:
        variables, outputs = read_variables(decoded(path.read_bytes(), encoding or "ascii"))
    except Unreadable as error:
        raise InputError(
            f"{path}, {error}. The file is read, never run. {_SAVECASE_REMEDY}"
        ) from None
    case = variables.get(outputs[0] if outputs else "mpc")
    if isinstance(case, Unreadable):
        raise InputError(f"{path}, {case}. The file is read, never run. {_SAVECASE_REMEDY}")
    if isinstance(case, dict):
        return case
    names = dict(zip(_VERSION_ONE, outputs or _VERSION_ONE, strict=False))
    if len(outputs) == 5 and "cost" in outputs[4]:
        names["gencost"] = names.pop("areas")
    return {"version": 1} | {
        field: variables[name] for field, name in names.items() if name in variables
    }


def _flattened(struct: dict[str, Any]) -> dict[str, Any]:
    """A nested struct as one dict, with names such as "if.map"."""
    flat: dict[str, Any] = {}
    for name, value in struct.items():
        inner = _flattened(value) if isinstance(value, dict) else {"": value}
        flat |= {f"{name}.{part}".rstrip("."): leaf for part, leaf in inner.items()}
    return flat


def _is_known(name: str, value: Any) -> bool:
    if name in _COLUMNS or _HARMLESS.fullmatch(name):
        return True
    if name.startswith("userfcn"):  # those that switch on what is always on here
        return name.endswith(".args") or bool(re.search("dcline|iflims", repr(value)))
    cells = [cell for row in value for cell in row] if isinstance(value, list) else np.ravel(value)
    return all(isinstance(cell, str) for cell in cells)


def _table(path: Path, name: str, value: Any) -> Array:
    if isinstance(value, Unreadable):
        raise InputError(f"{path}, {value}, so mpc.{name} can't be worked out. {_SAVECASE_REMEDY}")
    try:
        table = np.array(value, dtype=float, ndmin=2)
    except (ValueError, TypeError):
        raise InputError(f"{path}: mpc.{name} must be a table of numbers. Correct it.") from None
    if table.size and table.shape[1] < _COLUMNS[name]:
        raise InputError(f"{path}: mpc.{name} needs {_COLUMNS[name]} columns or more. Complete it.")
    return table if table.size else np.zeros((0, _COLUMNS[name]))


def _names(path: Path, name: str, value: Any, case: dict[str, Array]) -> Array:
    """The first column of a cell of texts, or its one row."""
    count = len(case[name.removesuffix("_name")])
    if isinstance(value, Unreadable) or not len(rows := np.array(value, object, ndmin=1)):
        return np.zeros(0, object)
    names = rows.ravel() if rows.size == count else rows.reshape(len(rows), -1)[:, 0]
    if len(names) != count:
        raise InputError(
            f"{path}: mpc.{name} has {len(names)} names for {count} rows. Give one for each."
        )
    texts = [cell.strip() if isinstance(cell, str) else "" for cell in names]
    # Where the code page isn't known, a name keeps the letters that are.
    return np.array([re.sub("[\udc80-\udcff]", "\ufffd", text) for text in texts], object)


def _check(case: dict[str, Array]) -> None:
    faults = Faults()
    for name, columns in _KEY_COLUMNS.items():
        is_invalid = ~(np.abs(case[name][:, columns]) <= LARGEST)
        problem = f"a number is NaN, or beyond {LARGEST:g}"
        faults.add(f"mpc.{name}", _rows(is_invalid.any(axis=1)), "", problem, "Correct it")
    faults.raise_if_any()
    _check_buses(case, faults)
    _check_interfaces(case, faults)
    _check_costs(case, faults)
    faults.raise_if_any()


def _rows(is_wrong: Array | np.bool_) -> list[str]:
    return [f"row {row + 1}" for row in np.flatnonzero(is_wrong)]


def _check_buses(case: dict[str, Array], faults: Faults) -> None:
    numbers = case["bus"][:, 0]
    is_repeated = np.ones(len(numbers), dtype=bool)
    is_repeated[np.unique(numbers, return_index=True)[1]] = False
    invalid = _rows(is_repeated | (numbers != np.round(numbers)))
    faults.add("mpc.bus", invalid, "BUS_I", "repeated or not whole", "Number each bus once")
    for name, ends in (("gen", 1), ("branch", 2), ("dcline", 2)):
        unknown = _rows(~np.isin(case[name][:, :ends], numbers).all(axis=1))
        faults.add(f"mpc.{name}", unknown, "bus", "no such bus", "Use a number of mpc.bus")


def _check_interfaces(case: dict[str, Array], faults: Faults) -> None:
    members, limits = case["if.map"], case["if.lims"]
    unknown = _rows(~np.isin(np.abs(members[:, 1]), 1 + np.arange(len(case["branch"]))))
    faults.add("mpc.if.map", unknown, "branch", "no such row", "Use a row of mpc.branch")
    for name, other, is_wrong in (
        ("map", "lims", ~np.isin(members[:, 0], limits[:, 0])),
        ("lims", "map", (limits[:, :1] == limits[:, 0]).sum(axis=1) > 1),
        ("lims", "map", ~np.isin(limits[:, 0], members[:, 0]) | (limits[:, 0] % 1 != 0)),
    ):
        problem = f"its interface is repeated, or not in mpc.if.{other}"
        faults.add(f"mpc.if.{name}", _rows(is_wrong), "", problem, "Give each one row of limits")


def _check_costs(case: dict[str, Array], faults: Faults) -> None:
    """It also drops the rows beyond one for each owner, which price reactive power."""
    for name, owner in (("gencost", "gen"), ("dclinecost", "dcline")):
        cost = case[name] = case[name][: len(case[owner])]
        missing = _rows(np.arange(len(case[owner])) >= (len(cost) or np.inf))
        faults.add(f"mpc.{name}", missing, "", "missing", f"Give a row for each {owner}")
        for row, (model, _, _, count, *values) in enumerate(cost):
            if not _is_usable_cost(model, count, values):
                remedy = "Give a polynomial up to degree 2, or points in rising order of power"
                faults.add(f"mpc.{name}", [f"row {row + 1}"], "", "not a usable cost", remedy)


def _is_usable_cost(model: float, count: float, values: list[float]) -> bool:
    if not 0 <= count < 1e9:
        return False
    if model == PW_LINEAR:
        points = values[: 2 * int(count)]
        return bool(len(points) == 2 * count >= 4 and (np.diff(cost_points(points)[0]) > 0).all())
    terms = np.array(values[: int(count)])
    return model == POLYNOMIAL and len(terms) == count and not terms[:-3].any()
