"""The choice of a commitment as variables and rows. `open_market.py` joins them to a market.

This is the tight formulation of PGLib-UC (Knueven, Ostrowski and Watson, INFORMS Journal on
Computing 32, 2020). For each unit whose state is open, with `on`, `start` and `stop` from 0 to 1:

    minimise      cost_c0 * on + start_up_cost * start + shut_down_cost * stop
    switch        on[t] - on[t-1] = start[t] - stop[t]
    min_up        the sum of start over the last min_up_h    <= on[t]
    min_down      the sum of stop over the last min_down_h   <= 1 - on[t]
    least_output  p[t] >= low * on[t]
    most_output   p[t] <= high * on[t] - (high - start_mw) * start[t] - (high - stop_mw) * stop[t+1]
    ramp_up       p[t] - p[t-1] <= rise * (on[t] - start[t]) + start_mw * start[t] - low * stop[t]
    ramp_down     p[t-1] - p[t] <= fall * (on[t] - start[t]) + stop_mw * stop[t] - low * start[t]
    running_kink  above_kink >= p - kink_mw * on

`low` and `high` are its limits while it runs, with any ramp window. A unit that can start and stop
around one period has most_output as two rows. `commitment.py` has the rules behind all of these.

If `on` is whole, so are `start` and `stop`. The *relaxation* lets it be a fraction.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass

import linopy
import numpy as np
import xarray as xr
from cachetools import LRUCache, cached

from coupling.grid.data import Grid
from coupling.labelled import Array, fingerprint
from coupling.model.commitment import SAME_H, Choices
from coupling.model.compiled import Compiled, compiled
from coupling.model.formulations import new_model
from coupling.model.ramps import ramps_of

_CACHED_ROWS = 500_000  # of all blocks, as the runs of a market and its designs ask for the same
_DIMS = ("time", "unit")
STATES = ("on", "start", "stop")


@dataclass(frozen=True)
class Limits:
    """Of the open units while they run, by (period, unit). A ramp that can't bind is inf."""

    low: Array
    high: Array
    start_mw: Array
    stop_mw: Array
    rise: Array
    fall: Array


def running_limits(running: Grid, rules: Choices) -> Limits:
    low, high = running.lower_p_mw[rules.units], running.upper_p_mw[rules.units]
    ramps = ramps_of(running, rules.units, running.periods)
    rise, fall = ramps.rise_mw, ramps.fall_mw
    low[0], high[0] = np.maximum(low[0], -fall[0]), np.minimum(high[0], rise[0])
    rise[0] = fall[0] = np.inf
    start_mw, stop_mw = (np.minimum(mw, high) for mw in (rules.start_mw, rules.stop_mw))
    return Limits(low, high, start_mw, stop_mw, rise, fall)


def _along(values: Array) -> xr.DataArray:
    return xr.DataArray(
        values, [(dim, np.arange(n)) for dim, n in zip(_DIMS, values.shape, strict=True)]
    )


def _earlier(values: Array) -> xr.DataArray:
    return _along(np.roll(values, 1, axis=0))


def _shifted(variable: linopy.Variable, periods: int) -> linopy.LinearExpression:
    return (1.0 * variable).shift(time=periods).fillna(0)


def states(model: linopy.Model, grid: Grid, rules: Choices) -> None:
    """A unit starts when it comes on, and stops when it goes off, unless its state was free."""
    can_switch = np.ones(rules.units.shape)
    can_switch[0] = ~np.isnan(rules.was_on)
    on = model.add_variables(_along(1.0 * rules.must_run), _along(1.0 * rules.may_run), name="on")
    start = model.add_variables(0.0, _along(can_switch), name="start")
    stop = model.add_variables(0.0, _along(can_switch * rules.may_stop), name="stop")
    before = np.zeros(rules.units.shape)
    before[0] = np.nan_to_num(rules.was_on)
    change = on - _shifted(on, 1) - start + stop
    model.add_constraints(change == _along(before), name="switch", mask=_along(can_switch > 0))
    costs = grid.cost_c0, grid.start_up_cost, grid.shut_down_cost
    terms = [
        _along(cost[rules.units]) * state
        for cost, state in zip(costs, (on, start, stop), strict=True)
    ]
    model.add_objective((terms[0] + terms[1] + terms[2]).sum())


