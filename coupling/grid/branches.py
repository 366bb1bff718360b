"""What carries power between buses: lines, transformers, impedances, switches and DC links."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from coupling.errors import Faults
from coupling.grid.columns import Elements, flags, kept_rows, stacked
from coupling.grid.transformers import reactance_and_shift
from coupling.labelled import Array

WINDINGS = ("hv", "mv", "lv")
SWITCH_RX_RATIO = 0.5  # as in rundcopp

_BRANCH_DEFAULTS = {
    "branch": "",
    "start": 0,
    "end": 0,
    "susceptance": 0.0,
    "shift_rad": 0.0,
    "min_flow_mw": -np.inf,
    "max_flow_mw": np.inf,
    "min_rated_mw": -np.inf,
    "max_rated_mw": np.inf,
    "min_angle_flow_mw": -np.inf,
    "max_angle_flow_mw": np.inf,
    "given_emergency_mw": np.nan,
    "circuits": 1.0,
    "from_share": 1.0,
    "to_share": 1.0,
    "is_lossy": False,
    "scheduled_flow_mw": np.nan,
    "flow_direction": 1.0,
}


@dataclass(frozen=True)
class Wiring:
    """A net's branches. Ends are positions in `net.bus`; star points follow after the buses."""

    branches: dict[str, Array]
    stars: Array  # the label of each three-winding transformer's star point
    star_bus: Array  # the bus whose area the star point joins: the first winding that is connected
    fusing_switches: Array  # the index of each closed switch that makes two buses one
    fused: tuple[Array, Array]  # the two buses of each
    dcline_losses: dict[str, Any]  # as the columns of sources


def read_branches(net: pandapowerNet, live_bus: Array, bus_kv: Array, faults: Faults) -> Wiring:
    """Every branch that can carry power. One that is open at an end is left out."""

    def table(name: str, *ends: str, needed: int | None = None) -> Elements:
        return Elements(net, name, ends, live_bus, faults, needed)

    open_ends = _open_switches(net, faults)
    parts: list[dict[str, Any]] = []
    stars, star_bus = np.empty(0, object), np.empty(0, int)
    losses: dict[str, Any] = {"source": []}
    if not net.line.empty:
        parts.append(_without_open(_lines(table("line", "from_bus", "to_bus"), bus_kv), open_ends))
    if not net.trafo.empty and len(trafos := table("trafo", "hv_bus", "lv_bus")):
        parts.append(_without_open(_trafos(net, trafos, bus_kv), open_ends))
    windings = (f"{winding}_bus" for winding in WINDINGS)
    if not net.trafo3w.empty and len(trafos := table("trafo3w", *windings, needed=2)):
        legs, star_bus = _trafo3w_legs(net, trafos, bus_kv, live_bus, open_ends)
        parts += legs
        stars = trafos.labels
    if not net.impedance.empty:
        parts.append(_impedances(table("impedance", "from_bus", "to_bus")))
    if not net.dcline.empty:
        links, losses = _dclines(table("dcline", "from_bus", "to_bus"))
        parts.append(links)
    fusing, fused = np.empty(0, int), (np.empty(0, int), np.empty(0, int))
    if not net.switch.empty:
        switch_branches, fusing, fused = _bus_switches(net, live_bus, bus_kv, faults)
        parts.append(switch_branches)
    return Wiring(
        stacked(parts, "branch", _BRANCH_DEFAULTS), stars, star_bus, fusing, fused, losses
    )


def _bus_switches(
    net: pandapowerNet, live_bus: Array, bus_kv: Array, faults: Faults
) -> tuple[dict[str, Array], Array, tuple[Array, Array]]:
    """Closed switches between two buses. One with an impedance is a branch; any other fuses them.

    Returns the branches, the indices of the fusing switches, and the buses at their two ends.
    """
    is_closed = flags(net.switch, "closed", True, "switch", faults) & (net.switch["et"] == "b")
    only_closed = {"bus": net.bus, "switch": net.switch[is_closed]}
    couplers = Elements(only_closed, "switch", ("bus", "element"), live_bus, faults)
    ohm = couplers.non_negative("z_ohm", 0.0)
    start, end = couplers.bus["bus"], couplers.bus["element"]
    reactance = ohm / np.hypot(1, SWITCH_RX_RATIO) / bus_kv[start] ** 2
    rating = couplers.non_negative("in_ka") * np.sqrt(3) * bus_kv[start]
    branches = _ac_branches(couplers.labels, start, end, reactance, rating)
    fuses = ohm == 0
    return (
        kept_rows(branches, ohm > 0),
        couplers.index[fuses].to_numpy(),
        (start[fuses], end[fuses]),
    )


