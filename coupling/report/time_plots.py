"""A series or a linked market over time, in the user's zone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import matplotlib.dates
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from coupling.errors import InputError, listed, shown
from coupling.labelled import Array, positions
from coupling.report import style
from coupling.report.measures import area_prices, durations_h, local_times, zone_of
from coupling.report.style import Legend
from coupling.results.schema import PURE, require

_MOST_STEPS = 800  # beyond it, periods are drawn as means over whole days
_MOST_LINES, _MOST_NAMED_UNITS = 6, 80


class _StepPlot:
    """Draws values by period as steps, with a break wherever there is a gap in time.

    A step is one period. In a long series it is the mean over `days_per_step` days, which is
    otherwise 0. Each step has three points: its start, its end, and a NaN that breaks the line,
    which is drawn only before a gap.
    """

    def __init__(self, ds: xr.Dataset, ax: Axes) -> None:
        self.ax, self._hours, times = ax, durations_h(ds), ds["time"].values
        self.is_dated = times.dtype.kind == "M"
        start = matplotlib.dates.date2num(times) if self.is_dated else times / 24  # in days
        span_days = np.ptp(start)
        if len(start) > _MOST_STEPS and span_days > 40:
            self.days_per_step = int(np.ceil(span_days / _MOST_STEPS))
            step_of_period = (start - start[0] + 1e-7) // self.days_per_step
        else:
            self.days_per_step, step_of_period = 0, np.arange(len(start))
        self._first_periods = np.unique(step_of_period, return_index=True)[1]  # (step,)
        end = np.maximum.reduceat(start + self._hours / 24, self._first_periods)
        x = np.column_stack([start[self._first_periods], end, end]) * (1 if self.is_dated else 24)
        self._is_drawn = np.ones(x.shape, bool)  # (step, 3)
        self._is_drawn[:, 2] = np.append(x[1:, 0] - x[:-1, 1] > 1e-6, False)
        self._x = x[self._is_drawn]

    def _y(self, values: Array) -> Array:
        """The height of each drawn point, from values by period."""
        hours = self._hours * np.isfinite(values)
        total = np.add.reduceat(np.nan_to_num(values) * hours, self._first_periods)
        step_hours = np.add.reduceat(hours, self._first_periods)
        mean = total / np.where(step_hours > 0, step_hours, np.nan)
        return np.column_stack([mean, mean, np.nan * mean])[self._is_drawn]

    def line(self, values: Array, colour: Any, lw: float = 1.4, ls: str = "-") -> Line2D:
        return self.ax.plot(self._x, self._y(values), color=colour, lw=lw, ls=ls)[0]

    def level(self, initial: float, at_ends: Array, colour: Any, **look: Any) -> Line2D:
        """Draw a stock such as stored energy, which moves evenly through each period."""
        if self.days_per_step:
            return self.line(at_ends, colour, **look)
        y = np.column_stack([np.append(initial, at_ends[:-1]), at_ends, np.nan * at_ends])
        return self.ax.plot(self._x, y[self._is_drawn], color=colour, **look)[0]

    def band(self, low: Array, high: Array, colour: Any, **look: Any) -> Any:
        return self.ax.fill_between(self._x, self._y(low), self._y(high), fc=colour, lw=0, **look)


Draw = Callable[[xr.Dataset, _StepPlot], Legend]


def plot_over_time(ds: xr.Dataset, ax: Axes | None = None, *, show: str = "price") -> Axes:
    """A quantity of a series or a linked market over time. A long one is drawn as means over days.

    `show` is "price" for each area's, weighted by demand; "dispatch" for each area's supply;
    "export_mw"; "tie_flow_mw" for the busiest ties against their day-ahead schedule; "energy_mwh"
    for the largest stores' charge against theirs; or "on" for which committable units run when.
    Any other variable along time, such as "p_mw" or "cost", is drawn for the elements that have
    most of it.
    """
    require(ds, ("price", "p_mw", "tie_flow_mw"), "plot_over_time", single=False)
    if ds["cost"].dims != ("time",):
        raise InputError("plot_over_time needs a result that lies along time, as a series does.")
    variables = [
        str(name)
        for name, values in ds.data_vars.items()
        if values.dims[:1] == ("time",) and values.ndim <= 2 and values.dtype.kind == "f"
    ]
    if not isinstance(show, str) or show not in (*_QUANTITIES, *variables):
        raise InputError(
            f"show must be one of {listed(map(repr, _QUANTITIES))}, or a variable along time such "
            f"as 'p_mw'; got {shown(show)}."
        )
    draw, title, unit = _QUANTITIES.get(show) or _any_variable(ds[show])
    steps = _StepPlot(ds, ax := style.axes(ax, (7.5, chart_height(ds) if show == "on" else 4.0)))
    style.legend(ax, *draw(ds, steps))
    if steps.is_dated:
        zone = local_times(ds).tz
        ax.xaxis.set_major_locator(ticks := matplotlib.dates.AutoDateLocator(tz=zone, maxticks=9))
        dates = matplotlib.dates.ConciseDateFormatter(ticks, tz=zone, show_offset=False)
        ax.xaxis.set_major_formatter(dates)
    ax.margins(x=0)
    days = steps.days_per_step
    means = {0: "", 1: ", daily means"}.get(days, f", means over {days} days")
    x_label = "hour"
    if steps.is_dated:
        x_label = f"time from {local_times(ds)[0]:%Y-%m-%d}{f', {zone_of(ds)}' * bool(zone_of(ds))}"
    style.finish(ax, title + means, x_label, unit)
    ax.grid(show != "on", axis="y")
    return ax


def _by_area(ds: xr.Dataset, steps: _StepPlot, values: Array) -> Legend:
    """Draw (time, area). Of many areas, only the two highest and two lowest get a colour."""
    colours = style.area_colours(ds)
    if len(colours) <= style.MOST_IN_LEGEND:
        lines = [
            steps.line(series, colour)
            for series, colour in zip(values.T, colours.values(), strict=True)
        ]
        return lines, [f"area {area}" for area in colours]
    mean = pd.DataFrame(values).mean().fillna(0).to_numpy()
    grey_lines = [steps.line(series, "#c9ced6", lw=0.7) for series in values.T]
    extremes = np.argsort(-mean)[[0, 1, -2, -1]]
    lines = [
        steps.line(values[:, k], colour)
        for k, colour in zip(extremes, style.colours(4), strict=True)
    ]
    labels = [f"area {area}" for area in ds["area"].values[extremes]]
    return [*lines, grey_lines[0]], [*labels, "the others"]


def _any_variable(values: xr.DataArray) -> tuple[Draw, str, str]:
    def draw(ds: xr.Dataset, steps: _StepPlot) -> Legend:
        if values.ndim == 1:
            return [steps.line(values.values, style.INK)], [str(values.name)]
        if (dim := values.dims[1]) == "area":
            return _by_area(ds, steps, values.values)
        largest = _largest(values.values)
        labels = ds[dim].values.astype(str)
        names = ds[f"{dim}_name"].values if f"{dim}_name" in ds.coords else labels
        colours = style.colours(len(largest))
        lines = [
            steps.line(values.values[:, k], colour)
            for k, colour in zip(largest, colours, strict=True)
        ]
        return lines, [style.short(names[k] or labels[k]) for k in largest]

    count = values.size // len(values)
    is_cut = count > _MOST_LINES and "area" not in values.dims
    title = f"{values.name}" + f", the {_MOST_LINES} largest of {count:,}" * is_cut
    unit = values.attrs.get("units", PURE)
    return draw, style.literal(title), "" if unit == PURE else unit


def _largest(values: Array) -> Array:
    """The few columns of (time, element) that are drawn."""
    return np.sort(np.argsort(-np.nansum(np.abs(values), axis=0), kind="stable")[:_MOST_LINES])


def _dispatch(ds: xr.Dataset, steps: _StepPlot) -> Legend:
    p_mw, is_store = (
        ds["p_mw"].values,
        np.char.startswith(ds["unit"].values.astype(str), "storage:"),
    )
    supply, top, handles, names = p_mw.clip(0), 0 * ds["cost"].values, [], []
    for area, colour in style.area_colours(ds).items():
        area_supply = supply[:, ~is_store & (ds["unit_area"].values == area)].sum(axis=1)
        handles.append(steps.band(top, top := top + area_supply, colour, alpha=0.85))
        names.append(f"area {area}")
    if len(names) > style.MOST_IN_LEGEND - 1:
        handles, names = [], []
    if is_store.any():
        handles.append(steps.band(top, top + supply[:, is_store].sum(axis=1), style.INK))
        handles.append(
            steps.band(p_mw[:, is_store].clip(None, 0).sum(axis=1), 0 * top, style.MUTED)
        )
        names += ["storage gives", "storage takes"]
    demand = ds["demand_mw"].values.sum(axis=1) - p_mw[:, ~is_store].clip(None, 0).sum(axis=1)
    demand_line = steps.line(demand, style.INK, ls="--", lw=1.1)
    return [*handles[::-1], demand_line], [*names[::-1], "mean net demand"]


def _tie_flows(ds: xr.Dataset, steps: _StepPlot) -> Legend:
    flow, names = ds["tie_flow_mw"].values, style.tie_names(ds)
    busiest, handles = _largest(flow), []
    for k, colour in zip(busiest, style.colours(len(busiest)), strict=True):
        steps.line(ds["day_ahead_tie_flow_mw"].values[:, k], colour, ls=":", lw=1.1)
        handles.append(steps.line(flow[:, k], colour))
    schedule = Line2D([], [], color=style.MUTED, ls=":")
    return [*handles, schedule], [*(names[k] for k in busiest), "day-ahead"]


def _stored_energy(ds: xr.Dataset, steps: _StepPlot) -> Legend:
    if not ds.sizes.get("storage"):
        raise InputError("This result has no stored energy. It needs a store, and linked periods.")
    stores = ds.isel(storage=np.sort(np.argsort(-ds["max_energy_mwh"].values)[:_MOST_LINES]))
    handles, names = [], []
    for k, colour in enumerate(style.colours(stores.sizes["storage"])):
        store = stores.isel(storage=k)
        unit, initial = ds.sel(unit=store["storage"].item()), float(store["initial_energy_mwh"])
        if np.isnan(initial):  # a cyclic store's, in a series
            initial = float(store["day_ahead_start_mwh"][0])
        steps.level(initial, store["day_ahead_energy_mwh"].values, colour, ls=":", lw=1.1)
        handles.append(steps.level(initial, store["energy_mwh"].values, colour, lw=1.4))
        name = unit["unit_name"].item() or store["storage"].item()
        names.append(f"{name} in {unit['unit_area'].item()}")
    return [*handles, Line2D([], [], color=style.MUTED, ls=":")], [*names, "day-ahead"]


def _running_units(ds: xr.Dataset) -> xr.Dataset:
    """The committable units that ever run, area by area, with those that run longest first."""
    if "on" not in ds:
        raise InputError("This result commits no unit. Set committable for some, as in net.gen.")
    units = ds.isel(unit=(ds["committable"] & (ds["on"] | ds["day_ahead_on"]).any("time")).values)
    area = positions(ds["area"].values, units["unit_area"].values)
    return units.isel(unit=np.lexsort([-units["on"].sum("time").values, area]))


def chart_height(ds: xr.Dataset) -> float:
    """In inches, for the chart of who runs when."""
    return 1.6 + 0.14 * float(np.clip(_running_units(ds).sizes["unit"], 6, _MOST_NAMED_UNITS))


def _commitment(ds: xr.Dataset, steps: _StepPlot) -> Legend:
    """A bar for each unit. Over means of days, its thickness is the share of the time."""
    units, colours = _running_units(ds), style.area_colours(ds)
    on, planned = units["on"].values, units["day_ahead_on"].values
    is_lost = planned & ~on & ds["cost"].notnull().values[:, None]
    exceptions = {"started intraday": (on & ~planned, style.INK), "tripped": (is_lost, style.ALERT)}
    for row, area in enumerate(units["unit_area"].values.tolist()):
        for is_drawn, colour in [(on & planned, colours[area]), *exceptions.values()]:
            if (half := 0.4 * is_drawn[:, row]).any():
                steps.band(row - half, row + half, colour)
    count = units.sizes["unit"]
    names = [
        name or label
        for name, label in zip(units["unit_name"].values, units["unit"].values, strict=True)
    ]
    named = range(count if count <= _MOST_NAMED_UNITS else 0)
    steps.ax.set_yticks(named, [style.literal(style.short(names[k])) for k in named], fontsize=8)
    steps.ax.set_ylim(max(count, 1) - 0.5, -0.5)
    keys = {f"area {area}": colours[area] for area in units["unit_area"].values.tolist()}
    keys |= {name: colour for name, (is_drawn, colour) in exceptions.items() if is_drawn.any()}
    return [Patch(color=colour) for colour in keys.values()], list(keys)


_QUANTITIES: dict[str, tuple[Draw, str, str]] = {
    "price": (lambda ds, steps: _by_area(ds, steps, area_prices(ds)), "Prices", "$/MWh"),
    "dispatch": (_dispatch, "Dispatch by area", "MW"),
    "export_mw": (lambda ds, steps: _by_area(ds, steps, ds["export_mw"].values), "Exports", "MW"),
    "tie_flow_mw": (_tie_flows, "Flows on the busiest ties", "MW"),
    "on": (_commitment, "Who runs when", ""),
    "energy_mwh": (_stored_energy, "Stored energy", "MWh"),
}
