"""Interfaces: limits on the summed flow of several branches, read from `net.interface`."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from coupling.errors import Faults, listed
from coupling.grid.columns import Elements
from coupling.labelled import Array

_BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch", "dcline")
_MEMBER = re.compile(
    r"(?P<sign>[+-]?)(?P<label>(?P<table>\w+):(?P<index>[^:]+)(?P<winding>:[hml]v)?)"
)


def read_interfaces(net: pandapowerNet, branch: Array, faults: Faults) -> dict[str, Array]:
    """The columns along `interface`, and along `member`: each branch of each interface.

    A member that is out of service carries nothing, and is left out.
    """
    frame = net.get("interface", pd.DataFrame())
    if not isinstance(frame, pd.DataFrame) or not frame.index.is_unique:
        remedy = "Give a DataFrame with one row, and its own index, for each interface"
        faults.add("interface", ["table"], "", "not a usable table", remedy)
        frame = pd.DataFrame()
    table = Elements({"interface": frame}, "interface", (), np.zeros(0, bool), faults)
    low, high = table.limits("min_p_mw", "max_p_mw")
    table.fault(
        np.isinf(low) & np.isinf(high), "max_p_mw", "it has no limit", "Give it or min_p_mw"
    )
    members, in_service = [], set(branch)
    entries = table.frame["branches"] if "branches" in frame else [None] * len(table)
    for index, label, entry, min_mw, max_mw in zip(
        table.index, table.labels, entries, low, high, strict=True
    ):
        signs, problem = _signs(net, entry)
        signs = {name: sign for name, sign in signs.items() if name in in_service}
        members += [(label, name, sign) for name, sign in signs.items()]
        if problem:
            remedy = "List branches of the net like 'line:0 -trafo:2', with a minus to reverse one"
            faults.add("interface", [index], "branches", problem, remedy)
        elif not signs and not min_mw <= 0 <= max_mw:
            problem = "none is in service, yet the limits ask for a flow"
            faults.add("interface", [index], "branches", problem, "Take it out of service")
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


def _signs(net: pandapowerNet, entry: Any) -> tuple[dict[str, float], str]:
    """Each branch that an entry names with its sign, and what is wrong with the entry."""
    words = re.split(r"[\s,;]+", entry.strip()) if isinstance(entry, str) else entry
    if not isinstance(words, list | tuple | np.ndarray) or not any(words):
        return {}, "no branch is named"
    signs: dict[str, float] = {}
    unknown = []
    for word in filter(None, map(str, words)):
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
