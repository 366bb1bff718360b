"""What would change PyPSA's answer and is not read. Each is refused by name."""

from __future__ import annotations

import numpy as np

from coupling.files.pypsa.file import Component
from coupling.files.pypsa.tables import Tables
from coupling.labelled import Array

_NO_RAMPS = dict.fromkeys(
    ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down"), np.nan
)
_OF_ANY_STORE = {"sign": 1.0, "p_set": np.nan, "marginal_cost_storage": 0.0}
#: By component: the attributes that must have their default, each with that default.
_UNREAD = {
    "generators": {"maintainable": 0.0},
    "links": {"committable": 0.0, "maintainable": 0.0, "delay": 0.0, **_NO_RAMPS},
    "storage_units": {
        **_OF_ANY_STORE,
        **dict.fromkeys(("p_dispatch_set", "p_store_set"), np.nan),
        "marginal_cost_quadratic": 0.0,
    },
    "stores": _OF_ANY_STORE,
}
#: Piecewise curves that play no part in a dispatch.
_IDLE_CURVES = {("generators", "efficiency"), *((name, "capital_cost") for name in _UNREAD)}


def check_unread(tables: Tables) -> None:
    for name, defaults in _UNREAD.items():
        members = tables.component(name)
        for attribute, default in defaults.items():
            is_set = _differs(members, attribute, default)
            if attribute in _NO_RAMPS:
                is_set &= _can_bind(members, attribute)
            members.refuse(is_set, attribute, "this is not read", "Put it back to its default")
        for attribute in members.attributes():
            curve = attribute.removeprefix("pw_")
            if curve != attribute and (name, curve) not in _IDLE_CURVES:
                problem = "piecewise curves are not read"
                tables.faults.add(name, ["list"], curve, problem, "Give each a single number")
    processes = tables.component("processes")
    processes.refuse(processes.is_active, "", "processes are not read", "Make it a link")
    _note_old_set_points(tables)


def _differs(members: Component, attribute: str, default: float) -> Array:
    if attribute in ("committable", "maintainable"):
        return members.flag(attribute)
    values = members.series(attribute, default)
    return np.asarray((~np.isnan(values) if np.isnan(default) else values != default).any(axis=0))


def _can_bind(links: Component, ramp: str) -> Array:
    """Whether a ramp limit is less than the whole range of a link's power."""
    whole = links.series("p_max_pu", 1.0).max(axis=0) - links.series("p_min_pu").min(axis=0)
    least = links.series(ramp, np.nan)
    return (least < whole).any(axis=0) | (whole > 1)  # where one is given, the others are 1


def _note_old_set_points(tables: Tables) -> None:
    if str(tables.ds.attrs.get("network_pypsa_version", "0")).startswith("0"):
        for name in ("generators", "links"):
            members = tables.component(name)
            members.note(
                _differs(members, "p_set", np.nan),
                "p_set fixes the power of {names}, as it does in PyPSA 1. The version that wrote "
                "this file may have used it for power flows alone. To free them, set it to NaN.",
            )
