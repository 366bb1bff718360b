"""A grid and the settings, made into each area's demand, reserve and ramp limits."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from coupling.errors import Faults, InputError
from coupling.grid.data import Grid
from coupling.labelled import LARGEST, Array, area_key, or_else, positions, table_of, total_by
from coupling.model.lost_load import with_lost_load
from coupling.model.settings import Settings, is_by_area
from coupling.model.uncertainty import Empirical, Errors, Gaussian, Situation, Uncertainty, factor
from coupling.protocol.options import Options

_GAUSSIAN = Gaussian()


def by_area(name: str, setting: Any, areas: Array, faults: Faults) -> list[Any]:
    """A keyword's value for each area in turn. An area that is left out gets the default."""
    default = getattr(Settings, name, None)
    if not is_by_area(setting):
        return [setting] * len(areas)
    keys = [area_key(area) for area in areas]
    values = {area_key(area): value for area, value in setting.items() if value is not None}
    unknown = [key for key in values if key not in keys]
    faults.add("area", unknown, name, "no such area", f"Use one of {', '.join(keys)}")
    return [values.get(key, default) for key in keys]


def with_demand(grid: Grid) -> Grid:
    """The grid with its fixed injections summed up by node."""
    node = positions(grid.node, grid.source_node)
    return replace(grid, demand_mw=total_by(node, grid.source_mw, len(grid.node)))


def with_reserve(grid: Grid, settings: Settings, faults: Faults, lead_h: float = np.inf) -> Grid:
    """The grid with all that the models need of the settings. `lead_h` is that of its forecast."""
    cv, correlation, risk, models, lost_load = (
        by_area(name, getattr(settings, name), grid.area, faults)
        for name in ("cv", "correlation", "risk", "uncertainty", "value_of_lost_load")
    )
    models = [model or _GAUSSIAN for model in models]
    grid = with_lost_load(grid, np.array(lost_load, dtype=float))
    _check_sizes(grid, faults)
    demand = with_demand(grid).demand_mw
    error_node, error_unit, forecast_mw, stated_sigma = _forecasts(grid)
    tables = _tables_by_node(grid, models, faults)

    share, independent = np.zeros((2, len(grid.node)))
    required, required_down, sigma = np.zeros((3, len(grid.area)))
    unit_share, options = np.zeros(len(grid.unit)), settings.reserve_options or Options()
    options.check_for(len(grid.area))
    error_blocks, error_class = [], np.full(len(grid.area), np.nan)
    for k, area in enumerate(grid.area):
        nodes, in_area = np.flatnonzero(grid.area_index == k), grid.area_index[error_node] == k
        stated = stated_sigma[in_area]
        sigmas = or_else(stated, cv[k] * forecast_mw[in_area])
        try:
            if (table := tables[id(models[k])]) is None:
                local_node = np.searchsorted(nodes, error_node[in_area])
                errors = _equally_correlated(sigmas, local_node, len(nodes), correlation[k])
                with_total = sigmas * (sigmas + correlation[k] * (sigmas.sum() - sigmas))
                of_units = total_by(error_unit[in_area], with_total, len(grid.unit))
            else:
                counts = np.ones(len(table[0]), bool)
                if classes := error_classes(grid, models[k], k, lead_h):
                    counts, error_class[k] = classes[0] == classes[1], classes[1]
                like_now = table[0][counts], table[1]
                errors = _from_table(models[k], like_now, nodes, bool(demand[nodes].any()))
                of_units = _units_in_table(grid, models[k], counts, errors, k)
            required[k] = models[k].reserve_mw(errors, risk[k])
            required_down[k] = models[k].reserve_mw(errors.downward(), risk[k])
            if not required[k] <= LARGEST:
                raise InputError(f"the reserve is beyond {LARGEST:g} MW. Lower cv, or raise risk.")
        except InputError as error:
            problem, _, remedy = str(error).rstrip(".").partition(". ")
            faults.add("area", [area], "uncertainty", problem, remedy)
            continue
        sigma[k], share[nodes] = _sigma_and_shares(errors, demand[nodes])
        unit_share += of_units / sigma[k] ** 2 if sigma[k] else 0.0
        independent[nodes] = errors.independent
        error_blocks.append((nodes, errors.rows))
    # Load that the schedule leaves unserved holds no room.
    rates = np.where(grid.is_lost_load, 0.0, [grid.ramp_up_mw_per_min, grid.ramp_down_mw_per_min])
    activation_mw = _reach(rates, settings.activation_min)
    return replace(
        grid,
        demand_mw=demand,
        reserve_share=share,
        error_mw=_error_rows(error_blocks, len(grid.node)),
        independent_error_mw=independent,
        unit_reserve_share=unit_share,
        required_reserve_mw=required,
        required_down_mw=required_down,
        sigma_mw=sigma,
        error_class=error_class,
        cv=np.array(cv, dtype=float),
        correlation=np.array(correlation, dtype=float),
        risk=np.array(risk, dtype=float),
        uncertainty=np.array([model.name for model in models], dtype=object),
        ramp_up_mw=_reach(grid.ramp_up_mw_per_min, settings.window_min),
        ramp_down_mw=_reach(grid.ramp_down_mw_per_min, settings.window_min),
        activation_up_mw=activation_mw[0],
        activation_down_mw=activation_mw[1],
        room_fee=or_else(grid.reserve_cost, options.fee),
        floor_e_mwh=grid.min_e_mwh,
        reserve=settings.reserve_kind,
        options=options,
        commitment=settings.commitment_options,
        committable=grid.committable & bool(settings.commitment),
        is_fast=grid.start_notice_min <= settings.window_min,
    )


