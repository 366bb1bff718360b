"""PyPSA's generators and loads."""

from __future__ import annotations

import numpy as np
import pandapower as pp

from coupling.files.pypsa.branches import power_limits
from coupling.files.pypsa.file import Component
from coupling.files.pypsa.tables import ALMOST_NOTHING, Rows, Tables, times_capacity
from coupling.labelled import Array
from coupling.tolerances import NEGLIGIBLE, NOTICEABLE

#: By direction: the limit between two snapshots, and the one at a start or a stop.
_RAMPS = {
    "up": ("ramp_limit_up", "ramp_limit_start_up"),
    "down": ("ramp_limit_down", "ramp_limit_shut_down"),
}
#: Attributes that can keep a generator from being built, though it would earn its capital cost.
_OTHER_RULES = (
    *("overnight_cost", "fom_cost", "p_nom_mod", "p_nom_set", "e_sum_max"),
    *(*_RAMPS["up"], *_RAMPS["down"]),
)


def add_loads(tables: Tables) -> None:
    loads = tables.component("loads")
    p_mw = -loads.static("sign", -1.0) * loads.series("p_set")
    rows = tables.add("load", loads, pp.create_loads, buses=loads.buses("bus"), p_mw=p_mw[0])
    rows.profile("MW", p_mw)


def add_generators(tables: Tables) -> None:
    """A generator injects its `sign` times its power. Its carrier becomes its `type`."""
    units = tables.component("generators")
    sign, capacity = units.static("sign", 1.0), units.capacity()
    is_committable = units.flag("committable")
    units.refuse(sign == 0, "sign", "zero", "Give 1 or -1")
    sign = np.where(sign == 0, 1.0, sign)
    least, most = np.broadcast_arrays(*(sign * mw for mw in power_limits(units, capacity)))
    low, high = np.where(sign > 0, [least, most], [most, least])
    high = np.where(is_committable, high.clip(ALMOST_NOTHING), high)
    first_high = np.maximum(low[0], high[0])
    rows = tables.add(
        "gen",
        units,
        pp.create_gens,
        buses=units.buses("bus"),
        p_mw=np.clip(0.0, low[0], first_high),
        min_p_mw=low[0],
        max_p_mw=first_high,
        controllable=True,
        type=units.text("carrier"),
        slack=_is_slack(units),
    )
    has_size = rows.profile("MW", high, even_if_constant=first_high != high[0])
    rows.profile(
        "min MW", low, even_if_constant=has_size & (low[0] == first_high) & (first_high != 0)
    )
    rows.price(
        units.series("marginal_cost") / sign,
        units.constant("marginal_cost_quadratic") / sign**2,
        units.constant("stand_by_cost", where=is_committable) * is_committable,
    )
    _refuse_if_added_later(tables, units, capacity)
    size_mw = np.abs(sign) * capacity
    limits = {way: _ramp_limits(units, size_mw, *names) for way, names in _RAMPS.items()}
    rise_mw, fall_mw = np.broadcast_arrays(limits["up"][0], limits["down"][0])
    _add_ramps(tables, rows, np.where(sign > 0, [rise_mw, fall_mw], [fall_mw, rise_mw]))
    is_ramped = np.isfinite([rise_mw, fall_mw]).any(axis=(0, 1))
    initial_mw = np.where(is_ramped, sign * units.static("p_init", np.nan), np.nan)
    initial_mw[is_committable & (_snapshots_on(units) < 0)] = np.nan  # PyPSA takes 0, as we do
    initial_mw[is_committable & (initial_mw == 0)] = ALMOST_NOTHING  # as it was on
    if not np.isnan(initial_mw).all():
        rows.set(initial_p_mw=initial_mw)
    if is_committable.any():
        _add_commitment(tables, rows, units, (low, high), limits)


def _refuse_if_added_later(tables: Tables, units: Component, capacity: Array) -> None:
    """A solve builds a generator that pays at the file's prices, unless some rule is against it."""
    is_unbuilt = units.is_extendable() & (capacity == 0) & ~units.flag("committable")
    is_unbuilt &= (units.static("p_nom") > 0) & (units.static("p_nom_max", np.inf) > 0)
    if not is_unbuilt.any() or len(tables.component("global_constraints")):
        return
    for name in _OTHER_RULES:
        is_unbuilt &= ~np.nan_to_num(units.series(name, np.nan), posinf=0, neginf=0).any(axis=0)
    price = tables.component("buses").series("marginal_price", np.nan)[:, units.buses("bus")]
    margin = units.static("sign", 1.0) * price - units.series("marginal_cost")
    shares = np.where(margin > 0, units.series("p_max_pu", 1.0), units.series("p_min_pu"))
    earned = (tables.snapshots.hours[:, None] * margin * shares).sum(axis=0)
    units.refuse(
        is_unbuilt & (earned > (1 + NOTICEABLE) * units.static("capital_cost") + NOTICEABLE),
        "p_nom_opt",
        "it is 0 though the unit would pay at the file's prices, as if added after the solve",
        "Solve again, or set p_nom_extendable to False and p_nom to what is built",
    )


