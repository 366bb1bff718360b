"""Pictures of a series. Each takes matplotlib axes, or makes them, and returns them."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from coupling.report import style
from coupling.report.measures import area_prices, congested_hours, durations_h, solved


def plot_price_duration(ds: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Each area's demand-weighted price in the hours that were solved, from dearest to cheapest."""
    ds, ax = solved(ds, "plot_price_duration"), style.axes(ax)
    prices, hours, lines = area_prices(ds), durations_h(ds), []
    for price, colour in zip(prices.T, style.area_colours(ds).values(), strict=True):
        if len(order := np.argsort(-price)):
            edges = np.append(0, np.cumsum(hours[order]))
            lines.append(ax.stairs(price[order], edges, baseline=None, color=colour, lw=1.5))
    style.legend(ax, lines, [f"area {area}" for area in ds["area"].values])
    if not lines:
        style.note(ax, "No hour was solved")
    return style.finish(ax, "Price duration", "hours at or above this price", "$/MWh")


def plot_congestion(ds: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The hours in which a tie is full, in the direction of its arrow, for the twelve worst."""
    ds, ax = solved(ds, "plot_congestion"), style.axes(ax)
    (forward, back), names = congested_hours(ds), style.tie_names(ds)
    # (2 * tie,): forward, then back. -1 hides a direction; a tie that is never full shows once.
    hours = np.append(
        np.where((forward == 0) & (back > 0), -1, forward), np.where(back > 0, back, -1)
    )
    names += style.tie_names(ds, backwards=True)
    shown = np.argsort(-hours, kind="stable")[: min(style.MOST_IN_LEGEND, (hours >= 0).sum())][::-1]
    bars = ax.barh(np.arange(len(shown)), hours[shown], 0.6, color=style.ALERT)
    ax.bar_label(bars, [f"{value:,g}" for value in hours[shown]], padding=3)
    ax.set_yticks(np.arange(len(shown)), [style.literal(names[k]) for k in shown])
    ax.set_xlim(0, 1.12 * max(hours.max(initial=0), 1))
    style.finish(ax, "Hours of congestion", f"hours, of {durations_h(ds).sum():,g} solved", "")
    ax.grid(visible=False, axis="y")
    return ax