def _check_sizes(grid: Grid, faults: Faults) -> None:
    is_vast = np.abs(np.append(grid.source_mw, grid.min_p_mw.clip(0))) > LARGEST
    if is_vast.any():
        labels, remedy = np.append(grid.source, grid.unit), "Check its numbers, profile and units"
        faults.add("element", labels[is_vast], "p_mw", f"beyond {LARGEST:g} MW", remedy)
        faults.raise_if_any()


def _tables_by_node(
    grid: Grid, models: list[Uncertainty], faults: Faults
) -> dict[int, tuple[Array, Array] | None]:
    """By the id of each model: its table as `by_node` gives it, or None if it has none."""
    # A table for separate nets has the other areas' columns too, and is checked beforehand.
    faults = Faults() if grid.far_pieces else faults
    return {
        id(model): (table := model.table()) and by_node(grid, table, faults)
        for model in dict.fromkeys(models)
    }


def _sigma_and_shares(errors: Errors, demand_mw: Array) -> tuple[float, Array]:
    """The standard deviation of an area's total error, and each node's share of its reserve."""
    weight = errors.contributions()
    if weight.sum() > 1e-12 * np.abs(weight).sum():
        return np.sqrt(weight.sum()), weight / weight.sum()
    weight = np.abs(demand_mw) if demand_mw.any() else np.ones(len(demand_mw))  # nothing varies
    return 0.0, weight / weight.sum()


def _units_in_table(
    grid: Grid, model: Uncertainty, counts: Array, errors: Errors, area: int
) -> Array:
    """By unit: the covariance of its own column of a table with its area's total, or 0."""
    labels, rows = model.table() or ([], errors.rows[:, :0])
    column = positions(labels, grid.unit)
    column[grid.area_index[grid.unit_node_index] != area] = -1
    return -np.append(errors.covariance_with_total(rows[counts]), 0.0)[column]


def _error_rows(blocks: list[tuple[Array, Array]], node_count: int) -> Array:
    """(row, node), from each area's nodes and rows. An area with fewer rows is padded with NaN."""
    rows = np.full((max((len(block) for _, block in blocks), default=0), node_count), np.nan)
    for nodes, block in blocks:
        rows[: len(block), nodes] = block
    return rows


def _forecasts(grid: Grid) -> tuple[Array, Array, Array, Array]:
    """The node, unit or -1, size and any given sigma of each fixed injection, wind and sun.

    The error of a unit that can be curtailed is that of the power that it has available.
    """
    is_uncertain = grid.follows_weather | ~np.isnan(grid.unit_sigma_mw)
    available = np.nan_to_num(grid.max_p_mw[is_uncertain], posinf=0.0).clip(0)
    sigma = np.append(
        grid.source_sigma_mw, grid.unit_sigma_mw[is_uncertain] * grid.is_on[is_uncertain]
    )
    return (
        np.append(positions(grid.node, grid.source_node), grid.unit_node_index[is_uncertain]),
        np.append(np.full(len(grid.source), -1), np.flatnonzero(is_uncertain)),
        np.append(np.abs(grid.source_mw), available),
        sigma,
    )


def _reach(rate: Array, minutes: float) -> Array:
    """MW that a unit can move in the window. No limit stays none, and no rate stays zero."""
    with np.errstate(over="ignore"):
        return np.multiply(rate, minutes, out=rate.copy(), where=np.isfinite(rate) & (rate > 0))