def _open_switches(net: pandapowerNet, faults: Faults) -> dict[str, set[Any]]:
    """The buses at which each branch is switched off."""
    open_ends: dict[str, set[Any]] = {}
    if net.switch.empty:
        return open_ends
    table_of_kind = {"l": "line", "t": "trafo", "t3": "trafo3w"}
    is_unknown = ~net.switch["et"].isin([*table_of_kind, "b"])
    faults.add("switch", net.switch.index[is_unknown], "et", "unknown", "Use 'b', 'l', 't' or 't3'")
    switches = net.switch[~flags(net.switch, "closed", True, "switch", faults)]
    for index, kind, element, bus in zip(
        switches.index, switches.et, switches.element, switches.bus, strict=True
    ):
        if kind in table_of_kind and element in net[table_of_kind[kind]].index:
            labels = net[table_of_kind[kind]].index
            open_ends.setdefault(
                f"{table_of_kind[kind]}:{labels[labels.get_loc(element)]}", set()
            ).add(bus)
        elif kind in table_of_kind:
            faults.add(
                "switch", [index], "element", f"no such {table_of_kind[kind]}", "Drop the switch"
            )
    return open_ends


def _without_open(columns: dict[str, Array], open_ends: dict[str, set[Any]]) -> dict[str, Array]:
    kept = np.array([label not in open_ends for label in columns["branch"]], dtype=bool)
    return kept_rows(columns, kept)


def _ac_branches(
    labels: Array, start: Array, end: Array, reactance: Array, limit: Array
) -> dict[str, Array]:
    """The columns of AC branches. A limit that is zero or NaN is no limit.

    With no reactance the susceptance is infinite: the end angles differ by the shift alone.
    """
    limit = np.where(limit > 0, limit, np.inf)
    reactance = np.where(np.isfinite(reactance), reactance, 1.0)
    with np.errstate(divide="ignore", over="ignore"):
        susceptance = 1 / reactance
    return {
        "branch": labels,
        "start": start,
        "end": end,
        "susceptance": np.where(np.isinf(susceptance), np.inf, susceptance),
        **dict.fromkeys(("min_flow_mw", "min_rated_mw"), -limit),
        **dict.fromkeys(("max_flow_mw", "max_rated_mw"), limit),
    }


def _with_angle_limits(table: Elements, columns: dict[str, Array]) -> dict[str, Array]:
    """The branches with their limits on the angle from end to end, as limits on the flow."""
    susceptance, shift = columns["susceptance"], columns.get("shift_rad", 0.0)
    angle_limits = np.radians(table.limits("min_angle_degree", "max_angle_degree")) - shift
    is_rigid = np.isinf(susceptance)
    # (2, branch), the lower first. A rigid branch has no angle across it, so 0 must lie within.
    flow_at_limits = np.sort(np.where(is_rigid, 1.0, susceptance) * angle_limits, axis=0)
    least, most = np.where(is_rigid, [[-np.inf], [np.inf]], flow_at_limits)
    low, high = np.maximum(least, columns["min_flow_mw"]), np.minimum(most, columns["max_flow_mw"])
    table.fault(
        (low > high) | (is_rigid & ((flow_at_limits[0] > 0) | (flow_at_limits[1] < 0))),
        "min_angle_degree",
        "no flow within the rating keeps the angle within its limits",
        "Widen it and max_angle_degree; the angle includes the phase shift",
    )
    by_angle = {"min_angle_flow_mw": least, "max_angle_flow_mw": most}
    return columns | by_angle | {"min_flow_mw": np.minimum(low, high), "max_flow_mw": high}


def _check_reactance(table: Elements, reactance: Array, field: str) -> None:
    remedy = "Give a short-circuit voltage that is at least its real part"
    table.fault(~np.isfinite(reactance), field, "the reactance is undefined", remedy)


