"""Pictures of a result. Each takes matplotlib axes, or makes them, and returns them."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from coupling.checks import check_choice
from coupling.errors import InputError
from coupling.labelled import Array
from coupling.report import style
from coupling.report.measures import total, unless_noise
from coupling.results.picking import one_market
from coupling.results.schema import require

#: What `plot_rounds` can show: its title and unit.
_QUANTITIES = {
    "mismatch_mw": ("Disagreement on the ties", "MW"),
    "cost": ("Cost", "$/h"),
    "tie_flow_mw": ("Tie flows, as each side has them", "MW"),
    "end_price": ("Prices at the tie ends", "$/MWh"),
    "tie_price": ("Prices of flow on the ties", "$/MWh"),
    "reliability_price": ("Reliability prices", "$/MWh"),
    "capacity_price": ("Capacity prices", "$/MWh"),
}


def plot_rounds(
    ds: xr.Dataset,
    ax: Axes | None = None,
    *,
    show: str = "mismatch_mw",
    central: xr.Dataset | None = None,
) -> Axes:
    """A quantity over the rounds, with the values of the `central` result marked if it is given.

    `show` is "mismatch_mw", "cost", "tie_flow_mw" or "reliability_price"; for the paper's
    mechanism also "end_price" or "capacity_price"; for the others also "tie_price".
    """
    check_choice("show", show, tuple(_QUANTITIES))
    if isinstance(ds, xr.Dataset) and f"round_{show}" not in ds:
        if "market_id" in ds.attrs:
            raise InputError(f"This result has no {show} by round. Show 'mismatch_mw'.")
        if "round_cost" in ds:
            raise InputError(f"A series keeps no {show} by round. Show 'cost' or 'mismatch_mw'.")
    ds = one_market(ds, (f"round_{show}",), "plot_rounds")
    history, rounds = ds[f"round_{show}"], ds["round"].values
    if history.size and history.isnull().all():
        raise InputError(f"This mechanism has no {show} by round. Show something else.")
    ax = style.axes(ax)
    markers: dict[str, Any] = {"marker": "o" if len(rounds) <= 40 else "", "markersize": 3.5}
    if history.ndim == 1:
        names, colours = ["cost" if show == "cost" else "largest mismatch"], style.colours(1)
    else:
        names = style.tie_names(ds) if "tie" in history.dims else list(ds["area"].values)
        colours = style.colours(len(names))
    has_two_sides = "end" in history.dims
    values = history.values.reshape(len(rounds), len(names), 2 if has_two_sides else 1)
    if show == "mismatch_mw":
        values = np.maximum(values, 1e-9)
        ax.set_yscale("log")
    handles: list[Any] = []
    for k, colour in enumerate(colours):
        handles += ax.plot(rounds, values[:, k, 0], color=colour, lw=1.4, **markers)
        if has_two_sides:
            ax.plot(rounds, values[:, k, 1], color=colour, ls="--", lw=1.1)
    if has_two_sides and handles:
        handles.append(Line2D([], [], color=style.MUTED, ls="--"))
        names = [*names, "the to-side"]
    if show == "cost" and np.isfinite(ds["round_lower_bound"]).any():
        handles += ax.plot(rounds, ds["round_lower_bound"], color=style.colours(2)[1], **markers)
        names = [*names, "proved lower bound"]
    if central is not None and show != "mismatch_mw":
        _mark_levels(ax, _benchmark_values(central, show), colours)
        handles.append(Line2D([], [], color=style.MUTED, ls=":", marker="<"))
        names = [*names, "central"]
    if not history.size:
        style.note(ax, "No rounds to show")
    if len(handles) > 1:
        style.legend(ax, handles, names)
    if len(rounds) > 100:  # most of a long run happens early
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6, min_n_ticks=1))
    return style.finish(ax, _QUANTITIES[show][0], "round", _QUANTITIES[show][1])


def _mark_levels(ax: Axes, levels: Array, colours: list[Any]) -> None:
    """A dotted line and a pointer at each level. `levels` has a row for each colour."""
    for colour, row in zip(colours, levels, strict=True):
        for level in row:
            ax.axhline(level, color=colour, ls=":", lw=1)
            ax.plot(1, level, "<", color=colour, transform=ax.get_yaxis_transform(), clip_on=False)


def _benchmark_values(central: xr.Dataset, show: str) -> Array:
    """A row for each line of the plot: the benchmark's value, or its price at both tie ends."""
    central = one_market(
        central, ("price" if show == "end_price" else show,), "plot_rounds(central=)"
    )
    if show == "end_price":
        ends = [
            central["price"].sel(bus=central[f"tie_{end}_bus"].values).values
            for end in ("from", "to")
        ]
        return np.transpose(ends)
    return central[show].values.reshape(-1, 1)


