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
_MEMBER = re.compile(r"([+-]?)((\w+):([^:]+)(:[hml]v)?)")


def read_interfaces(
    net: pandapowerNet, branch: Array, faults: Faults
) -> dict[str, dict[str, Array]]:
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
    given = table.frame["branches"] if "branches" in frame else [None] * len(table)
    for index, label, entry, least, most in zip(
        table.index, table.labels, given, low, high, strict=True
    ):
        signs, problem = _signs(net, entry)
        signs = {name: sign for name, sign in signs.items() if name in in_service}
        members += [(label, name, sign) for name, sign in signs.items()]
        if problem:
            remedy = "List branches of the net like 'line:0 -trafo:2', with a minus to reverse one"
            faults.add("interface", [index], "branches", problem, remedy)
        elif not signs and not least <= 0 <= most:
            problem = "none is in service, yet the limits ask for a flow"
            faults.add("interface", [index], "branches", problem, "Take it out of service")
    owner, member, sign = np.array(members, dtype=object).reshape(-1, 3).T
    used = np.isin(table.labels, owner)
    return {
        "interface": {
            "interface": table.labels[used],
            "interface_min_mw": low[used],
            "interface_max_mw": high[used],
        },
        "member": {
            "member": member + " in " + owner,
            "member_interface": owner,
            "member_branch": member,
            "member_sign": sign.astype(float),
        },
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
        if (
            not match
            or match[3] not in _BRANCH_TABLES
            or match[4] not in net[match[3]].index.astype(str)
            or bool(match[5]) != (match[3] == "trafo3w")
            or (match[3] == "switch" and not _has_flow(net.switch, match[4]))
        ):
            unknown.append(word)
        elif match[2] in signs:
            return {}, f"{match[2]} is named twice"
        else:
            signs[match[2]] = -1.0 if match[1] == "-" else 1.0
    return signs, f"no such branch: {listed(unknown)}" * bool(unknown)


def _has_flow(switches: pd.DataFrame, index: str) -> bool:
    """Only a switch between buses that has an impedance is a branch."""
    row = switches[switches.index.astype(str) == index].iloc[0]
    return bool(row["et"] == "b" and row.get("z_ohm", 0) > 0)
