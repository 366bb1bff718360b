"""Pictures of a series. Each takes matplotlib axes, or makes them, and returns them."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from coupling.report import style
from coupling.report.measures import area_prices, congested_hours, solved


def plot_price_duration(ds: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Each area's demand-weighted price in the hours that were solved, from dearest to cheapest."""
    ds, ax = solved(ds, "plot_price_duration"), style.axes(ax)
    prices = -np.sort(-area_prices(ds), axis=0)
    edges = np.arange(len(prices) + 1) * ds.attrs["hours_per_row"]
    if len(prices):
        pairs = zip(prices.T, style.colours(ds.sizes["area"]), strict=True)
        lines = [
            ax.stairs(own, edges, baseline=None, color=colour, lw=1.5) for own, colour in pairs
        ]
        style.legend(ax, list(lines), [f"area {area}" for area in ds["area"].values])
    else:
        style.note(ax, "No hour was solved")
    return style.finish(ax, "Price duration", "hours at or above this price", "$/MWh")


def plot_congestion(ds: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The hours in which each tie's limit binds, for the twelve most congested ties."""
    ds, ax = solved(ds, "plot_congestion"), style.axes(ax)
    hours, names = congested_hours(ds), style.tie_names(ds)
    shown = np.argsort(-hours, kind="stable")[: style.MOST_IN_LEGEND][::-1]
    bars = ax.barh(np.arange(len(shown)), hours[shown], 0.6, color=style.ALERT)
    ax.bar_label(bars, [f"{value:,g}" for value in hours[shown]], padding=3)
    ax.set_yticks(np.arange(len(shown)), [style.literal(names[k]) for k in shown])
    ax.set_xlim(0, 1.12 * max(hours.max(initial=0), 1))
    total = ds.sizes["time"] * ds.attrs["hours_per_row"]
    style.finish(ax, "Hours of congestion", f"hours, of {total:,g} solved", "")
    ax.grid(visible=False, axis="y")
    return ax