def _binds(rules: Choices, min_h: Array) -> Array:
    """(period, unit, lag): whether a switch so many periods before still binds the unit.

    A trip frees it of every switch up to then.
    """
    periods = np.arange(len(rules.start_h))
    longest = np.searchsorted(rules.start_h, rules.start_h + min_h.max() - SAME_H) - periods
    then = periods[:, None] - np.arange(max(longest.max(), 1))  # (period, lag)
    hours_ago = rules.start_h[:, None] - rules.start_h[then]
    last_trip = np.maximum.accumulate(np.where(rules.has_tripped, periods[:, None], -1))
    binds = (hours_ago[:, None] < min_h[:, None] - SAME_H) & (then[:, None] > last_trip[..., None])
    binds[..., 0] = True
    return binds


def minimum_times(model: linopy.Model, grid: Grid, rules: Choices) -> None:
    """After a start a unit stays on for `min_up_h`, and after a stop off for `min_down_h`."""

    def recent(name: str, min_h: Array) -> linopy.LinearExpression:
        binds, labels = _binds(rules, min_h[rules.units[0]]), model.variables[name].labels
        lagged = np.stack([np.roll(labels, lag, axis=0) for lag in range(binds.shape[2])], axis=2)
        dims = (*_DIMS, "_term")
        terms = {"coeffs": (dims, 1.0 * binds), "vars": (dims, np.where(binds, lagged, -1))}
        return linopy.LinearExpression(xr.Dataset(terms, labels.coords), model)

    on = model.variables["on"]
    model.add_constraints(recent("start", grid.min_up_h) - on <= 0, name="min_up")
    model.add_constraints(recent("stop", grid.min_down_h) + on <= 1, name="min_down")


def output_limits(model: linopy.Model, grid: Grid, rules: Choices, limits: Limits) -> None:
    """A unit that runs keeps its limits, and lower ones when it starts or is about to stop."""
    p, on, start, stop = (model.variables[name] for name in ("p", *STATES))
    model.add_constraints(p - _along(limits.low) * on >= 0, name="least_output")
    at_start, at_stop = limits.high - limits.start_mw, limits.high - limits.stop_mw
    is_brief = np.diff(rules.start_h, append=np.inf)[:, None] >= grid.min_up_h[rules.units] - SAME_H

    def excess(start_cut: Array, stop_cut: Array) -> linopy.LinearExpression:
        cuts = _along(start_cut) * start + _along(stop_cut) * _shifted(stop, -1)
        return p - _along(limits.high) * on + cuts

    further = (at_stop - at_start).clip(0), (at_start - at_stop).clip(0)
    first = excess(at_start, np.where(is_brief, further[0], at_stop))
    model.add_constraints(first <= 0, name="most_output")
    if (needs_two := is_brief & (at_start > 0) & (at_stop > 0)).any():
        second = excess(further[1], at_stop)
        model.add_constraints(second <= 0, name="most_output_2", mask=_along(needs_two))


def running_ramps(model: linopy.Model, limits: Limits) -> None:
    """A unit keeps its ramp rate between two periods in which it runs."""
    p, on, start, stop = (model.variables[name] for name in ("p", *STATES))
    change = p - _shifted(p, 1)
    switching = {
        "ramp_up": _along(limits.start_mw) * start - _earlier(limits.low) * stop,
        "ramp_down": _earlier(limits.stop_mw) * stop - _along(limits.low) * start,
    }
    for name, sign, ramp in (("ramp_up", 1, limits.rise), ("ramp_down", -1, limits.fall)):
        if (can_bind := np.isfinite(ramp)).any():
            allowed = _along(np.where(can_bind, ramp, 0.0)) * (on - start) + switching[name]
            model.add_constraints(sign * change - allowed <= 0, name=name, mask=_along(can_bind))


def _block_key(grid: Grid, rules: Choices, limits: Limits) -> bytes:
    columns = grid.cost_c0, grid.start_up_cost, grid.shut_down_cost, grid.min_up_h, grid.min_down_h
    of_units = (column[rules.units] for column in columns)
    return fingerprint([*of_units, *vars(rules).values(), *vars(limits).values()])


def _row_count(block: Compiled) -> int:
    return len(block.program.row_lower)


@cached(LRUCache(_CACHED_ROWS, _row_count), _block_key, threading.Lock())
def switching_program(grid: Grid, rules: Choices, limits: Limits) -> Compiled:
    """The program at the top, whose `p` stands for that of a market."""
    with new_model(sparse=False) as model:
        model.add_variables(0.0, _along(limits.high), name="p")
        states(model, grid, rules)
        minimum_times(model, grid, rules)
        output_limits(model, grid, rules, limits)
        running_ramps(model, limits)
        return compiled(model)
