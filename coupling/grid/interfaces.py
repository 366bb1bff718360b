"""Limits on sums: of branches' flows in `net.interface`, and of units' outputs in `net.cap`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from coupling.errors import Faults, listed
from coupling.grid.columns import Elements
from coupling.labelled import Array, table_of
from coupling.protocol.boundary import CAP

#: By table: the column that lists a row's members.
MEMBERS = {"interface": "branches", CAP: "units"}
_LIMITS = {"interface": ("min_p_mw", "max_p_mw"), CAP: ("min_per_h", "max_per_h")}
_HOW_TO_LIST = {
    "interface": "List branches of the net like 'line:0 -trafo:2', with a minus to reverse one",
    CAP: "List dispatchable units of the net like 'gen:0 0.4*gen:2', each with any factor",
}
_UNIT_TABLES = ("ext_grid", "gen", "sgen", "load", "storage")
_BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch", "dcline")
_MEMBER = re.compile(
    r"(?P<sign>[+-]?)(?P<label>(?P<table>\w+):(?P<index>[^:]+)(?P<winding>:[hml]v)?)"
)
_TERM = re.compile(r"((?P<factor>[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d\d?)?)\*)?(?P<label>.*)")


def read_interfaces(
    net: pandapowerNet, branch: Array, unit: Array, source: Array, faults: Faults
) -> dict[str, Array]:
    """The columns along `interface`, and along `member`: each branch or unit of each.

    A member that is out of service carries nothing, and is left out.
    """
    in_service, fixed = {*branch, *unit}, set(source)
    parts = [_read_table(net, name, in_service, fixed, faults) for name in MEMBERS]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def add_fault(faults: Faults, labels: Iterable[str], problem: str, remedy: str) -> None:
    """Record a fault of the members of these interfaces."""
    for name, column in MEMBERS.items():
        rows = (label.partition(":")[2] for label in labels if table_of(label) == name)
        faults.add(name, dict.fromkeys(rows), column, problem, remedy)


def _read_table(
    net: pandapowerNet, name: str, in_service: set[str], fixed: set[str], faults: Faults
) -> dict[str, Array]:
    frame, column, (least, most) = net.get(name, pd.DataFrame()), MEMBERS[name], _LIMITS[name]
    if not isinstance(frame, pd.DataFrame) or not frame.index.is_unique:
        remedy = f"Give a DataFrame with one row, and its own index, for each {name}"
        faults.add(name, ["table"], "", "not a usable table", remedy)
        frame = pd.DataFrame()
    table = Elements({name: frame}, name, (), np.zeros(0, bool), faults)
    low, high = table.limits(least, most)
    table.fault(np.isinf(low) & np.isinf(high), most, "it has no limit", f"Give it or {least}")
    members = []
    entries = table.frame[column] if column in frame else [None] * len(table)
    for index, label, entry, min_mw, max_mw in zip(
        table.index, table.labels, entries, low, high, strict=True
    ):
        signs, problem = _factors(net, entry, fixed) if name == CAP else _signs(net, entry)
        signs = {member: sign for member, sign in signs.items() if member in in_service and sign}
        members += [(label, member, sign) for member, sign in signs.items()]
        if problem:
            faults.add(name, [index], column, problem, _HOW_TO_LIST[name])
        elif not signs and not min_mw <= 0 <= max_mw:
            problem = "none is in service, yet the limits ask for a flow"
            faults.add(name, [index], column, problem, "Take it out of service")
    owner, member, sign = np.array(members, dtype=object).reshape(-1, 3).T
    has_members = np.isin(table.labels, owner)
    return {
        "interface": table.labels[has_members],
        "interface_min_mw": low[has_members],
        "interface_max_mw": high[has_members],
        "member": member + " in " + owner,
        "member_interface": owner,
        "member_branch": member,
        "member_sign": sign.astype(float),
    }


def _words(entry: Any) -> list[str]:
    words = re.split(r"[\s,;]+", entry.strip()) if isinstance(entry, str) else entry
    is_list = isinstance(words, list | tuple | np.ndarray) and any(words)
    return list(filter(None, map(str, words))) if is_list else []


def _factors(net: pandapowerNet, entry: Any, fixed: set[str]) -> tuple[dict[str, float], str]:
    """Each unit that an entry names with its factor, and what is wrong with the entry."""
    known = {f"{table}:{index}" for table in _UNIT_TABLES for index in net[table].index} - fixed
    factors: dict[str, float] = {}
    for term in filter(None, map(_TERM.fullmatch, _words(entry))):
        if term["label"] in factors:
            return {}, f"{term['label']} is named twice"
        factors[term["label"]] = float(term["factor"] or 1)
    if unknown := [label for label in factors if label not in known]:
        return {}, f"no such dispatchable unit: {listed(unknown)}"
    return factors, "" if factors else "no unit is named"


def _signs(net: pandapowerNet, entry: Any) -> tuple[dict[str, float], str]:
    """Each branch that an entry names with its sign, and what is wrong with the entry."""
    if not (words := _words(entry)):
        return {}, "no branch is named"
    signs: dict[str, float] = {}
    unknown = []
    for word in words:
        match = _MEMBER.fullmatch(word)
        if not match or not _is_branch(net, match["table"], match["index"], bool(match["winding"])):
            unknown.append(word)
        elif match["label"] in signs:
            return {}, f"{match['label']} is named twice"
        else:
            signs[match["label"]] = -1.0 if match["sign"] == "-" else 1.0
    return signs, f"no such branch: {listed(unknown)}" if unknown else ""


def _is_branch(net: pandapowerNet, table: str, index: str, names_winding: bool) -> bool:
    return (
        table in _BRANCH_TABLES
        and index in net[table].index.astype(str)
        and names_winding == (table == "trafo3w")
        and (table != "switch" or _has_flow(net.switch, index))
    )


def _has_flow(switches: pd.DataFrame, index: str) -> bool:
    """Only a switch between buses that has an impedance is a branch."""
    row = switches[switches.index.astype(str) == index].iloc[0]
    return bool(row["et"] == "b" and row.get("z_ohm", 0) > 0)