def _limit_mw(
    table: Elements, rating: Array, field: str = "max_loading_percent", default: float = 100.0
) -> Array:
    """So many percent of each rating. If either is 0 or infinite, there is no limit."""
    percent = table.non_negative(field, default)
    return np.where(percent == 0, np.inf, percent / 100) * np.where(rating == 0, np.inf, rating)


def _outage_columns(
    table: Elements, rating: Array, circuits: Array | float = 1.0
) -> dict[str, Any]:
    """Each branch's limit after an outage, and its number of circuits.

    Where the limit is NaN, the setting `emergency_rating` decides.
    """
    return {
        "given_emergency_mw": _limit_mw(table, rating, "max_loading_percent_nminus1", np.nan),
        "circuits": np.broadcast_to(circuits, len(table)),
    }


def _lines(table: Elements, bus_kv: Array) -> dict[str, Array]:
    start, end = table.bus["from_bus"], table.bus["to_bus"]
    parallel = table.positive("parallel")
    length = table.number("length_km")
    table.fault(length < 0, "length_km", "negative", "Give zero or more")
    ohm = table.number("x_ohm_per_km") * length / parallel
    rating = (
        table.non_negative("max_i_ka")
        * table.non_negative("df", 1.0)
        * parallel
        * np.sqrt(3)
        * bus_kv[start]
    )
    columns = _ac_branches(
        table.labels, start, end, ohm / bus_kv[start] ** 2, _limit_mw(table, rating)
    )
    return _with_angle_limits(table, columns | _outage_columns(table, rating, parallel))


def _checked_reactance_and_shift(
    net: pandapowerNet, table: Elements, bus_kv: Array, ratings: list[str]
) -> tuple[Array, Array]:
    """`reactance_and_shift`, unless the table has faults, which pandapower would only repeat."""
    earlier_faults = len(table.faults.recorded)
    for field in ratings:
        table.positive(field)
    sides = [f"_{winding}" for winding in WINDINGS] if table.name == "trafo3w" else [""]
    for side in sides:
        vkx_squared = (
            table.number(f"vk{side}_percent") ** 2 - table.number(f"vkr{side}_percent") ** 2
        )
        missing = np.isnan(
            table.optional(f"vk{side}_percent") + table.optional(f"vkr{side}_percent")
        )
        _check_reactance(
            table, np.where(missing | (vkx_squared >= 0), 1.0, np.nan), f"vk{side}_percent"
        )
    if len(table.faults.recorded) > earlier_faults:
        return np.ones(len(sides) * len(table)), np.zeros(len(sides) * len(table))
    reactance, shift = reactance_and_shift(net, table, bus_kv)
    for side, side_reactance, side_shift in zip(
        sides, np.split(reactance, len(sides)), np.split(shift, len(sides)), strict=True
    ):
        _check_reactance(table, side_reactance, f"vk{side}_percent")
        table.fault(~np.isfinite(side_shift), f"shift{side}_degree", "undefined", "Give a number")
    return reactance, np.where(np.isfinite(shift), shift, 0.0)


def _trafos(net: pandapowerNet, table: Elements, bus_kv: Array) -> dict[str, Array]:
    ratings = ["sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"]
    reactance, shift = _checked_reactance_and_shift(net, table, bus_kv, ratings)
    rating = table.positive("sn_mva") * table.positive("df") * table.positive("parallel")
    limit = _limit_mw(table, rating)
    columns = _ac_branches(table.labels, table.bus["hv_bus"], table.bus["lv_bus"], reactance, limit)
    columns |= _outage_columns(table, rating, table.positive("parallel"))
    return _with_angle_limits(table, columns | {"shift_rad": shift})