def plot_prices(ds: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Each bus's price, area by area, over its day-ahead price and its area's reliability price."""
    ds = one_market(ds, ("price", "day_ahead_price", "reliability_price"), "plot_prices")
    ax, start, ticks = style.axes(ax), 0, []
    is_live = np.isfinite(ds["price"].values)
    dot_size = float(np.clip(2000 / max(is_live.sum(), 1), 4, 24))
    for area, colour in style.area_colours(ds).items():
        in_area = is_live & (ds["bus_area"].values == area)
        x = start + np.arange(in_area.sum())
        ax.scatter(
            x,
            ds["day_ahead_price"].values[in_area],
            s=dot_size,
            marker="_",
            color=style.MUTED,
            lw=1,
        )
        ax.hlines(
            ds["reliability_price"].sel(area=area),
            start - 0.5,
            start + len(x) - 0.5,
            color=colour,
            lw=1.2,
        )
        ax.scatter(x, ds["price"].values[in_area], s=dot_size, color=colour, lw=0, zorder=3)
        ticks.append(start + (len(x) - 1) / 2)
        start += len(x) + max(1, is_live.sum() // 40)
    _name_areas(ax, ticks, ds)
    handles = [
        Line2D([], [], color=style.INK, marker="o", ls="", markersize=4),
        Line2D([], [], color=style.INK, lw=1.2),
        Line2D([], [], color=style.MUTED, marker="_", ls=""),
    ]
    style.legend(ax, handles, ["price at a bus", "reliability price", "day-ahead price"])
    return style.finish(ax, "Prices by bus", "buses, by area", "$/MWh")


def plot_gains(settlement: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Each area's gain from trade, given the `settlement` from `settle`. Over time, the total."""
    require(settlement, ("gain",), purpose := "plot_gains (on the dataset of settle)", single=False)
    if "time" not in settlement["gain"].dims:
        settlement = one_market(settlement, ("gain",), purpose)
    gain, values, ax = settlement["gain"], _charted_gains(settlement), style.axes(ax)
    colours = list(style.area_colours(settlement).values())
    bars = ax.bar(np.arange(len(values)), np.nan_to_num(values), 0.6, color=colours)
    if len(values) <= style.MOST_IN_LEGEND:
        largest = np.abs(np.nan_to_num(values)).max() or 100.0
        digits = int(np.clip(2 - np.floor(np.log10(largest)), 0, 4))
        ax.bar_label(
            bars,
            ["needs\ntrade" if np.isnan(value) else f"{value:z,.{digits}f}" for value in values],
            padding=3,
        )
    _name_areas(ax, list(range(len(values))), settlement)
    ax.axhline(0, color=style.INK, lw=0.8)
    ax.margins(y=0.12)
    ax.set_ylim(top=max(ax.get_ylim()[1], 1e-3) if np.nan_to_num(values).any() else 1.0)
    return style.finish(ax, "Gain from trade", "area", "$" if "time" in gain.dims else "$/h")


def _charted_gains(settlement: xr.Dataset) -> Array:
    """By area. If all are the solvers' noise, which would then fill the chart, they are 0."""
    gain, cost = settlement["gain"], abs(settlement.get("cost_with_trade", settlement["gain"]))
    if "time" in gain.dims:
        gain = total(settlement, gain).where(gain.notnull().any("time"))
        cost = total(settlement, cost)
    beyond_noise = unless_noise(gain.values, float(cost.sum()))
    return np.asarray(gain.values if np.nan_to_num(beyond_noise).any() else beyond_noise)


def _name_areas(ax: Axes, ticks: list[Any], ds: xr.Dataset) -> None:
    names = [style.literal(style.short(area)) for area in ds["area"].values]
    crowded = max(map(len, names)) * len(names) > 70
    ax.set_xticks(ticks, names, fontsize="x-small" if len(names) > 20 else None)
    if crowded:
        ax.tick_params(axis="x", labelrotation=90 if len(names) > 20 else 30)
        for label in ax.get_xticklabels() if len(names) <= 20 else ():
            label.set(ha="right", rotation_mode="anchor")
