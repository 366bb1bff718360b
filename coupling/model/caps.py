"""Caps: limits on what some units give over all periods, such as their CO2.

A cap is an interface whose flow is the sum of factor * p over its units, and whose limits are per
hour. So a market gets the share of a cap that its hours have:

    cap     sum of hours * lower  <=  sum of hours * flow  <=  sum of hours * upper

The area that keeps a cap has this row, and the others send it their subtotals. If a market only
looks at its later periods, those have a row of their own, so that the earlier can't draw on them.
An intraday window takes the share that the day-ahead schedule has given its periods.
"""

from __future__ import annotations

from typing import TypeVar

import linopy
import numpy as np
from scipy import sparse

from coupling.grid.data import Grid
from coupling.grid.periods import along_time
from coupling.grid.view import Labelled
from coupling.labelled import Array, incidence
from coupling.model.named import NamedProgram
from coupling.protocol.periods import without_period

Model = TypeVar("Model", bound=NamedProgram)


def interface_hours(grid: Grid) -> Array:
    """By interface: the length of its period."""
    return grid.duration_h.repeat(len(grid.interface) // grid.period_count)


def _sums(grid: Grid) -> sparse.csr_array:
    """(row, interface): the hours with which each period's flow counts in the rows "cap"."""
    count = len(grid.interface) // grid.period_count
    period, cap = np.divmod(np.arange(len(grid.interface)), max(count, 1))
    is_looked_at = period >= (grid.kept_periods or grid.period_count)
    row = np.where(grid.is_cap, cap + count * is_looked_at, -1)
    return incidence(row, 2 * count, interface_hours(grid))[np.unique(row[row >= 0])]


def with_caps(model: Model, grid: Grid) -> Model:
    """A zonal market has no interfaces, and yet its units keep the caps."""
    flows = model.selector_rows(model.columns["interface_flow"])
    if not flows.shape[0]:
        flows = grid.cap_matrix @ model.selector_rows(model.units)
    sums, planned = _sums(grid), np.nan_to_num(grid.day_ahead_above_mean)
    lower, upper = (sums @ (mw + planned) for mw in (grid.interface_min_mw, grid.interface_max_mw))
    return model.with_rows("cap", sums @ flows, lower, upper)


def cap_limits(model: linopy.Model, grid: Grid) -> None:
    """The same rows, in a model whose variables lie along time."""
    if not grid.is_cap.any():
        return
    shown = along_time(grid)
    caps = Labelled(shown.select(interface=shown.is_cap))
    mean = 1.0 * model.variables["interface_flow"].sel(interface=caps.index("interface"))
    if grid.is_linked:
        share = np.outer(grid.duration_h / grid.duration_h.sum(), np.ones(shown.is_cap.sum()))
        mean = (caps.along("interface", share) * mean).sum("time")
    model.add_constraints(mean >= caps.interface_min_mw, name="cap_min")
    model.add_constraints(mean <= caps.interface_max_mw, name="cap_max")


def cap_duals(model: NamedProgram, grid: Grid, row_dual: Array) -> Array | float:
    """By interface: what those rows add to the dual of its flow."""
    return row_dual[model.rows["cap"]] @ _sums(grid) if len(model.rows["cap"]) else 0.0


def unevenness(grid: Grid, values: Array) -> Array:
    """By interface: a cap's value less its mean over the periods, and 0 for any other."""
    if not grid.is_cap.any():
        return np.zeros(len(values))
    sums = _sums(grid)
    return grid.is_cap * (values - (sums @ values / sums.sum(axis=1)) @ sums.sign())


def above_mean(grid: Grid, p_mw: Array) -> Array:
    return unevenness(grid, grid.cap_matrix @ p_mw)


def limited_flow(grid: Grid, p_mw: Array, flow_mw: Array) -> Array:
    """By interface: what its limits hold for, which is its flow or a cap's mean flow."""
    return grid.interface_flow(p_mw, flow_mw) - above_mean(grid, p_mw)


def with_overruns(model: Model, grid: Grid) -> Model:
    """With columns for the flow of each cap in each period that its rows don't count."""
    into_rows = incidence(model.rows["cap"], len(model.program.row_lower)) @ _sums(grid)
    for name, sign in (("surplus", -1.0), ("short", 1.0)):
        hours = interface_hours(grid)[grid.is_cap]
        model = model.with_columns(name, sign * into_rows[:, grid.is_cap], 0.0, np.inf, hours)
    return model


def overruns(model: NamedProgram, grid: Grid, x: Array) -> dict[str, float]:
    """By cap: how far those columns take it above its limits, or as a negative below."""
    by_period = x[model.columns["surplus"]] - x[model.columns["short"]]
    totals = grid.duration_h @ by_period.reshape(grid.period_count, -1)
    labels = map(without_period, grid.interface[grid.is_cap])
    return dict(zip(labels, totals.tolist(), strict=False))