def _is_slack(units: Component) -> Array:
    """The first that PyPSA calls so, or else the first of all. It only fixes the angles."""
    rank = units.is_active * (1 + (units.text("control") == "Slack"))
    return np.arange(len(units)) == (rank.argmax() if len(units) else -1)


def _snapshots_on(units: Component) -> Array:
    """For how many each has been on before the first, or as a negative off."""
    down, up = units.static("down_time_before"), units.static("up_time_before", 1.0)
    return np.where(down > 0, -down, np.where(up > 0, up, -np.inf))


def _ramp_limits(
    units: Component, size_mw: Array, between: str, at_a_switch: str
) -> tuple[Array, Array]:
    """In MW, by (snapshot, member). Where only one of the two is given, the other is its size."""
    shares = np.broadcast_arrays(units.series(between, np.nan), units.static(at_a_switch, np.nan))
    limits_mw = times_capacity(np.nan_to_num(shares, nan=1.0, posinf=np.inf), size_mw)
    between_mw, at_a_switch_mw = np.where(np.isnan(shares).all(axis=0), np.inf, limits_mw)
    return between_mw, at_a_switch_mw


def _add_ramps(tables: Tables, rows: Rows, limits_mw: Array) -> None:
    """`limits_mw` is (up or down, snapshot, member). PyPSA's hold for a snapshot of any length."""
    if np.isinf(limits_mw).all():
        return
    minutes = 60 * tables.snapshots.hours[:, None]
    columns = {"ramp_up": "ramp_mw_per_min", "ramp_down": "ramp_down_mw_per_min"}
    for (aspect, column), limit_mw in zip(columns.items(), limits_mw, strict=True):
        # Where only some snapshots have no limit, a vast one stands in.
        has_limit = np.isfinite(limit_mw).any(axis=0)
        rates = np.where(has_limit, limit_mw.clip(None, 1e7), np.inf) / minutes
        fastest = rates.max(axis=0)
        rows.set(**{column: fastest})
        is_scaled = has_limit & (fastest > 0)
        rows.profile(aspect, np.divide(rates, fastest, out=np.ones(rates.shape), where=is_scaled))


def _add_commitment(
    tables: Tables,
    rows: Rows,
    units: Component,
    range_mw: tuple[Array, Array],
    limits: dict[str, tuple[Array, Array]],
) -> None:
    """PyPSA counts its times in snapshots."""
    low, high = range_mw
    is_committable, hours = units.flag("committable"), tables.snapshots.hours
    columns = {"committable": is_committable}
    for way in ("up", "down"):
        count = units.static(f"min_{way}_time")
        units.refuse(
            is_committable & (count > 1) & (np.ptp(hours) > 0),
            f"min_{way}_time",
            "it counts snapshots, and those differ in length",
            "Give all the same weighting",
        )
        columns[f"min_{way}_h"] = np.where(count > 1, count * hours[0], 0.0)
    columns["on_before_h"] = hours[0] * (up := _snapshots_on(units))
    for name in ("start_up_cost", "shut_down_cost"):
        columns[name] = units.constant(name, where=is_committable)
    start_mw, stop_mw = limits["up"][1], limits["down"][1]
    rows.set(**columns, start_up_mw=start_mw.min(axis=0), shut_down_mw=stop_mw.min(axis=0))

    problem = "a committable generator that can take power is not read"
    units.refuse(is_committable & (low < 0).any(axis=0), "p_min_pu", problem, "Give 0 or more")
    is_modular = is_committable & (units.static("p_nom_mod") > 0)
    units.refuse(is_modular, "p_nom_mod", "modules are not read", "Give each as a generator")
    owed = np.where(up > 0, units.static("min_up_time") - up, 0)
    is_owed = np.arange(len(high))[:, None] < owed
    units.refuse(
        is_committable & (is_owed & (high < low)).any(axis=0),
        "p_max_pu",
        "it is below p_min_pu while the unit still owes its min_up_time, which has no solution",
        "Raise up_time_before",
    )
    least_mw = low + NEGLIGIBLE * np.abs(low) + ALMOST_NOTHING
    for way, (between, at_a_switch) in _RAMPS.items():
        between_mw, switch_mw = limits[way]
        with np.errstate(invalid="ignore"):
            is_odd = (switch_mw - between_mw > least_mw) | (switch_mw < low * (1 - NEGLIGIBLE))
        units.note(
            is_committable & is_odd.any(axis=0),
            f"The {at_a_switch} of {{names}}, which is 1 unless given, is not from p_min_pu up to "
            f"p_min_pu plus {between}. PyPSA's equations then forbid some starts and stops that "
            "these limits allow, so its cost can be higher.",
        )