def _trafo3w_legs(
    net: pandapowerNet,
    table: Elements,
    bus_kv: Array,
    live_bus: Array,
    open_ends: dict[str, set[Any]],
) -> tuple[list[dict[str, Array]], Array]:
    """A branch from each connected winding to the star point; and each star point's bus."""
    ratings = [field for side in WINDINGS for field in (f"sn_{side}_mva", f"vn_{side}_kv")]
    reactance, shift = (
        np.split(values, 3) for values in _checked_reactance_and_shift(net, table, bus_kv, ratings)
    )
    star = len(live_bus) + np.arange(len(table))
    legs, star_bus = [], np.full(len(table), -1)
    for winding, leg_reactance, leg_shift in zip(WINDINGS, reactance, shift, strict=True):
        bus = table.bus[f"{winding}_bus"]
        ends = zip(table.labels, net.bus.index[bus], strict=True)
        is_connected = live_bus[bus] & np.array(
            [bus_index not in open_ends.get(label, ()) for label, bus_index in ends]
        )
        star_bus = np.where(is_connected & (star_bus < 0), bus, star_bus)
        rating = table.positive(f"sn_{winding}_mva") * table.non_negative(f"df_{winding}", 1.0)
        start, end = (bus, star) if winding == "hv" else (star, bus)
        limit = _limit_mw(table, rating)
        leg = _ac_branches(table.labels + f":{winding}", start, end, leg_reactance, limit)
        leg |= {"shift_rad": leg_shift} | _outage_columns(table, rating)
        legs.append(kept_rows(leg, is_connected))
    return legs, np.where(star_bus < 0, table.bus["hv_bus"], star_bus)


def _impedances(table: Elements) -> dict[str, Array]:
    rating = table.positive("sn_mva")
    reactance = table.number("xft_pu") / rating
    columns = _ac_branches(
        table.labels,
        table.bus["from_bus"],
        table.bus["to_bus"],
        reactance,
        _limit_mw(table, rating),
    )
    return _with_angle_limits(table, columns | _outage_columns(table, rating))


def _dclines(table: Elements) -> tuple[dict[str, Any], dict[str, Any]]:
    """DC links, and their fixed losses as demand at the receiving end.

    The flow is what enters the link, positive from its from-bus. It draws `from_share` times that
    at the from-bus, and delivers `to_share` times that at the to-bus. A `to_per_from` is that
    share whichever way the flow goes.
    """
    power, max_mw = table.number("p_mw"), table.optional("max_p_mw", np.inf)
    min_mw = table.optional("min_p_mw")
    table.limits("min_p_mw", "max_p_mw")
    efficiency = 1 - table.non_negative("loss_percent", 0.0) / 100
    table.fault(efficiency <= 0, "loss_percent", "100 or more", "Give the loss in percent")
    is_one_way = np.isnan(min_mw)
    table.fault(
        is_one_way & (max_mw < 0), "max_p_mw", "negative", "Set its direction by p_mw's sign"
    )
    is_backward = np.where(is_one_way, power <= 0, (max_mw <= 0) & (min_mw < 0))
    table.fault(
        (min_mw < 0) & (max_mw > 0) & (efficiency != 1),
        "min_p_mw",
        "a two-way link with a loss_percent is not convex",
        "Model it as two one-way dclines",
    )
    ratio = table.not_too_large("to_per_from", table.optional("to_per_from", 1.0))
    table.fault(~(ratio > 0) | np.isinf(ratio), "to_per_from", "not above 0", "Give it as 0.97")
    has_both = (ratio != 1) & (efficiency != 1)
    table.fault(has_both, "to_per_from", "it has a loss_percent too", "Keep one of the two")
    start, end = table.bus["from_bus"], table.bus["to_bus"]
    low = np.where(is_one_way, np.where(is_backward, -max_mw, 0.0), min_mw)
    high = np.where(is_one_way & is_backward, 0.0, max_mw)
    links = {
        "branch": table.labels,
        "start": start,
        "end": end,
        **dict.fromkeys(("min_flow_mw", "min_rated_mw"), low),
        **dict.fromkeys(("max_flow_mw", "max_rated_mw"), high),
        "from_share": np.where(is_backward, efficiency, 1.0),
        "to_share": np.where(is_backward, 1.0, efficiency) * ratio,
        "is_lossy": efficiency != 1,
        "scheduled_flow_mw": power,
        "flow_direction": np.where(is_one_way & is_backward, -1.0, 1.0),
    }
    losses = {
        "source": table.labels,
        "source_bus": np.where(is_backward, start, end),
        "source_mw": table.not_too_large("loss_mw", table.non_negative("loss_mw", 0.0)),
    }
    return links, losses
