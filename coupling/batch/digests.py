"""Fingerprints of a run's inputs, by which a checkpoint knows what it was made from."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from coupling.batch.stretches import Rolling, Stretch
from coupling.coordinator.choice import Method
from coupling.grid.data import Grid
from coupling.grid.extension import Extension
from coupling.grid.profiles import Profiles
from coupling.labelled import Array, area_key
from coupling.market.horizons import in_period
from coupling.market.preparing import constrained
from coupling.model.horizon import State, linked
from coupling.model.settings import Settings
from coupling.model.uncertainty import Empirical, Uncertainty
from coupling.results.attributes import attributes
from coupling.results.commitment import input_values
from coupling.results.stores import DAY_AHEAD_LIMITS

#: What a checkpoint's digests cover. Checkpoints outlive releases: don't edit these, but add one.
_LIMITS = (
    *("min_flow_mw", "max_flow_mw", "interface", "interface_min_mw", "interface_max_mw"),
    *("member_interface", "member_branch", "member_sign"),
)
_NETWORK = (
    *("bus", "bus_node", "bus_area", "unit", "unit_node", "min_p_mw", "max_p_mw", "scheduled_p_mw"),
    *("ramp_up_mw_per_min", "ramp_down_mw_per_min", "cost_c0", "cost_c1", "cost_c2"),
    *("source", "source_node", "source_mw", "source_sigma_mw", "source_scaling"),
    *("branch", "from_node", "to_node", "susceptance", "shift_rad", "min_rated_mw", "max_rated_mw"),
    *("from_share", "to_share", "flow_c0", "flow_c1", "flow_c2", "scheduled_flow_mw"),
    *("kink_owner", "kink_mw", "kink_slope", "reference_angle_rad"),
)
_NAMES = (
    *("name", "bus_name", "bus_x", "bus_y", "unit_name", "unit_bus", "source_name", "source_bus"),
    *("branch_name", "from_bus", "to_bus"),
)

#: Beside a run's inputs: what its "settings" would be with the reserve that was once the default.
IF_AGGREGATE = "settings with the aggregate reserve"


def digest(*parts: Any) -> str:
    """A fingerprint of arrays and plain data, blind to rounding in the last bits of a number."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype.kind == "f":
            mantissa, exponent = np.frexp(
                np.nan_to_num(part, nan=-1e300, posinf=1e301, neginf=-1e301)
            )
            hashed.update((np.ldexp(np.round(mantissa * 2**30), exponent - 30) + 0.0).tobytes())
        else:
            plain = part.tolist() if isinstance(part, np.ndarray) else part
            hashed.update(json.dumps(plain, sort_keys=True, default=str).encode())
    return hashed.hexdigest()


def market_digests(grid: Grid, settings: Settings, method: Method) -> dict[str, str]:
    """By kind of input, of all that makes one market."""
    units = grid.select(unit=~grid.is_lost_load)
    *search, seed = map(float, vars(grid.commitment).values())
    rules = digest(*input_values(units).values(), search + [seed] * bool(seed))
    optional = {"commitment": rules} if grid.committable.any() else {}
    optional |= {"stores": stores_digest(grid)} if grid.is_store.any() else {}
    if np.isfinite(units.initial_p_mw).any():
        optional["first outputs"] = digest(units.initial_p_mw)
    return optional | {
        "network": network_digest(grid),
        "limits": limits_digest(grid),
        "settings": settings_digest(grid, settings, method),
        IF_AGGREGATE: settings_digest(
            replace(grid, reserve="aggregate"), replace(settings, reserve="aggregate"), method
        ),
        "names": digest(*(getattr(grid, name) for name in _NAMES), sorted(grid.skipped)),
        "day_ahead": _earlier_result_digest(settings.day_ahead),
    }


def series_digests(
    grid: Grid, settings: Settings, method: Method, rows: Profiles, rolling: Rolling
) -> dict[str, str]:
    periods, update = rows.periods, rows.update
    inputs = market_digests(grid, settings, method)
    inputs["profiles"] = digest(periods.time.astype(str), rows.names, rows.values)
    if update:
        issued = None if update.issued is None else update.issued.astype(str)
        inputs["update"] = digest(update.period, issued, update.names, update.values)
    if rows.actual:
        inputs["actual"] = digest(rows.actual.period, rows.actual.names, rows.actual.values)
    if rows.actual and settings.balancing:
        terms = settings.balancing, float(settings.activation_min)
        inputs["balancing"] = digest(*terms, rows.actual.share, grid.source_is_weather)
    if rolling.horizon > 1:
        windows = rolling.horizon, rolling.stride, bool(rolling.carry), periods.local_timezone
        inputs |= {"windows": digest(periods.duration_h, *windows), "stores": stores_digest(grid)}
    return inputs


def network_digest(grid: Grid) -> str:
    """Of the net's own elements, without the units that stand for unserved load."""
    without_lost_load = grid.select(unit=~grid.is_lost_load)
    return digest(*(getattr(without_lost_load, name) for name in _NETWORK))


def limits_digest(grid: Grid) -> str:
    """Of the limits on angles and interfaces, of wind and sun, and of users' own constraints."""
    parts = [getattr(grid, name) for name in _LIMITS]
    for extension in grid.extensions:
        parts += [extension.matrix.toarray(), *_costs_and_bounds(extension)]
    units = grid.select(unit=~grid.is_lost_load)
    if units.follows_weather.any() or np.isfinite(units.unit_sigma_mw).any():
        parts += [units.follows_weather, units.unit_sigma_mw]
    return digest(*parts)