def _equally_correlated(sigmas: Array, node: Array, nodes: int, correlation: float) -> Errors:
    """Errors of these standard deviations at these nodes, any two with the same correlation."""
    summed, squared = total_by(node, sigmas, nodes), total_by(node, sigmas**2, nodes)
    if correlation >= 0:
        return Errors(np.sqrt(correlation) * summed[None], np.sqrt((1 - correlation) * squared))
    count = np.count_nonzero(sigmas)
    if correlation * (count - 1) < -1 - 1e-12:
        raise InputError(
            f"{count} errors can't all have the correlation {correlation:g}. "
            f"Use {-1 / (count - 1):.4g} or more."
        )
    covariance = correlation * np.outer(summed, summed) + np.diag((1 - correlation) * squared)
    return Errors(factor(covariance, "correlation"), np.zeros(nodes))


def _from_table(
    model: Uncertainty, table: tuple[Array, Array], nodes: Array, has_demand: bool
) -> Errors:
    rows, has_column = table
    if has_demand and not has_column[nodes].any():
        raise InputError(
            "the table has no column for this area. "
            "Add one, or give the table to the other areas alone with uncertainty={area: ...}."
        )
    return Errors(rows[:, nodes], np.zeros(len(nodes)), isinstance(model, Empirical))


def by_node(grid: Grid, table: tuple[list[str], Array], faults: Faults) -> tuple[Array, Array]:
    """A user's errors as errors of net demand by node, and which nodes the table speaks of.

    An element's column is the error of its own `p_mw`, so an sgen's lowers the demand. A bus's is
    the error of its net demand. An area's is shared among its nodes in proportion to their power.
    """
    spread = _spread(grid, table[0])[0]
    faults.add(
        "column",
        np.array(table[0], dtype=object)[~spread.any(axis=1)],
        "",
        "not a fixed load, an sgen or gen, a bus or an area in service",
        "Label forecast errors like 'load:3', 'sgen:0', a bus index or 'area:A'",
    )
    return table[1] @ spread, np.abs(spread).sum(axis=0) > 0


def error_classes(
    grid: Grid, model: Uncertainty, area: int, lead_h: float
) -> tuple[Array, int] | None:
    """As `Uncertainty.classes` gives them, for one area of the grid as it is now forecast."""
    if not (model.has_classes and (table := model.table())):
        return None
    spread, forecast_mw = _spread(with_demand(grid), table[0])
    weights = spread[:, grid.area_index == area].sum(axis=1)
    return model.classes(weights, Situation(lead_h, float(weights @ forecast_mw)))


def _spread(grid: Grid, labels: list[str]) -> tuple[Array, Array]:
    """By column of a table: what a MW adds to each node's net demand, and its own forecast."""
    source_node, supplies = positions(grid.node, grid.source_node), ("sgen", "gen")
    source, unit = positions(grid.source, labels), positions(grid.unit, labels)
    bus = positions(
        [area_key(index) for index in grid.bus], [label.removeprefix("bus:") for label in labels]
    )
    bus_node = positions(grid.node, grid.bus_node)
    area = positions([f"area:{area_key(area)}" for area in grid.area], labels)
    power = total_by(source_node, np.abs(grid.source_mw), len(grid.node))
    spread, forecast_mw = np.zeros((len(labels), len(grid.node))), np.zeros(len(labels))
    for k, label in enumerate(labels):
        if source[k] >= 0:
            spread[k, source_node[source[k]]] = -1.0 if table_of(label) in supplies else 1.0
            forecast_mw[k] = spread[k].sum() * grid.source_mw[source[k]]
        elif unit[k] >= 0 and table_of(label) in supplies:
            spread[k, grid.unit_node_index[unit[k]]] = -1.0
            forecast_mw[k] = np.nan_to_num(grid.max_p_mw[unit[k]], posinf=0.0)
        elif bus[k] >= 0 and bus_node[bus[k]] >= 0:
            spread[k, bus_node[bus[k]]], forecast_mw[k] = 1.0, grid.demand_mw[bus_node[bus[k]]]
        elif area[k] >= 0:
            in_area = grid.node_area == grid.area[area[k]]
            weight = power * in_area if power[in_area].any() else in_area
            spread[k], forecast_mw[k] = weight / weight.sum(), grid.demand_mw[in_area].sum()
    return spread, forecast_mw
