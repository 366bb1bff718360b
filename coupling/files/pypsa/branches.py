"""PyPSA's buses, lines, transformers and links."""

from __future__ import annotations

import json
import re
from functools import partial

import numpy as np
import pandapower as pp

from coupling.files.pypsa.file import Component, varies
from coupling.files.pypsa.tables import ALMOST_NOTHING, Rows, Tables, append, times_capacity
from coupling.files.pypsa.types import type_figures
from coupling.labelled import Array, components, or_else


def add_buses(tables: Tables) -> None:
    buses = tables.component("buses")
    create = partial(pp.create_buses, nr_buses=len(buses))
    rows = tables.add("bus", buses, create, vn_kv=buses.static("v_nom", 1.0))
    rows.set(country=buses.text("country"), carrier=buses.text("carrier", "AC"))
    if (points := np.column_stack([buses.static("x"), buses.static("y")])).any():
        rows.set(geo=[json.dumps({"coordinates": xy, "type": "Point"}) for xy in points.tolist()])


def _ends(tables: Tables) -> Array:
    """(end, branch): the buses of the active lines, and then of the active transformers."""
    branches = map(tables.component, ("lines", "transformers"))
    return np.hstack(
        [np.stack([of.buses("bus0"), of.buses("bus1")])[:, of.is_active] for of in branches]
    )


def _finite(tables: Tables, branches: Component, impedance: Array, capacity: Array) -> Array:
    """The impedances, where an infinite one takes a branch of no capacity out of service.

    One that has a capacity carries power in PyPSA if it closes no loop, and then any will do.
    """
    ends, is_open = _ends(tables), ~np.isfinite(impedance)
    start, end, in_a_loop = branches.buses("bus0"), branches.buses("bus1"), np.zeros_like(is_open)
    for k in np.flatnonzero(is_open & (capacity > 0) & branches.is_active):
        itself = ((ends[0] == start[k]) & (ends[1] == end[k])).argmax()
        island = components(len(tables.net.bus), *np.delete(ends, itself, axis=1))
        in_a_loop[k] = island[start[k]] == island[end[k]]
    problem = "it has a capacity and lies in a loop, but a 0 here makes its reactance infinite"
    branches.refuse(in_a_loop, "num_parallel or s_nom", problem, "Raise that, or make it inactive")
    branches.is_active &= ~is_open | (capacity > 0)
    return np.where(is_open, 0.1, impedance)


def _is_ac(tables: Tables, bus: Array) -> Array:
    """In any other network, such as one of DC lines, PyPSA shares out flows by resistance.

    The first bus of all that lines and transformers join decides for them all.
    """
    island = components(len(tables.net.bus), *_ends(tables))
    first_bus = np.unique(island, return_index=True)[1][island]
    return tables.net.bus["carrier"].to_numpy()[first_bus[bus]] == "AC"


def add_lines(tables: Tables) -> None:
    lines = tables.component("lines")
    start, end, of_type = lines.buses("bus0"), lines.buses("bus1"), type_figures(tables, lines)
    with np.errstate(divide="ignore", invalid="ignore"):
        circuit_km = lines.static("length") / lines.static("num_parallel", 1.0)
    r, x = (or_else(of_type[f"{n}_per_length"] * circuit_km, lines.static(n)) for n in "rx")
    is_ac = _is_ac(tables, start)
    capacity = lines.capacity()
    ohm = _finite(tables, lines, np.where(is_ac, x, r), capacity)
    length_km = np.where(lines.static("length") > 0, lines.static("length"), 1.0)
    rating = _as_rating(capacity)
    rows = tables.add(
        "line",
        lines,
        pp.create_lines_from_parameters,
        from_buses=start,
        to_buses=end,
        length_km=length_km,
        r_ohm_per_km=np.nan_to_num(r, posinf=0.0) / length_km,
        x_ohm_per_km=ohm / length_km,
        c_nf_per_km=0.0,
        max_i_ka=rating / (np.sqrt(3) * tables.net.bus["vn_kv"].to_numpy()[start]),
    )
    is_ac_line = np.isin(lines.text("carrier"), ("", "AC")) & is_ac
    _limit(rows, lines, capacity, has_angle=is_ac_line)