def _costs_and_bounds(extension: Extension) -> list[Array]:
    bounds = extension.lower, extension.upper, extension.row_lower, extension.row_upper
    return [extension.cost, extension.curvature, *bounds]


def stores_digest(grid: Grid) -> str:
    stores = grid.select(unit=grid.is_store)
    sizes = stores.min_e_mwh, stores.max_e_mwh, stores.initial_e_mwh
    # What the first release lacked counts only where it is used, so that its digests hold.
    flows = stores.inflow_mw, stores.standing_loss, stores.spill_cost
    later = np.array([*flows, stores.ends_free, stores.is_cyclic], float)
    optional = [later] * bool(later.any())
    return digest(*sizes, stores.charge_efficiency, stores.discharge_efficiency, *optional)


def settings_digest(grid: Grid, settings: Settings, method: Method) -> str:
    """Of the settings as each area has them, so that 60 and 60.0 are the same."""
    described = attributes(grid, settings, method)
    options = {
        name: area_key(described[name])
        for name in (*method.attributes(), "window_min", "day_ahead", "reserve")
    }
    uncertainty = settings.uncertainty
    models = uncertainty.values() if isinstance(uncertainty, Mapping) else [uncertainty]
    tables = [
        part
        for model in models
        if isinstance(model, Uncertainty)
        for part in (*(model.table() or ()), getattr(model, "confidence", 0))
    ]
    by_area = (getattr(grid, name) for name in ("cv", "correlation", "risk", "uncertainty"))
    lost_load = grid.value_of_lost_load
    # Settings that the first release lacked count only where they are used, so its digests hold.
    optional = [lost_load] * bool(np.isfinite(lost_load).any())
    optional += [grid.outage, grid.emergency_mw, grid.circuits] * grid.is_secured
    for model in models:
        if isinstance(model, Empirical) and model.has_classes:
            optional += [*model.conditions, np.array(model.levels)]
    if grid.holds_options:
        terms = np.array([*vars(grid.options).values(), settings.activation_min], float)
        optional += [terms, grid.room_fee]
    if isinstance(day_ahead := settings.day_ahead, xr.Dataset):
        schedule = day_ahead.drop_vars([*DAY_AHEAD_LIMITS, "day_ahead_rounds"], errors="ignore")
        optional += [
            array.values for name, array in schedule.items() if str(name).startswith("day_ahead_")
        ]
    return digest(options, *by_area, *tables, *optional)


def _earlier_result_digest(day_ahead: Any) -> str:
    """Of what `settings_digest` leaves out: the labels of the schedule, and its units' limits."""
    if not isinstance(day_ahead, xr.Dataset):
        return digest()
    limits = DAY_AHEAD_LIMITS if DAY_AHEAD_LIMITS[0] in day_ahead else ("min_p_mw", "max_p_mw")
    names = ("time", "area", "bus", "unit", "branch", *limits)
    return digest(*(day_ahead[name].values for name in names if name in day_ahead.variables))


def black_box_digest(method: Method, first_market: Callable[[], xr.Dataset]) -> dict[str, str]:
    """A black box shows only what it does, so it is known by its costs in one market."""
    if not method.markets:
        return {}
    costs = first_market()["area_cost"].values.ravel()
    return {"markets": digest([f"{cost:.5g}" for cost in costs])}


def constraints_digest(markets: Iterable[Grid], settings: Settings) -> str:
    """Of what users' functions add to these markets, with and without a day-ahead schedule.

    No market is cleared for this. In the schedule that stands in, each unit is at mid-range.
    """
    parts: list[Any] = []
    for market in markets if settings.constraints else ():
        least, most = (limit.clip(-1e6, 1e6) for limit in (market.min_p_mw, market.max_p_mw))
        no_flow = np.zeros(len(market.branch))
        scheduled = replace(market, day_ahead_p_mw=(least + most) / 2, day_ahead_flow_mw=no_flow)
        parts += [*_constraint_parts(market, settings), *_constraint_parts(scheduled, settings)]
    return digest(*parts)


def _constraint_parts(market: Grid, settings: Settings) -> Iterator[Any]:
    try:
        extensions = constrained(market, settings).extensions
    except Exception as error:  # if the real market has this fault too, it is raised there
        yield type(error).__name__
        return
    for extension in extensions:
        if not extension.is_link:
            matrix = extension.matrix.sorted_indices()
            yield from ([*extension.variables], [*extension.rows])
            yield from (matrix.indptr, matrix.indices, matrix.data)
            yield from _costs_and_bounds(extension)


def _separate_markets(grid: Grid, settings: Settings, rows: Profiles) -> Iterator[Grid]:
    """Each row's grid, on the day-ahead forecast and on the last one."""
    for row, now in enumerate(rows.periods.time):
        yield in_period(grid, settings, rows, row)
        if rows.update:
            yield in_period(grid, settings, rows, row, now)


def _linked_markets(grid: Grid, settings: Settings, stretch: Stretch) -> Iterator[Grid]:
    """The grid of the first day and of each window, as if it began in the net's own state."""
    rows = stretch.rows
    windows = [(span.first, span.end, rows.periods.time[span.first]) for span in stretch.spans]
    for first, end, now in [(0, stretch.days[1], None), *windows]:
        grids = [in_period(grid, settings, rows, row, now) for row in range(first, end)]
        yield linked(grids, rows.periods[first:end], State.of(grid))


def hours_digest(grid: Grid, settings: Settings, rows: Profiles) -> str:
    return constraints_digest(_separate_markets(grid, settings, rows), settings)


def windows_digest(grid: Grid, settings: Settings, stretch: Stretch) -> str:
    return constraints_digest(_linked_markets(grid, settings, stretch), settings)