def add_transformers(tables: Tables) -> None:
    """The tap is taken into the short-circuit voltage, as it only scales the reactance.

    That is per unit of `s_nom`, or of its type's, whatever an extendable one has grown to.
    """
    trafos = tables.component("transformers")
    start, end, of_type = trafos.buses("bus0"), trafos.buses("bus1"), type_figures(tables, trafos)
    parallel = trafos.static("num_parallel", 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        r = or_else(of_type["vscr"] / 100 / parallel, trafos.static("r"))
        x_of_type = np.sqrt(of_type["vsc"] ** 2 - of_type["vscr"] ** 2) / 100 / parallel
    steps = trafos.static("tap_position") - of_type["tap_neutral"]
    tap = or_else(1 + steps * of_type["tap_step"] / 100, trafos.static("tap_ratio", 1.0))
    per_unit = tap * np.where(_is_ac(tables, start), or_else(x_of_type, trafos.static("x")), r)
    base_mva, kv = or_else(of_type["s_nom"], trafos.static("s_nom")), tables.net.bus["vn_kv"].values
    capacity = np.where(trafos.is_extendable(), trafos.capacity(), base_mva)
    rating = _as_rating(capacity)
    with np.errstate(divide="ignore", invalid="ignore"):
        per_unit = _finite(tables, trafos, per_unit * (rating / base_mva), capacity)
    is_optimised = trafos.static("phase_shift_min") < trafos.static("phase_shift_max")
    problem = "phase shifts are not optimised here"
    trafos.refuse(is_optimised, "phase_shift_max", problem, "Give it one phase_shift instead")
    rows = tables.add(
        "trafo",
        trafos,
        pp.create_transformers_from_parameters,
        hv_buses=start,
        lv_buses=end,
        sn_mva=rating,
        vn_hv_kv=kv[start],
        vn_lv_kv=kv[end],
        vk_percent=100 * per_unit,
        shift_degree=or_else(of_type["phase_shift"], trafos.constant("phase_shift")),
        **dict.fromkeys(("vkr_percent", "pfe_kw", "i0_percent"), 0.0),
    )
    _limit(rows, trafos, capacity, has_angle=True)


def _as_rating(capacity: Array) -> Array:
    """pandapower needs a rating that is finite and above 0."""
    return np.where(np.isfinite(capacity) & (capacity > 0), capacity, 1.0)


def _limit(rows: Rows, branches: Component, capacity: Array, has_angle: Array | bool) -> None:
    limit_mw = times_capacity(branches.series("s_max_pu", 1.0), capacity)
    branches.refuse((limit_mw < 0).any(axis=0), "s_max_pu", "its limit is negative", "Correct it")
    loading = 100 * limit_mw[0].clip(ALMOST_NOTHING) / _as_rating(capacity)
    rows.set(max_loading_percent=np.where(np.isinf(loading), 0.0, loading))
    rows.profile("MW", limit_mw)
    degrees = np.where(has_angle, branches.static("v_ang_max", np.inf), np.inf)
    if np.isfinite(degrees).any():
        rows.set(min_angle_degree=-degrees, max_angle_degree=degrees)


def add_links(tables: Tables) -> None:
    links = tables.component("links")
    start, end, capacity = links.buses("bus0"), links.buses("bus1"), links.capacity()
    low, high = power_limits(links, capacity)
    efficiency = links.constant("efficiency", 1.0)
    links.refuse(efficiency <= 0, "efficiency", "not above 0", "Make it a generator or a load")
    _refuse_other_links(links)
    rows = tables.add(
        "dcline",
        links,
        partial(append, table="dcline"),
        from_bus=start,
        to_bus=end,
        max_p_mw=high[0],
        **dict.fromkeys(("vm_from_pu", "vm_to_pu"), 1.0),
    )
    rows.set(min_p_mw=low[0], to_per_from=efficiency, type=links.text("carrier"))
    is_changing = varies(low) | varies(high)
    rows.profile("max MW", high, even_if_constant=is_changing)
    rows.profile("min MW", low, even_if_constant=is_changing)
    rows.price(links.series("marginal_cost"), links.constant("marginal_cost_quadratic"))
    links.note(
        (low < 0).any(axis=0) & (efficiency < 1),
        "Run backwards, the link {names} gives more power than it takes, as in PyPSA. To have "
        "losses both ways, make it two one-way links.",
    )


def power_limits(members: Component, capacity: Array) -> tuple[Array, Array]:
    """A link's or a generator's least and most power. A `p_set` fixes it."""
    low = times_capacity(members.series("p_min_pu"), capacity)
    high = times_capacity(members.series("p_max_pu", 1.0), capacity)
    fixed, is_committable = members.series("p_set", np.nan), members.flag("committable")
    rounding = 1e-9 * np.nan_to_num(capacity, posinf=0.0)
    is_crossed = (low > high + rounding).any(axis=0) & ~is_committable
    members.refuse(is_crossed, "p_min_pu", "above p_max_pu in some snapshot", "Correct one of them")
    if np.isnan(fixed).all():
        return np.where(is_committable, low, np.minimum(low, high)), high
    is_beyond = ((fixed < low - rounding) | (fixed > high + rounding)).any(axis=0)
    members.refuse(is_beyond, "p_set", "beyond its limits", "Correct it, or set it to NaN")
    problem = "a fixed output is not read for a committable one"
    members.refuse(is_committable & ~np.isnan(fixed).all(axis=0), "p_set", problem, "Set it to NaN")
    return or_else(fixed, low), or_else(fixed, high)


def _refuse_other_links(links: Component) -> None:
    for name in links.attributes():
        if re.fullmatch(r"bus([2-9]|\d\d+)", name):
            problem = "a link with more than two ends is not read"
            links.refuse(
                links.text(name) != "", name, problem, "Keep the electricity network alone"
            )
